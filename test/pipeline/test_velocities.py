"""A stamped twist with an `Imu`, on a climbing, banked turn, against its closed form."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from windy_flights import imu, twist

from qmag_nav.errors import InputError
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings
from qmag_nav.recordings.bags import writer

RADIUS_M, RATE, CLIMB_MPS, START_S = 200.0, 0.1, 1.5, 1000.0
TWISTS_S, ATTITUDES_S = np.arange(0, 30, 0.1), np.arange(-0.1, 30.2, 0.07)
NED, FRD = Rotation.from_rotvec(np.pi * np.sqrt([0.5, 0.5, 0])), Rotation.from_euler("x", np.pi)
ASKEW, ALIGNED = Rotation.from_euler("xyz", [3.0, 0.2, 1.5]), Rotation.identity()


def place(time_s):
    yaw = RATE * time_s
    return np.array([RADIUS_M * np.sin(yaw), RADIUS_M * (1 - np.cos(yaw)), CLIMB_MPS * time_s])


def velocity(time_s):
    return (place(time_s + 1e-4) - place(time_s - 1e-4)) / 2e-4


def attitude(time_s):
    return Rotation.from_euler("ZYX", [RATE * time_s, -0.1, -0.3])


def twists(frame="base_link", mount=ALIGNED, world=None, **how):
    for time_s in TWISTS_S:
        turn = world or (attitude(time_s) * mount).inv()
        yield twist(START_S + time_s, turn.apply(velocity(time_s)), frame=frame, **how)


def imus(frame="imu_link", mount=ALIGNED, world=ALIGNED):
    return [imu(START_S + one, world * attitude(one) * mount, frame) for one in ATTITUDES_S]


def read(velocities, attitudes, lag_s=0.0, counts=None, **settings):
    """The attitudes arrive `lag_s` later than the velocities."""
    mounts, turn = Mounts(), writer.make("geometry_msgs/msg/Quaternion", *ASKEW.as_quat())
    link = SimpleNamespace(header=writer.header(0, "base_link"), child_frame_id="askew")
    link.transform = SimpleNamespace(translation=writer.vector((0, 0, 0)), rotation=turn)
    mounts.add_transforms(SimpleNamespace(transforms=[link]))
    reader = OdometryReader(OdometrySettings(**settings), mounts, counts)

    def arrival_s(one):
        return (
            one.header.stamp.sec
            + one.header.stamp.nanosec / 1e9
            + lag_s * hasattr(one, "orientation")
        )

    messages = sorted([*velocities, *attitudes], key=arrival_s)
    return [state.sample for one in messages for state in reader.states(one)]


@pytest.mark.parametrize(
    ("of_twist", "of_imu", "settings"),
    [
        ({}, {}, {}),
        ({"variance": 0.04}, {}, {}),
        ({"frame": "askew", "mount": ASKEW}, {"frame": "askew", "mount": ASKEW}, {}),
        ({"frame": "dvl_ned", "mount": FRD}, {"frame": "imu_ned", "mount": FRD, "world": NED}, {}),
        ({"mount": FRD}, {"frame": "base_link", "mount": FRD, "world": NED}, {"axes": "ned"}),
        ({"frame": "map", "world": ALIGNED}, {}, {}),
        ({"frame": "odom_ned", "world": NED}, {}, {}),
        ({"world": ALIGNED}, {}, {"twist_frame": "world"}),
        ({}, {"world": Rotation.from_euler("z", 12, degrees=True)}, {"declination_deg": 12.0}),
    ],
)
def test_every_form_gives_the_turn(of_twist, of_imu, settings):
    samples = read(twists(**of_twist), imus(**of_imu), **settings)
    last = samples[-1]
    assert len(samples) == len(TWISTS_S)
    assert [last.x_m, last.y_m, last.z_m] == pytest.approx(place(TWISTS_S[-1]), abs=0.02)
    angles_rad = last.yaw_rad, last.pitch_rad, last.roll_rad
    assert angles_rad == pytest.approx((RATE * TWISTS_S[-1], -0.1, -0.3), abs=1e-5)
    assert last.velocity_sigma_mps == pytest.approx(
        of_twist.get("variance", np.nan) ** 0.5, nan_ok=True
    )


@pytest.mark.parametrize("lag_s", [-3.0, 0.25, 3.0])
def test_the_order_of_arrival_changes_nothing(lag_s):
    assert repr(read(twists(), imus(), lag_s)) == repr(read(twists(), imus()))


def test_a_velocity_in_the_worlds_axes_needs_no_attitude():
    last = read(twists("odom", world=ALIGNED), [])[-1]
    assert [last.x_m, last.y_m, last.z_m] == pytest.approx(place(TWISTS_S[-1]), abs=0.02)
    assert np.isnan(last.yaw_rad)


def test_and_goes_on_when_the_attitude_ends():
    samples = read(twists("odom", world=ALIGNED), imus()[:100])
    assert samples[-1].time_s == pytest.approx(START_S + TWISTS_S[-1])


def test_wheels_may_sum_their_own_rate_of_turn():
    wheels = [twist(START_S + one, (RADIUS_M * RATE, 0, 0), (0, 0, RATE)) for one in TWISTS_S]
    assert not read(wheels, [])
    last = read(wheels, [], heading="rates")[-1]
    assert [last.x_m, last.y_m] == pytest.approx(place(TWISTS_S[-1])[:2], abs=0.02)


def test_an_airspeed_does_not_climb_along_the_nose():
    samples = read([twist(START_S + one, (20, 0, 0)) for one in TWISTS_S], imus())
    assert {one.z_m for one in samples} == {0}


def test_the_odometry_stops_while_the_attitude_does():
    counts, is_heard = Counter(), abs(ATTITUDES_S - 15) > 5
    samples = read(twists(), np.array(imus())[is_heard], counts=counts)
    assert not [one for one in samples if abs(one.time_s - START_S - 15) < 5]
    assert sum(counts.values()) == len(TWISTS_S) - len(samples) < 105


def test_a_looping_bag_and_a_stray_stamp_leave_it_working():
    reader = OdometryReader()
    lap = sorted([*twists(), *imus()], key=lambda m: (m.header.stamp.sec, m.header.stamp.nanosec))
    strays = [imu(9e8, ALIGNED), twist(9e8, (1, 0, 0))]
    for messages in (lap, lap[:50] + strays[:1] + lap[50:99] + strays[1:] + lap[99:], lap):
        samples = [state.sample for one in messages for state in reader.states(one)]
        assert len(samples) >= len(TWISTS_S) - 2
        assert [samples[-1].x_m, samples[-1].y_m] == pytest.approx(place(29.9)[:2], abs=0.05)


def test_a_bare_gyro_is_refused():
    with pytest.raises(InputError, match="no orientation"):
        OdometryReader().states(imu(START_S, ALIGNED, is_gyro=True))
