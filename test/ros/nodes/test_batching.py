"""Fast inputs are taken in batches, which changes no answer."""

import math
import time

import numpy as np
import pytest
import rclpy
from ros_journey import Feeder, Journey
from std_msgs.msg import Float64

from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.messages import magnetic_field_reading, odometry_sample
from qmag_nav.ros.nodes._inputs import Input, InputWaiter, NotForTheExecutor, Pace

NOW_S = 1.8e9


def paced(rate_hz, count=100):
    """The last beat is at `NOW_S`."""
    pace = Pace()
    for left in reversed(range(count)):
        pace.received_s = NOW_S - left / rate_hz
        pace.beat()
    return pace


@pytest.mark.parametrize("rate_hz", [1, 10, 50, 80, math.inf])
def test_nothing_waits_when_inputs_are_slow_or_their_arrival_is_unknown(rate_hz):
    assert paced(rate_hz).pause_s(NOW_S) == 0


@pytest.mark.parametrize("rate_hz", [85, 100, 200, 2000])
def test_a_fast_input_waits_for_the_next_but_not_long(rate_hz):
    pause_s = paced(rate_hz).pause_s(NOW_S)
    assert 2 / rate_hz < pause_s < 1 / rate_hz + 0.01301
    assert paced(rate_hz).pause_s(NOW_S - 3600) == pytest.approx(pause_s, abs=1e-6)


def test_neither_a_backlog_nor_a_short_burst_is_made_to_wait():
    assert paced(100).pause_s(NOW_S + 0.03) == 0
    assert paced(100, count=10).pause_s(NOW_S) == 0


def test_a_batch_is_handled_in_the_order_of_arrival_across_topics(ros):
    node = rclpy.create_node("waiting", namespace="qmag", context=ros.node.context)
    heard, group = [], NotForTheExecutor()
    inputs = [Input(node, Float64, topic, heard.append, 100, group=group) for topic in "ab"]
    publishers = {topic: ros.publisher(Float64, topic) for topic in "ab"}
    topics = "bbbaababbbba"
    for number, topic in enumerate(topics):
        publishers[topic].publish(Float64(data=float(number)))
        assert publishers[topic].wait_for_all_acked()
    InputWaiter(node, inputs, Pace()).serve(0.0)
    node.destroy_node()
    assert [message.data for message in heard] == list(range(len(topics)))


def test_fast_inputs_give_the_librarys_answer_for_each_reading_and_each_odometry(ros):
    journey = Journey()
    feeder, tracker = Feeder(ros, journey), Tracker(journey.field_map)
    slow_s, fast_s = np.arange(0, 100, 0.5).tolist(), np.arange(100, 103, 0.005).tolist()
    feeder.send(slow_s)
    feeder.wait_for(slow_s[-1])
    for time_s in fast_s:
        feeder.send([time_s])
        time.sleep(0.002)
    feeder.wait_for(fast_s[-1], feeder.statuses)
    feeder.wait_for(fast_s[-1], feeder.best)

    for time_s in slow_s + fast_s:
        tracker.add_odometry(odometry_sample(journey.odometry(time_s)))
        tracker.add_reading(magnetic_field_reading(journey.mag(time_s)))
    expected = [estimate.latitude for estimate in tracker.update()]
    latitudes = [status.latitude for status in feeder.statuses]
    np.testing.assert_allclose(latitudes, expected, rtol=0, atol=1e-9)
    best_s = [journey.time_of(pose) for pose in feeder.best]
    assert best_s[-len(fast_s) :] == pytest.approx(fast_s, abs=1e-4)
