"""Driver, estimator and localizer as processes."""

import itertools

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from ros_harness import values_of
from rosgraph_msgs.msg import Clock

from qmag_nav.msg import FieldEstimateArray, MatchStatus, RamseyResult
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan
from qmag_nav.ros.messages.ramsey import to_stamp


def test_the_array_finds_its_cell_and_every_node_ends_cleanly(ros):
    poses = ros.collect(PoseWithCovarianceStamped, "pose")
    truth = ros.collect(PoseStamped, "ground_truth")
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    nodes = ros.start_pipeline(scenario="array")
    ros.wait_until(lambda: poses and truth, "a pose")

    found, true = poses[0].pose.pose.position, truth[0].pose.position
    assert np.hypot(found.x - true.x, found.y - true.y) < 5
    assert poses[0].header.stamp in [array.header.stamp for array in arrays]
    estimates = ros.wait_until(lambda: len(arrays[-1].estimates) == 4 and arrays[-1].estimates)
    assert all(20e-6 < one.field < 67e-6 and 1.4 < one.sensing_time <= 1.5 for one in estimates)
    reports = {name: ros.wait_for_report(name, level=DiagnosticStatus.OK) for name in nodes}
    assert float(values_of(reports["estimator"])["upper_left.sensing_efficiency"]) > 0
    assert float(values_of(reports["localizer"])["distance_to_edge_m"]) > 0
    assert "ground_truth" not in str(
        ros.node.get_subscriber_names_and_types_by_node("localizer", "/qmag")
    )
    assert {name: process.stop() for name, process in nodes.items()} == dict.fromkeys(nodes, 0)
    assert not any("Traceback" in process.output for process in nodes.values())


def test_results_alone_are_estimated_again_to_the_same_values_lap_after_lap(ros):
    results = ros.collect(RamseyResult, "ramsey/result")
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    specs = {spec.name: spec for spec in plan(PipelineOptions())}
    driver = ros.start(specs["driver"].with_parameters({"min_subscribers": 2}))
    others = [ros.start(specs[name]) for name in ("estimator", "simulator")]
    live = ros.wait_for_more(arrays, 25)[:15]
    for process in (driver, *others):
        process.stop()

    ros.start_one("estimator")
    player = ros.publisher(RamseyResult, "ramsey/result", subscribers=2)
    ros.wait_for_report("estimator", "no answer")
    arrays.clear()
    for result in 2 * list(results):
        player.publish(result)
    ros.wait_until(lambda: all(arrays.count(array) == 2 for array in live), "both laps")


def test_on_simulated_time_the_nodes_wait_for_the_clock_and_follow_it_back(ros):
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    statuses = ros.collect(MatchStatus, "match_status")
    nodes = ros.start_pipeline(use_sim_time=True, date="2024-05-10")
    for name in nodes:
        ros.wait_for_report(name, "/clock is silent")
    clock = ros.publisher(Clock, "/clock", subscribers=4)

    def run_clock(first_s):
        ticks = itertools.count()
        statuses.clear()

        def tick():
            clock.publish(Clock(clock=to_stamp(first_s + 0.02 * next(ticks))))
            return sum(first_s < s.header.stamp.sec < first_s + 500 for s in statuses) > 10

        ros.wait_until(tick, "answers on this clock")

    run_clock(5000.0)
    run_clock(10.0)
    assert any(one.valid for one in arrays[-1].estimates)
    assert nodes["localizer"].output.count("jumped back") == 1
