"""The localizer node applies a saved calibration, or learns one."""

import resource
import time

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped, Vector3
from magnetic_flights import MOTOR, calibration
from nav_msgs.msg import Odometry
from ros_journey import Journey
from sensor_msgs.msg import MagneticField
from std_msgs.msg import Float64

from qmag_nav.compensation.file import load_calibration, save_calibration
from qmag_nav.msg import MatchStatus
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.srv import LoadMap


def fly(ros, seconds, parameters, *, load_at_s=None, **arguments):
    """Publish a magnetic vehicle's journey, see that it is followed, and give the statuses."""
    # A Float64 has no stamp, so the journey comes after the moment at which the current is heard.
    journey = Journey(start_s=round(time.time()) + 600.0, seed=3)
    vehicle = MagneticVehicle(journey.world, 200.0)
    vehicle.body.throttle_a = 0.0
    times_s = np.arange(0, seconds, 0.25)
    on_board = vehicle.sample(journey.start_s + times_s)
    assert np.ptp(on_board.added_nt) > 100

    poses = ros.collect(PoseWithCovarianceStamped, "pose")
    statuses = ros.collect(MatchStatus, "match_status")
    start = {"start": journey.place(), "start_sigma_m": 200.0}
    ros.start_pipeline(start | parameters, driver="none", **arguments)
    current = ros.publisher(Float64, f"compensation/{MOTOR}")
    vectors, scalars = (ros.publisher(MagneticField, name) for name in ("mag_vector", "mag"))
    odometry = ros.publisher(Odometry, "odom")
    for time_s, added_nt, vector_nt in zip(
        times_s, on_board.added_nt, on_board.vector_nt, strict=True
    ):
        if time_s == load_at_s:
            assert ros.call(LoadMap, "load_map").success
        current.publish(Float64(data=on_board.motor_current_a[0]))
        vector = journey.mag(time_s, frame="fluxgate")
        vector.magnetic_field = Vector3(**dict(zip("xyz", 1e-9 * vector_nt, strict=True)))
        vectors.publish(vector)
        odometry.publish(journey.odometry(time_s))
        scalars.publish(journey.mag(time_s, added_nt))
        ros.wait_until(
            lambda t=time_s: t < 10 or (statuses and journey.time_of(statuses[-1]) > t - 10)
        )
        time.sleep(0.005)

    ros.wait_until(lambda: poses and journey.time_of(poses[-1]) > seconds - 5, "a late pose")
    assert journey.error_m(poses[-1]) < 80
    return statuses


def test_a_magnetic_vehicle_locks_with_its_calibration(ros, tmp_path):
    save_calibration(calibration(), tmp_path / "vehicle.json")
    statuses = fly(ros, 80, {}, calibration=str(tmp_path / "vehicle.json"))
    assert np.median([abs(status.residual) for status in statuses[-100:]]) < 6e-9
    assert abs(statuses[-1].bias) < 80e-9  # the vehicle's own constant is several times that


def test_it_locks_with_none_and_keeps_what_it_learns_even_on_a_full_disk(ros, tmp_path):
    path = tmp_path / "vehicle.json"
    fly(ros, 130, {"compensation.extras": [MOTOR]}, learn_calibration=str(path))
    ros.wait_until(path.exists, "the learnt file")
    learnt = load_calibration(path)
    assert list(learnt.extras) == [MOTOR] and learnt.quality["has_locked"]
    assert learnt.quality["interference_nt"] > 5 * learnt.quality["sigma_nt"]

    ros.wait_for_report("localizer", "no readings")
    (localizer,) = ros.processes
    resource.prlimit(localizer.popen.pid, resource.RLIMIT_FSIZE, (path.stat().st_size // 2,) * 2)
    kept = path.read_bytes()
    assert localizer.stop() == 0 and "the calibration cannot be saved" in localizer.output
    assert path.read_bytes() == kept


def test_what_was_learnt_outlasts_a_change_of_map(ros, tmp_path):
    path = tmp_path / "vehicle.json"
    extras = {"compensation.extras": [MOTOR]}
    statuses = fly(ros, 190, extras, load_at_s=130, learn_calibration=str(path))
    after = statuses[4 * 130 : 4 * 135]
    assert all(status.state != MatchStatus.LOCKED for status in after)
    assert max(abs(status.bias) for status in after) < 80e-9  # with nothing learnt, over 500 nT
    assert ros.processes[0].stop() == 0 and load_calibration(path).quality["has_locked"]
