import math

import numpy as np
import pytest

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.csv_log import CsvLog

HEADINGS = "time,field_nt,altitude_m,vel_east_mps,vel_north_mps\n"


def events_of(tmp_path, text, **options):
    (tmp_path / "log.csv").write_text(text)
    events = list(CsvLog(tmp_path / "log.csv", **options).events())
    return [[e for e in events if isinstance(e, kind)] for kind in (Readings, OdometrySample)]


def test_a_rows_velocity_is_the_mean_since_the_row_before(tmp_path):
    _, odometry = events_of(tmp_path, HEADINGS + "0,5e4,9,99,99\n2,5e4,9,10,-1\n5,5e4,9,20,0\n")
    assert [(one.x_m, one.y_m) for one in odometry] == [(0, 0), (20, -2), (80, -2)]


def test_rows_without_velocity_are_bridged_but_give_no_odometry(tmp_path):
    _, odometry = events_of(tmp_path, HEADINGS + "0,5e4,9,10,0\n4,5e4,9,,\n5,5e4,9,20,0\n")
    assert [(one.time_s, one.x_m) for one in odometry] == [(0, 0), (5, 4 * 15 + 20)]


def test_sensors_that_share_a_time_come_together_with_their_offsets(tmp_path):
    text = "t,sensor,mag,sigma_nt,offset_left_m,odom_x_m,odom_y_m,yaw_rad\n"
    text += "1,a,50000,2,3,7,8,0.5\n1,b,99999,,,7,8,0.5\n"
    [both], [odometry] = events_of(tmp_path, text, offsets_m={"b": (1, -3, 0)})
    first, second = both.readings
    assert (both.rows, first.variance_nt2, first.offset_m) == (2, 4, (0, 3, 0))
    assert second.offset_m == (1, -3, 0) and math.isnan(second.field_nt)
    assert odometry == OdometrySample(1, 7, 8, 0, 0.5)


@pytest.mark.parametrize(
    ("scale", "level_nt", "words"),
    [
        (1e-3, 48000, r"looks like microtesla.*--column 'field_nt=field_nt\*1000'"),
        (1e-9, 48000, "looks like tesla"),
        (1e-5, 48000, "looks like gauss"),
        (1e3, 48000, "looks like picotesla"),
        (1, 0, "looks like an anomaly"),
        (1, 50, "looks like an anomaly"),
        (80, 0, "looks like an anomaly"),
        (math.nan, 0, "no valid reading"),
    ],
)
def test_a_field_in_another_unit_is_named(tmp_path, scale, level_nt, words):
    fields = scale * (level_nt + 90 * np.sin(np.arange(50)))
    rows = "".join(f"{time},{field},300,50,0\n" for time, field in enumerate(fields))
    with pytest.raises(InputError, match=words):
        events_of(tmp_path, HEADINGS + rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADINGS + "5,5e4,9,1,1\n4,5e4,9,1,1\n", "line 3: time runs backwards, from 5.000 to 4"),
        (HEADINGS + "5,5e4,3e5,1,1\n", "line 2: the altitude 300000"),
        (HEADINGS + "5,5e4,9,,\n", "odometry's columns .* are empty"),
        (HEADINGS + ",5e4,9,1,1\n", "column time .* is empty"),
        ("time,field_nt,speed\n5,5e4,9\n", "no column for vel_east_mps.*--column"),
    ],
)
def test_a_bad_log_names_the_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        events_of(tmp_path, text)


def test_a_spreadsheets_day_numbers_get_a_warning(tmp_path):
    with pytest.warns(InputWarning, match="day numbers"):
        events_of(tmp_path, HEADINGS + "45422.5,5e4,9,1,1\n45422.500012,5e4,9,1,1\n")


def test_times_that_lost_their_digits_get_a_warning(tmp_path):
    rows = "".join(f"{number // 5},5e4,9,1,1\n" for number in range(20))
    with pytest.warns(InputWarning, match="16 of the 20 rows .* repeat the time"):
        events_of(tmp_path, HEADINGS + rows)


@pytest.mark.parametrize(("heading", "expected_m"), [("gps_alt", 400), ("altitude_m", 0)])
def test_the_altitude_is_held_while_the_receiver_has_none(tmp_path, heading, expected_m):
    text = f"t,mag,ve,vn,gps_fix,{heading}\n1,5e4,1,1,3,400\n2,5e4,1,1,3,\n3,5e4,1,1,0,0\n"
    readings, _ = events_of(tmp_path, text)
    assert [one.readings[0].altitude_m for one in readings] == [400, 400, expected_m]
