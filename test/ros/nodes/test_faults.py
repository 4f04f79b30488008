"""Nodes that start in any order, die and come back."""

import math

from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from ros_harness import values_of

from qmag_nav.msg import FieldEstimateArray, RamseyRequest, RamseyResult
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan


def test_a_sensor_and_then_each_node_dies_and_poses_resume(ros):
    poses = ros.collect(PoseWithCovarianceStamped, "pose")
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    specs = {spec.name: spec for spec in plan(PipelineOptions(scenario="array", budget_s="1.0"))}
    *three, fourth = specs["driver"].parameters["sensors"]
    specs["lone"] = specs["driver"].with_parameters({"sensors": [fourth]}).named("lone")
    specs["driver"] = specs["driver"].with_parameters({"sensors": three})

    def wait_for_sensors(count):
        first = len(arrays)
        ros.wait_until(lambda: any(len(a.estimates) == count for a in arrays[first:]), count)

    nodes = {name: ros.start(specs[name]) for name in ("estimator", "lone")}
    ros.wait_for_report("estimator", "no answer", level=DiagnosticStatus.ERROR)
    ros.wait_for_report("lone", "Waiting for the simulator")
    nodes |= {name: ros.start(specs[name]) for name in ("simulator", "localizer", "driver")}
    place = ros.wait_for_more(poses)[0].pose.pose.position

    nodes["lone"].kill()
    ros.wait_for_report("estimator", f"driver of {fourth}", level=DiagnosticStatus.WARN)
    wait_for_sensors(3)
    ros.start(specs["lone"])
    wait_for_sensors(4)

    nodes["estimator"].kill()
    ros.wait_for_report("driver", "no requests")
    ros.wait_for_report("localizer", "no readings")
    nodes["localizer"].kill()
    nodes["simulator"].kill()
    for name in ("estimator", "localizer", "simulator"):
        ros.start(specs[name])
    ros.wait_for_more(poses, 2)
    for pose in poses:
        again = pose.pose.pose.position
        assert math.hypot(again.x - place.x, again.y - place.y) < 25


def test_malformed_requests_and_results_are_reported_and_survived(ros):
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    specs = {spec.name: spec for spec in plan(PipelineOptions())}
    nodes = {name: ros.start(specs[name]) for name in ("driver", "estimator", "simulator")}
    ros.wait_for_more(arrays)

    requests = ros.publisher(RamseyRequest, "ramsey/request")
    results = ros.publisher(RamseyResult, "ramsey/result")
    shots = {"sensor_id": "left", "phase": [0.0], "repetitions": [10]}
    for tau in ([math.nan], [1e-6, 2e-6], [750.0]):
        requests.publish(RamseyRequest(tau=tau, **shots))
    results.publish(RamseyResult(tau=[1e-6], counts=[1, 2], **shots))
    for node, topic, count in (("driver", "request", "3"), ("estimator", "result", "1")):
        key = f"malformed messages on ramsey/{topic}"
        ros.wait_until(lambda n=node, k=key, c=count: values_of(ros.wait_for_report(n)).get(k) == c)
    assert "in seconds" in nodes["driver"].output and "2 counts" in nodes["estimator"].output
    ros.wait_until(lambda: all(one.valid for one in ros.wait_for_more(arrays)[0].estimates))
