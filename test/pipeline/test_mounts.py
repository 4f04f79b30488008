from types import SimpleNamespace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qmag_nav.bags import reader as bags
from qmag_nav.bags.writer import header, make, vector
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline.mounts import Mounts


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
