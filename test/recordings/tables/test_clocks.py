import math
from datetime import datetime, timezone

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.reader import joined
from qmag_nav.recordings.tables.recording import open_recording

MIDNIGHT_S = 1716336000.0  # 22 May 2024
ACROSS_MIDNIGHT_S = MIDNIGHT_S - 150 + 2.5 * np.arange(120)
GPS_BEHIND_S = 315964800 - 18
WEEK_S = 604800


def read(path, headings, cells, form=None, **flags):
    path.write_text("\n".join([f"{headings},f", *(f"{cell},5e4" for cell in cells)]) + "\n")
    with open_recording(path, form or TableFormat(**flags), ["time"]) as recording:
        return joined(recording.chunks("time"))["time"], recording.clock


def spelt(pattern, times_s):
    return [datetime.fromtimestamp(t, timezone.utc).strftime(pattern) for t in times_s]


def with_date(number_of):
    dates = spelt("%Y%m%d", ACROSS_MIDNIGHT_S)
    return [
        f"{day},{number_of(t)!r}" for day, t in zip(dates, ACROSS_MIDNIGHT_S.tolist(), strict=True)
    ]


@pytest.mark.parametrize(
    ("headings", "pattern", "flags"),
    [
        ("date,time", "%Y-%m-%d,%H%M%S.%f", {}),
        ("date,time", "2024-05-21,%H%M%S.%f", {}),  # the date of the flight
        ("date,time", "%m/%d/%y,%H:%M:%S.%f", {}),
        ("date,time", "%d.%m.%Y,%I:%M:%S.%f %p", {}),
        ("date,time", "%d-%b-%y,%H:%M:%S.%f", {}),
        ("date,time", "%Y-%m-%d 00:00:00,%H:%M:%S.%f", {}),
        ("date,time", "%y%m%d,%H%M%S.%f", {"date": "2024-05-21"}),
        ("ddmmyy,hhmmss", "%d%m%y,%H%M%S.%f", {}),
        ("time", "%H:%M:%S.%f", {"date": "2024-05-21"}),
        ("time", "%H%M%S.%f", {"date": "2024-05-21"}),
        ("time", "%Y%m%d%H%M%S.%f", {}),
        ("time", "%m/%d/%y %H:%M:%S.%f", {}),
        ("date", "%Y-%m-%d %H:%M:%S.%f", {}),
        ("Survey date: 21.05.2024\ntime", "%H:%M:%S.%f", {}),
        ("year,month,day,hour,minute,second", "%Y,%m,%d,%H,%M,%S.%f", {}),
        ("year,doy,time", "%Y,%j,%H:%M:%S.%f", {}),
        ("Timestamp [ms],date,gps_time", "%S000,%Y/%m/%d,%H:%M:%S.%f", {}),
    ],
)
def test_written_times_run_on_past_midnight(tmp_path, headings, pattern, flags):
    times_s, clock = read(tmp_path / "t", headings, spelt(pattern, ACROSS_MIDNIGHT_S), **flags)
    np.testing.assert_allclose(times_s, ACROSS_MIDNIGHT_S, rtol=0, atol=1e-5)
    assert clock.is_dated and not (clock.unit_doubt or clock.hour_doubt)


