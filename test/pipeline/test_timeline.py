from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.pipeline.timeline import REWIND, Timeline


def journey(first_s, last_s):
    """Odometry at 20 Hz, and readings at 5 Hz whose stamps lag."""
    messages = []
    for tick in range(round(20 * first_s), round(20 * last_s)):
        messages.append(("odom", tick / 20))
        if tick % 4 == 0:
            messages.append(("mag", tick / 20 - 0.1))
    return messages


def run(messages, wall_step_s=0.004):
    counts = Counter()
    timeline = Timeline(counts)
    passed = []
    for number, message in enumerate(messages):
        passed += timeline.offer(*message, message, number * wall_step_s)
    return passed, counts.total()


def test_an_orderly_stream_passes_at_once():
    assert run(journey(100, 110)) == (journey(100, 110), 0)


@pytest.mark.parametrize("wall_step_s", [0.0, 0.004, 0.04])
def test_each_loop_rewinds_once_and_loses_nothing(wall_step_s):
    lap = journey(100, 110)
    assert run(lap * 3, wall_step_s) == ([*lap, REWIND, *lap, REWIND, *lap], 0)


@pytest.mark.parametrize("stream", ["odom", "mag"])
@pytest.mark.parametrize("after", range(1, 9))
def test_an_old_message_after_the_jump_does_not_reach_the_new_lap(stream, after):
    lap = journey(100, 110)
    passed, _ = run([*lap, *lap[:after], (stream, 110.0), *lap[after:]])
    assert passed.count(REWIND) == 1
    assert passed[passed.index(REWIND) + 1 :] == lap


@given(st.integers(30, 200), st.sampled_from(["odom", "mag"]), st.sampled_from([1.0, 50.0, 2e9]))
def test_a_stray_stamp_is_dropped_alone(place, stream, stamp_s):
    lap = journey(100, 110)
    assert run([*lap[:place], (stream, stamp_s), *lap[place:]]) == (lap, 1)


def test_a_burst_of_late_readings_is_no_jump():
    first, second = journey(100, 110), journey(110, 120)
    late = [("mag", time_s) for time_s in np.arange(102, 104, 0.2)]
    assert run([*first, *late, *second]) == (first + second, len(late))


def test_a_jump_forward_is_followed_with_no_rewind():
    messages = journey(100, 110) + journey(1.7e9, 1.7e9 + 5)
    assert run(messages) == (messages, 0)


def test_a_wild_first_stamp_does_not_block_its_stream():
    lap = journey(100, 110)
    passed, _ = run([("odom", 2e9), *lap], 0.04)
    assert passed[-200:] == lap[-200:]


def test_a_dead_sensor_does_not_hold_up_the_jump():
    lap = [("mag", 99.0), *(message for message in journey(100, 110) if message[0] == "odom")]
    assert run(lap + lap[1:]) == ([*lap, REWIND, *lap[1:]], 0)


def test_slow_readings_are_not_taken_for_jumps():
    messages = [("mag", 100 + 5.0 * number) for number in range(10)]
    assert run(messages, 0.5) == (messages, 0)


@pytest.mark.parametrize("forged_s", [-500.0, 500.0])
def test_satellite_time_never_moves_the_clock(forged_s):
    counts, passed = Counter(), []
    timeline = Timeline(counts)
    for time_s in np.arange(1000, 1030, 0.5):
        stamp_s = time_s + forged_s * (1010 <= time_s < 1020)
        passed += timeline.accompany(stamp_s, ("gnss", stamp_s), time_s)
        if time_s < 1012 or time_s > 1018:  # not even while it is the only input
            passed += timeline.offer("odom", time_s, ("odom", time_s), time_s)
    assert REWIND not in passed and len([one for one in passed if one[0] == "gnss"]) == 40
    assert counts == {"satellite fixes stamped far from the rest": 20}


def test_fixes_follow_a_loop_to_the_other_side_of_the_jump():
    timeline, passed = Timeline(Counter()), []
    for number, time_s in enumerate([*range(100), *range(5)]):
        passed += timeline.accompany(time_s, ("gnss", time_s), number / 10)
        passed += timeline.offer("odom", time_s, ("odom", time_s), number / 10)
    after = passed[passed.index(REWIND) + 1 :]
    assert [time_s for name, time_s in after if name == "gnss"] == list(range(5))
