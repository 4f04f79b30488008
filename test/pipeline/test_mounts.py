from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.writer import header, magnetic_field, make, vector

FIELD_NT = (12_000.0, -9_000.0, -44_000.0)


def link(parent, child, shift_m, turn=None):
    quaternion = make("geometry_msgs/msg/Quaternion", *(turn or Rotation.identity()).as_quat())
    transform = make("geometry_msgs/msg/Transform", vector(shift_m), quaternion)
    stamped = make("geometry_msgs/msg/TransformStamped", header(0, parent), child, transform)
    return SimpleNamespace(transforms=[stamped])


def test_a_chain_through_a_common_parent_agrees_with_scipy():
    turns, shifts_m = Rotation.random(3, 1), np.random.default_rng(1).normal(size=(3, 3))
    mounts = Mounts()
    assert mounts.offset_m("mag") == (0, 0, 0)
    pairs = [("footprint", "/base_link"), ("footprint", "boom"), ("boom", "mag")]
    for number, pair in enumerate(pairs):
        mounts.add_transforms(link(*pair, shifts_m[number], turns[number]))
    expected = turns[0].inv().apply(shifts_m[1] + turns[1].apply(shifts_m[2]) - shifts_m[0])
    assert mounts.offset_m("mag") == pytest.approx(expected)


def test_another_tree_a_loop_and_nan_give_no_offset():
    mounts = Mounts()
    for one in (("a", "b", (1, 0, 0)), ("b", "a", (1, 0, 0)), ("base_link", "c", (np.nan, 0, 0))):
        mounts.add_transforms(link(*one))
    assert [mounts.offset_m(frame) for frame in "abc"] == [(0, 0, 0)] * 3


def test_a_message_beats_a_parameter_which_beats_tf():
    mounts = Mounts({"nose": (0.0, 0.0, 0.0), "wing": (0.0, 2.0, 0.0)})
    for name in ("nose", "wing", "tail"):
        mounts.add_transforms(link("base_link", name, (5, 0, 0)))
    readings = [FieldReading(1, 5e4, sensor_id=name) for name in ("nose", "wing", "tail")]
    readings.append(FieldReading(1, 5e4, offset_m=(0, 0, 1), sensor_id="wing"))
    offsets_m = [mounts.placed(one).offset_m for one in readings]
    assert offsets_m == [(0, 0, 0), (0, 2, 0), (5, 0, 0), (0, 0, 1)]


def test_a_misspelt_offset_is_named_once_a_sensor_is_heard_but_an_antennas_is_not():
    mounts = Mounts({"mag_lnk": (1.0, 0.0, 0.0), "gps": (0.0, 4.0, 9.0)})
    assert not mounts.unmatched()
    mounts.offset_m("mag_link")
    status = make("sensor_msgs/msg/NavSatStatus", 0, 1)
    fix = make(bags.NAV_SAT_FIX, header(1, "gps"), status, 52, 1, 0, 9 * np.eye(3).ravel(), 2)
    assert mounts.fix(fix).sigma_m == 5
    assert mounts.unmatched() == ["offsets.mag_lnk matches no sensor; those heard are 'mag_link'"]


def test_a_vector_is_turned_through_the_tree_as_scipy_turns_it():
    turns, mounts = Rotation.random(3, 2), Mounts()
    pairs = [("footprint", "base_link"), ("footprint", "boom"), ("boom", "mag")]
    for turn, pair in zip(turns, pairs, strict=True):
        mounts.add_transforms(link(*pair, (0, 0, 0), turn))
    reading = mounts.reading(magnetic_field(1, FIELD_NT, frame="mag"))
    assert reading.vector_nt == pytest.approx(
        (turns[0].inv() * turns[1] * turns[2]).apply(FIELD_NT)
    )
    assert reading.field_nt == pytest.approx(np.linalg.norm(FIELD_NT))


@pytest.mark.parametrize("frame", ["imu_link", ""])
def test_a_vector_of_unknown_axes_is_held_back_until_its_mount_is_heard(frame):
    mounts, message = Mounts({"imu_link": (0.1, 0, 0)}), magnetic_field(1, FIELD_NT, frame=frame)
    assert mounts.reading(message).vector_nt is None
    assert "/tf_static" in mounts.unoriented()[0]
    mounts.add_transforms(link("base_link", frame, (0, 0, 0)))
    assert mounts.reading(message).vector_nt == pytest.approx(FIELD_NT)
    assert not mounts.unoriented()


def test_given_angles_are_those_of_a_urdf():
    mounts = Mounts({"mag": (1, 2, 3, 3.0, -0.4, 1.1)})
    expected = Rotation.from_euler("xyz", (3.0, -0.4, 1.1)).apply(FIELD_NT)
    reading = mounts.placed(mounts.reading(magnetic_field(1, FIELD_NT, frame="mag")))
    assert (reading.vector_nt, reading.offset_m) == (pytest.approx(expected), (1, 2, 3))


@pytest.mark.parametrize("parts", [(0, 0, 5e4), (5e4, np.nan, np.nan), (3e4, 4e4, np.nan)])
def test_a_scalar_sensor_has_no_vector_and_draws_no_warning(parts):
    mounts = Mounts()
    for frame in ("base_link", "elsewhere"):
        assert mounts.reading(magnetic_field(1, parts, frame=frame)).vector_nt is None
    assert not mounts.unoriented()


@pytest.mark.parametrize(("is_ned", "signs"), [(False, (1, 1, 1)), (True, (1, -1, -1))])
def test_a_sensor_in_the_odometrys_own_frame_has_its_axes(is_ned, signs):
    mounts = Mounts()
    mounts.see_odometry(SimpleNamespace(child_frame_id="body"), is_ned)
    reading = mounts.reading(magnetic_field(1, FIELD_NT, frame="body"))
    assert reading.vector_nt == pytest.approx(np.multiply(FIELD_NT, signs))