@pytest.mark.parametrize(
    ("headings", "cells", "flags"),
    [
        ("date,time", with_date(lambda t: t % 86400), {}),
        ("date,time (hours)", with_date(lambda t: t % 86400 / 3600), {}),
        ("date,gps_tow", with_date(lambda t: (t - GPS_BEHIND_S) % WEEK_S), {}),
        ("gps_seconds", ACROSS_MIDNIGHT_S - GPS_BEHIND_S, {}),
        ("date,time", with_date(lambda t: t - GPS_BEHIND_S), {}),
        (
            "T (UTC+2)",
            spelt("%F %T.%f", ACROSS_MIDNIGHT_S + 7200),
            {"columns": {"time": "T (UTC+2)"}},
        ),
        ("gps_time", ACROSS_MIDNIGHT_S, {}),
        ("time", ACROSS_MIDNIGHT_S - GPS_BEHIND_S, {"date": "2024-05-21"}),
        ("time", (ACROSS_MIDNIGHT_S - GPS_BEHIND_S) * 1000, {"time_format": "gps"}),
        ("time_us", ACROSS_MIDNIGHT_S * 1e6, {}),
        ("time", ACROSS_MIDNIGHT_S % 86400, {"date": "2024-05-21"}),
        ("time", ACROSS_MIDNIGHT_S / 86400 + 25569, {}),
        ("time", spelt("%F %T.%f", ACROSS_MIDNIGHT_S - 5.5 * 3600), {"utc_offset_h": -5.5}),
        (
            "gps_week,tow",
            ["{:.0f},{}".format(*divmod(t - GPS_BEHIND_S, WEEK_S)) for t in ACROSS_MIDNIGHT_S],
            {},
        ),
    ],
)
def test_numbers_give_the_same_times(tmp_path, headings, cells, flags):
    times_s, clock = read(tmp_path / "t", headings, cells, **flags)
    np.testing.assert_allclose(times_s + clock.zero_s, ACROSS_MIDNIGHT_S, rtol=0, atol=1e-5)


