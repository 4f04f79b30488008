"""fusion.launch.py on the real `ros2 launch` and `ekf_node`."""

import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from ament_index_python import get_packages_with_prefixes
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from replayed_bags import Track, messages_of, simulate

from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.messages.ramsey import to_stamp

pytestmark = [
    pytest.mark.usefixtures("ros2_launch"),
    pytest.mark.skipif(
        "robot_localization" not in get_packages_with_prefixes(),
        reason="robot_localization is absent; install ros-jazzy-robot-localization",
    ),
]


@pytest.mark.parametrize("scenario", ["vehicle", "robot"])
def test_the_fused_pose_meets_its_figures(ros, ros2_bag, launch_test, scenario):
    launch_test(Path(__file__).with_name("fusion_launch.py"), f"scenario:={scenario}")
    print(*re.findall(r"Figure: (.*)", ros.processes[-1].output), sep="\n")


def test_live_in_a_namespace_with_its_own_frames_and_killed_nodes(ros, tmp_path):
    from tf2_msgs.msg import TFMessage

    (tmp_path / "north.yaml").write_text(
        "{odom_frame: north/odom, base_frame: north/base, simulation: {speed_mps: 120}}"
    )
    fused = ros.collect(Odometry, "/north/odometry/global")
    truths, trees = ros.collect(PoseStamped, "/north/ground_truth"), ros.collect(TFMessage, "/tf")
    launch = ros.launch(
        "fusion.launch.py", namespace="north", params_file="north.yaml", odom_topic="/ins"
    )
    ros.wait_for_more(fused, 50)
    filter_pid = re.findall(r"ekf_node.*with pid \[(\d+)", launch.output)[-1]
    for pid in (filter_pid, re.search(r"feeder.*with pid \[(\d+)", launch.output)[1]):
        started = launch.output.count("process started")
        os.kill(int(pid), signal.SIGKILL)
        ros.wait_until(lambda n=started: launch.output.count("process started") > n, "a restart")
        ros.wait_for_more(fused, 50)
    ros.wait_for_more(truths, 5)

    truth = Track(list(truths))
    track = Track([one for one in list(fused) if stamp_s(one.header.stamp) < truth.time_s[-1]])
    assert abs(track.miss_m(truth)).max() < 400 and track.nees(truth).max() < 25
    frames = {(t.header.frame_id, t.child_frame_id) for one in list(trees) for t in one.transforms}
    assert frames == {("map", "north/odom"), ("north/odom", "north/base")}
    assert not [name for name, _ in ros.node.get_topic_names_and_types() if "/qmag/" in name]
    assert launch.stop() == 0 and "Traceback" not in launch.output


def test_both_filters_start_again_in_each_lap_of_a_loop(ros, ros2_bag, tmp_path):
    bag = simulate(tmp_path / "bag", "--speed-mps", 200, "--duration-s", 40)
    outputs = [ros.collect(Odometry, f"odometry/{name}") for name in ("local", "global")]
    ros.launch("fusion.launch.py", bag=bag, rate=4, loop=True)

    def has_gone_round(messages):
        times_s = [stamp_s(one.header.stamp) for one in list(messages)]
        jumps = np.flatnonzero(np.diff(times_s) < 0)
        return len(jumps) and len(times_s) > jumps[0] + 30

    ros.wait_until(lambda: all(map(has_gone_round, outputs)), "a second lap")
    truth = Track(messages_of(bag, "/qmag/ground_truth"))
    assert Track(list(outputs[1])).nees(truth).max() < 25


def test_late_fixes_count_at_their_own_time_and_a_new_place_is_taken_at_once(ros):
    """On a climbing, banked turn, whose odometry has a heading of its own and no twist."""
    from scipy.spatial.transform import Rotation

    fused = ros.collect(Odometry, "odometry/global")
    ros.launch("fusion.launch.py", localize=False, local_ekf=False)
    odometry = ros.publisher(Odometry, "odom")
    poses = ros.publisher(PoseWithCovarianceStamped, "pose")
    ros.wait_until(lambda: ros.node.count_publishers("/qmag/odometry/global"), "the filter")
    start_s = ros.node.get_clock().now().nanoseconds // 10**9 - 1000

    def fill(message, step, frame, origin_m=0j, turn_rad=0.0):
        time_s = step / 20
        yaw_rad = 0.05 * time_s + turn_rad
        place_m = origin_m - 1000j * np.exp(1j * yaw_rad)
        message.header.stamp, message.header.frame_id = to_stamp(start_s + time_s), frame
        point, turn = message.pose.pose.position, message.pose.pose.orientation
        point.x, point.y, point.z = place_m.real, place_m.imag, 2 * time_s
        turn.x, turn.y, turn.z, turn.w = Rotation.from_euler("xyz", [-0.4, -0.2, yaw_rad]).as_quat()
        message.pose.covariance[::7] = [25, 25, 1e6, 1e6, 1e6, 1e-4]
        return message

    steps = iter(range(20_000))

    def fly_until(condition, origin_m):
        def advance():
            step = next(steps)
            odometry.publish(fill(Odometry(child_frame_id="base_link"), step, "odom"))
            if step >= 400 and step % 10 == 0:  # 20 s late, which is beyond the filter's history
                poses.publish(fill(PoseWithCovarianceStamped(), step - 400, "map", origin_m, 2.0))
            return condition()

        ros.wait_until(advance, "fused poses")

    here_m, there_m = 3e5 - 2e5j, 3.1e5 - 2e5j
    fly_until(lambda: len(fused) > 60, here_m)
    fly_until(lambda: sum(one.pose.pose.position.x > 3.05e5 for one in list(fused)) > 60, there_m)
    track = Track(list(fused))
    elapsed_s = track.time_s - start_s
    centres_m = track.place_m + 1000j * np.exp(1j * (0.05 * elapsed_s + 2.0))
    assert np.minimum(abs(centres_m - here_m), abs(centres_m - there_m)).max() < 3
    assert abs(track.z_m - 2 * elapsed_s).max() < 0.5
    turn = fused[-1].pose.pose.orientation
    tilt_rad = Rotation.from_quat([turn.x, turn.y, turn.z, turn.w]).as_euler("xyz")[:2]
    assert tilt_rad == pytest.approx([-0.4, -0.2], abs=0.01)
