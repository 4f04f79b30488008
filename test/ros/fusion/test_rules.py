"""Our messages and parameters against robot_localization's rules. It need not be installed."""

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from ros_journey import Journey
from sensor_msgs.msg import MagneticField

from qmag_nav.errors import InputError
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.launch.fusion_plan import plan_fusion
from qmag_nav.ros.launch.node_plan import PipelineOptions
from qmag_nav.ros.launch.options import FusionOptions


def filters(fusion=None, **arguments):
    _, specs = plan_fusion(PipelineOptions(**arguments), fusion or FusionOptions())
    return {spec.name: spec for spec in specs}


def assert_usable(part):
    """Zero means certain, and the whole matrix is rotated, so one NaN or inf would spread."""
    covariance = np.reshape(part.covariance, (6, 6))
    assert np.isfinite(covariance**2).all() and np.allclose(covariance, covariance.T)
    assert covariance.diagonal().min() >= 1e-9
    np.linalg.cholesky(covariance)


def assert_accepted(messages, frame):
    """A pose is dropped in silence for an unknown frame, a zero stamp or an older stamp."""
    times_s = [stamp_s(one.header.stamp) for one in messages]
    assert times_s[0] > 0 and (np.diff(times_s) > 0).all()
    for one in messages:
        point, turn = one.pose.pose.position, one.pose.pose.orientation
        assert one.header.frame_id == frame
        assert np.isfinite([point.x, point.y, point.z]).all()
        assert np.linalg.norm([turn.x, turn.y, turn.z, turn.w]) == pytest.approx(1)
        assert_usable(one.pose)


def test_all_that_the_nodes_publish_for_a_filter_is_accepted_by_one(ros):
    journey, wanted = Journey(speed_mps=200), filters()["ekf_map"].parameters
    poses = ros.collect(PoseWithCovarianceStamped, "pose")
    fixes = ros.collect(PoseWithCovarianceStamped, wanted["pose0"])
    motions = ros.collect(Odometry, wanted["odom0"])
    ros.start_one("localizer", {"start": journey.place()})
    ros.start_one("feeder")
    odometry, mag = (
        ros.publisher(Odometry, "odom", subscribers=2),
        ros.publisher(MagneticField, "mag"),
    )
    times_s = iter(np.arange(0, 1000, 0.1))

    def advance():
        time_s = next(times_s)
        moved = journey.odometry(time_s)
        moved.child_frame_id = "hull"
        odometry.publish(moved)
        mag.publish(journey.mag(time_s))
        return len(fixes) >= 20

    ros.wait_until(advance, "fixes")
    ros.wait_for_report("feeder", "ekf_map is not running")
    ros.wait_for_report("feeder", "names 'hull' where base_frame is 'base_link'")
    for messages in (poses, fixes, motions):
        assert_accepted(list(messages), wanted["world_frame"])
    for motion in motions:
        assert motion.child_frame_id == wanted["base_link_frame"]
        assert_usable(motion.twist)
    assert max(map(journey.error_m, fixes)) < 200
    assert stamp_s(motions[0].header.stamp) > stamp_s(poses[0].header.stamp) - 0.11


def test_the_map_filter_takes_an_absolute_fix_that_is_distant_or_late():
    values = filters()["ekf_map"].parameters
    assert not values["pose0_differential"] and not values["pose0_relative"]
    assert not [name for name in values if "rejection_threshold" in name]
    assert min(values["initial_estimate_covariance"][:2]) > 6.4e6**2
    assert values["smooth_lagged_data"] and values["history_length"] >= 5
    assert values["pose0_config"][:2] == [True, True] and not any(values["pose0_config"][3:5])


def test_each_filter_has_its_own_frame_output_and_services():
    local, fused = filters(use_sim_time=True, odom_topic="/ins").values()
    assert (local.parameters["world_frame"], fused.parameters["world_frame"]) == ("odom", "map")
    assert "pose0" not in local.parameters and local.remappings["odom"] == "/ins"
    assert fused.remappings["odometry/filtered"] == "odometry/global"
    assert local.remappings["reset"] != fused.remappings["reset"]
    for spec in (local, fused):
        assert spec.parameters["use_sim_time"]
        for name, value in spec.parameters.items():
            if name.endswith(("_config", "_covariance")):
                kind = bool if name.endswith("_config") else float
                assert [type(item) for item in value] == [kind] * 15
    assert list(filters(FusionOptions(local_ekf=False))) == ["ekf_map"]


def test_a_users_values_reach_one_filter_in_the_types_that_it_needs(tmp_path):
    file = tmp_path / "robot.yaml"
    file.write_text(
        "/**:\n  ros__parameters: {base_frame: hull}\n"
        "ekf_odom:\n  ros__parameters: {frequency: 30, sensor_timeout: 1e6, imu0: /imu}\n"
    )
    local, fused = (spec.parameters for spec in filters(params_file=str(file)).values())
    assert repr([local["frequency"], local["sensor_timeout"]]) == "[30.0, 1000000.0]"
    assert local["imu0"] == "/imu" and "imu0" not in fused
    assert local["base_link_frame"] == fused["base_link_frame"] == "hull"


def test_a_transform_that_the_localizer_gives_is_not_given_by_a_filter(tmp_path):
    def publishers(**arguments):
        return [name for name, one in filters(**arguments).items() if one.parameters["publish_tf"]]

    (tmp_path / "robot.yaml").write_text("publish_tf: true\n")
    assert publishers() == ["ekf_odom", "ekf_map"]
    assert publishers(params_file=str(tmp_path / "robot.yaml")) == ["ekf_odom"]
    assert not publishers(publish_tf=True, publish_odom_tf=True)


def test_feeding_a_filter_back_and_frames_that_clash_are_refused(tmp_path):
    with pytest.raises(InputError, match="must not be fed back"):
        filters(odom_topic="/qmag/odometry/global")
    (tmp_path / "robot.yaml").write_text("odom_frame: map\n")
    with pytest.raises(InputError, match="three names"):
        filters(params_file=str(tmp_path / "robot.yaml"))