@given(st.integers(0, 86399), st.sampled_from([0.2, 1, 4, 20, 60]))
def test_hhmmss_and_seconds_of_the_day_are_told_apart(tmp_path_factory, start_s, step_s):
    times_s = MIDNIGHT_S + start_s + step_s * np.arange(max(100, 130 // step_s))
    clocks = spelt("%F,%H%M%S.%f", times_s)
    unpadded = [f"{cell[:11]}{float(cell[11:])}" for cell in clocks]
    seconds = [f"{cell[:11]}{t % 86400:.1f}" for cell, t in zip(clocks, times_s, strict=True)]
    for cells in (clocks, unpadded, seconds):
        found_s, clock = read(tmp_path_factory.mktemp("t") / "t", "date,time", cells)
        if clock.is_dated:
            np.testing.assert_allclose(found_s, times_s, rtol=0, atol=1e-5)
        else:  # taken as a counter, and so never set beside another clock
            assert cells is seconds and (clock.hour_doubt or clock.hour_caution)


def test_a_fast_log_is_read_ahead_until_its_clock_shows_itself(tmp_path):
    times_s = MIDNIGHT_S + 8 * 3600 + 20 + np.arange(9000) / 200
    cells = [cell.replace(",0", ",") for cell in spelt("%F,%H%M%S.%f", times_s)]
    np.testing.assert_allclose(read(tmp_path / "t", "date,time", cells)[0], times_s, 0, 1e-5)


def test_a_later_row_shows_which_part_is_the_day(tmp_path):
    cells = ["05/12/2024 23:00:00"] * 2100 + ["05/13/2024 01:00:00"]
    assert np.ptp(read(tmp_path / "t", "time", cells)[0]) == 7200


@pytest.mark.parametrize("day", ["03/04/2024", "03/04/24", "24-04-03", "240403"])
def test_a_date_with_two_readings_needs_the_flag(tmp_path, day):
    with pytest.raises(InputError, match="line 2: date .* first.*--date"):
        read(tmp_path / "t", "date,time", [f"{day},10:00:00"])
    times_s, _ = read(tmp_path / "t", "date,time", [f"{day},10:00:00"], date="2024-04-03")
    assert spelt("%F %T", times_s) == ["2024-04-03 10:00:00"]


def test_a_year_that_could_come_first_gets_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="year comes first"):
        assert spelt("%F", read(tmp_path / "t", "time", ["21/05/24 10:00"])[0]) == ["2024-05-21"]


@pytest.mark.parametrize(
    ("first", "step"), [(120e6, 4e6), (1.2e9, 1e4), (1.2e11, 1e7), (5e7, 20), (0, 100), (9e4, 1e3)]
)
def test_a_counter_of_unknown_unit_is_no_date_and_no_seconds(tmp_path, first, step):
    _, clock = read(tmp_path / "t", "timestamp", first + step * np.arange(200))
    assert not clock.is_dated
    if first == 5e7:
        assert "--time-format" in clock.caution
    else:
        with pytest.raises(InputError, match="--time-format"):
            clock.require_seconds()


def test_a_simulation_from_zero_keeps_its_numbers(tmp_path):
    times_s, clock = read(tmp_path / "t", "time", np.arange(300) / 2, date="2024-05-22")
    clock.require_seconds()
    assert times_s.tolist() == (np.arange(300) / 2).tolist() and clock.zero_s == MIDNIGHT_S


@settings(max_examples=150)
@given(
    st.integers(0, 100_000),
    st.sampled_from([0.1, 1, 2.5]),
    st.sampled_from(["", "2024-05-22", "2024-05-22T10:00:00Z"]),
)
@example(3600, 1, "")
@example(9999, 1, "")
@example(86_400, 1, "")
def test_a_counter_keeps_its_numbers_wherever_it_starts(tmp_path_factory, first_s, step_s, date):
    path, counted_s = tmp_path_factory.mktemp("t") / "t", first_s + step_s * np.arange(1000)
    times_s, clock = read(path, "time", counted_s, date=date)
    clock.require_seconds()
    assert times_s.tolist() == counted_s.tolist() and not clock.is_dated
    if not date:
        assert math.isnan(clock.zero_s)
    elif "T" in date:
        assert clock.zero_s + first_s == MIDNIGHT_S + 36_000
    else:
        assert clock.zero_s + first_s == MIDNIGHT_S + first_s * (3600 <= first_s <= 86_400)
    truth = TableFormat(date=date).for_companion(clock, first_s, "", {})
    assert read(path, "time", counted_s, truth)[0].tolist() == counted_s.tolist()


def test_seconds_of_an_unknown_day_run_on_past_midnight(tmp_path):
    times_s, _ = read(tmp_path / "t", "time", ACROSS_MIDNIGHT_S % 86400)
    assert times_s.tolist() == (ACROSS_MIDNIGHT_S - MIDNIGHT_S + 86400).tolist()


@pytest.mark.parametrize(
    ("log_s", "clock", "expected_s"), [(900, "23:00:00", -3600), (80000, "00:00:00", 0)]
)
def test_a_station_without_dates_takes_its_day_from_the_log(tmp_path, log_s, clock, expected_s):
    form = TableFormat().for_companion(Clock(), MIDNIGHT_S + log_s, "", {})
    form = TableFormat(lead=form.lead, is_slow=True)
    assert read(tmp_path / "t", "time", [clock], form)[0] == [MIDNIGHT_S + expected_s]


def test_zeros_before_a_receiver_knows_the_time_are_no_times(tmp_path):
    times_s, _ = read(tmp_path / "t", "time", [0, 0, MIDNIGHT_S, MIDNIGHT_S + 1])
    assert math.isnan(times_s[1]) and times_s[2] == MIDNIGHT_S


def test_a_rounded_or_damaged_row_does_not_turn_hhmmss_into_seconds(tmp_path):
    cells = spelt("%F,%H%M%S", MIDNIGHT_S + 36000 + np.arange(200))
    cells[60] = "2024-05-22,100060.0"
    assert set(np.diff(read(tmp_path / "t", "date,time", cells)[0])) == {1}
    cells[90] = "2024-05-22,100173"
    with pytest.raises(InputError, match="line 92.*no hhmmss"):
        read(tmp_path / "t", "date,time", cells)


@pytest.mark.filterwarnings("ignore:The date")
def test_a_zero_before_the_dates_does_not_hide_their_order(tmp_path):
    time_s, _ = read(tmp_path / "t.csv", "date,time", ["0,10:00:00", "03.04.24,10:00:01"])
    assert time_s[1] == datetime(2024, 4, 3, 10, 0, 1, tzinfo=timezone.utc).timestamp()
