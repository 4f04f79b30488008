"""A vector head in the driver's process."""

import numpy as np
import pytest
from heads import simulated
from sensor_msgs.msg import MagneticField

from qmag_nav.msg import FieldEstimateArray, HeadEstimate, HeadResult, MatchStatus
from qmag_nav.pipeline.head_messages import head_result_of
from qmag_nav.pipeline.messages import magnetic_field_reading
from qmag_nav.simulation.head import HeadKit


def test_the_aircrafts_head_feeds_the_localizer_and_its_results_replay(ros):
    results, heads = (
        ros.collect(HeadResult, "head/result"),
        ros.collect(HeadEstimate, "head/estimate"),
    )
    vectors = ros.collect(MagneticField, "mag_vector")
    arrays = ros.collect(FieldEstimateArray, "field_estimates")
    statuses = ros.collect(MatchStatus, "match_status")
    nodes = ros.start_pipeline({"min_subscribers": 2}, scenario="aircraft")
    assert set(nodes) == {"driver", "localizer", "simulator"}
    ros.wait_until(lambda: len(vectors) > 10 and statuses, "valid vectors and an answer")
    ros.wait_until(lambda: "head.temperature_c" in str(ros.wait_for_report("driver").values))
    assert {name: process.stop() for name, process in nodes.items()} == dict.fromkeys(nodes, 0)

    vector = vectors[5]
    total = next(one.estimates[0] for one in arrays if one.header.stamp == vector.header.stamp)
    reading = magnetic_field_reading(vector)
    assert total.valid and reading.field_nt == pytest.approx(1e9 * total.field)
    assert reading.variance_nt2 == pytest.approx(1e18 * total.variance)
    assert 24 < next(one for one in heads if one.valid).temperature < 26.1

    estimator = HeadKit.load(lambda kind: kind()).estimator(simulated(None))
    recorded, misses = {one.window: one for one in heads}, []
    for result, following in zip(results, results[1:], strict=False):
        estimator.absorb(head_result_of(result))
        if following.window != result.window:
            again, live = estimator.finish_window().total, recorded.get(result.window)
            if live and live.valid and again.valid:
                misses.append((again.field_nt - 1e9 * live.total) / again.sigma_nt)
    assert misses and np.median(np.abs(misses)) < 0.3


@pytest.mark.parametrize(
    ("parameters", "words"),
    [
        ({"simulation.scenario": "aircraft", "head.calibration": "absent.json"}, "absent.json"),
        ({"driver": "simulated-head"}, "scenario:=aircraft"),
    ],
)
def test_wrong_settings_end_the_driver(ros, parameters, words):
    driver = ros.start_one("driver", parameters)
    assert ros.wait_for_exit(driver) == 2 and words in driver.output
