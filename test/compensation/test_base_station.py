import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qmag_nav.compensation import base_station
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError, InputWarning

START_S = 1.7e9
TIMES_S = START_S + np.arange(600.0)


def storm_nt(time_s):
    return 200 * np.sin((time_s - START_S) / 60)


def streamed(time_s, field_nt, **more):
    station = BaseStation(**more)
    for sample in zip(time_s, field_nt, strict=True):
        station.add(*sample)
    return station


@given(st.floats(0, 65_000))
def test_the_stations_own_mean_field_does_not_matter(mean_nt):
    near, far = (BaseStation.from_record(TIMES_S, m + storm_nt(TIMES_S)) for m in (48e3, mean_nt))
    np.testing.assert_allclose(near.variation_nt(TIMES_S), far.variation_nt(TIMES_S), atol=1e-6)


def test_the_level_is_that_of_the_calm_hours():
    time_s = START_S + np.arange(0, 36_000.0, 60)
    stormy = time_s >= START_S + 5 * 3600
    station = BaseStation.from_record(time_s, 48_000 + stormy * (storm_nt(time_s / 5) / 4 - 300))
    assert station.level_nt == 48_000


def test_spikes_go_and_a_sudden_commencement_stays():
    true_nt = storm_nt(TIMES_S) / 10 + 80 * (TIMES_S > START_S + 300)
    spiky_nt = true_nt.copy()
    spiky_nt[[0, 100, 200, 201, 202, 599]] += 900, -40, 60, 300, 60, 5000
    station = BaseStation.from_record(TIMES_S, spiky_nt, level_nt=0)
    np.testing.assert_allclose(station.variation_nt(TIMES_S), true_nt, atol=1.5)


def test_a_stream_gives_the_newest_value_but_not_the_newest_spike():
    station = BaseStation(level_nt=48_000)
    for number, time_s in enumerate(TIMES_S[:200]):
        station.add(time_s, 48_000 + storm_nt(time_s) + 700 * (number == 90))
        limit_nt = 5 if number == 90 else 1e-6
        assert station.variation_nt(time_s + 0.5) == pytest.approx(storm_nt(time_s), abs=limit_nt)


def test_a_stream_keeps_its_level_and_a_bounded_record(monkeypatch):
    monkeypatch.setattr(base_station, "_MOST_STREAMED", 100)
    station = streamed(TIMES_S, np.r_[0, 48_000 + np.arange(599) / 10])
    assert len(station) <= 100
    assert station.variation_nt(TIMES_S[-1]) == pytest.approx(59.8, abs=0.2)


def test_one_wrong_stamp_does_not_deafen_a_stream():
    time_s = TIMES_S.copy()
    time_s[50] += 1e6
    station = streamed(time_s, storm_nt(TIMES_S), level_nt=0)
    assert station.variation_nt(TIMES_S[400]) == pytest.approx(storm_nt(TIMES_S[400]))
    station.reset()
    assert np.isnan(station.variation_nt(START_S)) and station.bridged_variation_nt(START_S) == 0


def test_short_gaps_are_bridged_and_long_ones_are_not_covered():
    time_s = START_S + np.r_[0:100, 400:500, 4000:4100]
    station = BaseStation.from_record(time_s[::-1], (time_s[::-1] - START_S) / 1000, level_nt=0)
    asked_s = START_S + np.array([-500, 250, 2000, 4110, 9000])
    np.testing.assert_allclose(station.variation_nt(asked_s), [np.nan, 0.25, np.nan, 4.099, np.nan])
    np.testing.assert_allclose(station.bridged_variation_nt(asked_s), [0, 0.25, 2, 4.099, 4.099])


def test_hourly_means_cover_the_hours_between_them():
    station = BaseStation.from_record(START_S + 3600 * np.arange(24), np.arange(24.0), level_nt=0)
    assert station.variation_nt(START_S + 5400) == 1.5


def test_a_log_of_another_day_is_refused_and_an_overhang_warns():
    station = BaseStation.from_record(TIMES_S, storm_nt(TIMES_S))
    with pytest.raises(InputError, match=r"2023-11-14.*100% of flight.csv \(2023-11-15.*UTC"):
        station.check_covers(TIMES_S + 86_400, "flight.csv")
    with pytest.warns(InputWarning, match="140 of the 600 readings"):
        station.check_covers(TIMES_S + 200, "flight.csv")
