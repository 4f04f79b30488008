"""localize.launch.py on the real `ros2 launch`."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from sensor_msgs.msg import NavSatFix

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import MapFrame
from qmag_nav.msg import FieldEstimateArray

pytestmark = pytest.mark.usefixtures("ros2_launch")


def test_with_no_arguments_the_vehicle_locks_and_every_exit_code_is_0(launch_test):
    launch_test(Path(__file__).with_name("localize_launch.py"))


def test_the_array_finds_its_cell_in_kansas_and_a_killed_node_comes_back(ros, real_data):
    path = real_data / "maps" / "kansas.tif"
    fixes = ros.collect(NavSatFix, "/north/field/fix")
    truths = ros.collect(PoseStamped, "/north/field/ground_truth")
    launch = ros.launch("localize.launch.py", map=path, scenario="array", namespace="north/field")
    ros.wait_until(lambda: fixes and truths, "a fix")
    os.kill(int(re.search(r"localizer.*with pid \[(\d+)", launch.output)[1]), signal.SIGKILL)
    ros.wait_until(lambda: launch.output.count("the datum is") == 2, "a new localizer")
    ros.wait_for_more(fixes)

    grid, true = open_map(path).grid, truths[0].pose.position
    cell = np.floor(grid.to_pixel(*MapFrame(*grid.centre).to_geodetic(true.x, true.y)))
    assert all((np.floor(grid.to_pixel(f.latitude, f.longitude)) == cell).all() for f in fixes)
    assert launch.stop() == 0
    assert launch.output.count("finished cleanly") == 4 and "Traceback" not in launch.output


def test_a_missing_map_ends_the_launch_with_the_reason(ros):
    launch = ros.launch("localize.launch.py", map="absent.tif", driver="none")
    assert ros.wait_for_exit(launch) != 0
    assert "absent.tif" in launch.output and "Traceback" not in launch.output


def test_recorded_results_alone_give_the_same_estimates(ros, ros2_bag, tmp_path):
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    launch = ros.launch("localize.launch.py", record=tmp_path / "bag")
    live = ros.wait_for_more(arrays, 40)[:20]
    assert launch.stop() == 0

    info = ros.command("ros2", "bag", "info", tmp_path / "bag")
    assert ros.wait_for_exit(info) == 0
    for topic in ("odom", "field_estimates", "ramsey/result", "ground_truth"):
        assert re.search(rf"/qmag/{topic} .* Count: [1-9]", info.output)

    ros.start_one("estimator")
    ros.wait_for_report("estimator", "no answer")
    arrays.clear()
    play = ("--topics", "/qmag/ramsey/result", "--rate", "4", "--delay", "3", "--loop")
    ros.command("ros2", "bag", "play", tmp_path / "bag", "--disable-keyboard-controls", *play)
    ros.wait_until(lambda: all(arrays.count(array) >= 2 for array in live), "two laps")
