import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.pipeline.stamp_offsets import StampOffsets

RATES_HZ = st.tuples(*[st.sampled_from([0.5, 1, 10, 50])] * 2)


def grave(rates_hz, *, speed=1.0, zero_s=0.0, delay=lambda topic, t: 0 * t, ahead=lambda t: 0 * t):
    """The grave offsets of a minute of two topics. `ahead` is added to the stamps on b."""
    rng, heard = np.random.default_rng(0), []
    for topic, rate_hz in zip("ab", rates_hz, strict=True):
        time_s = np.arange(rng.random() / rate_hz, 60, 1 / rate_hz)
        late_s = delay(topic, time_s) + rng.uniform(0, 0.015, len(time_s))
        stamps_s = 1e4 + zero_s + time_s + ahead(time_s) * (topic == "b")
        heard += zip(1e4 + (time_s + late_s) / speed, stamps_s, [topic] * len(time_s), strict=True)
    offsets = StampOffsets()
    found = (offsets.see(topic, stamp_s, came_s) for came_s, stamp_s, topic in sorted(heard))
    return [one for one in found if one and one.is_grave]


@given(
    RATES_HZ, st.sampled_from([0.05, 1, 20]), st.sampled_from([0, -9e3, 1.7e9]), st.floats(0, 0.9)
)
def test_one_clock_raises_no_alarm_at_any_speed_or_usual_delay(rates_hz, speed, zero_s, delay_s):
    assert not grave(rates_hz, speed=speed, zero_s=zero_s, delay=lambda k, _: delay_s * (k == "a"))


@given(RATES_HZ, st.floats(4.5, 1e5), st.sampled_from([1, -1]), st.sampled_from([0, 10]))
def test_an_offset_is_measured_whenever_it_begins(rates_hz, size_s, sign, from_s):
    first, *_ = grave(rates_hz, ahead=lambda time_s: sign * size_s * (time_s >= from_s))
    assert (first.name, first.ahead_s) == ("b", pytest.approx(sign * size_s, abs=0.02))


@pytest.mark.parametrize("rates_hz", [(10, 50), (1, 10), (50, 1)])
def test_a_link_that_stalls_and_catches_up_is_no_offset(rates_hz):
    def delay(topic, time_s):
        return np.where(time_s > 10, np.maximum(8 - (time_s - 10) / 2, 0), 0) * (topic == "a")

    assert not grave(rates_hz, delay=delay)
