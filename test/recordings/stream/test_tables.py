"""What flight testers and surveyors keep in a table's columns."""

import math

import numpy as np
import pytest
from pyproj import Geod

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import GnssFix, OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.calibration_log import read_calibration_table
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.surveys.files import read_described_survey
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.tables.columns import parse_overrides
from qmag_nav.recordings.tables.format import TableFormat

DATUM = MapFrame(45.0, -76.0)
STEPS = np.arange(600.0)
# North-west along a geodesic, at 50 m/s.
LONGITUDE, LATITUDE, BACK = Geod(ellps="WGS84").fwd(*np.broadcast_arrays(-76, 45, -45, 50 * STEPS))
COURSE = np.radians(BACK + 180)
FLIGHT = {"tt": 50_000 + STEPS, "year": 2020, "doy": 183, "mag_1_c": 54_000 + STEPS}
VELOCITY = {"ins_vn": 50 * np.cos(COURSE), "ins_vw": -50 * np.sin(COURSE)}


@pytest.fixture
def table(tmp_path):
    def write(columns):
        rows = np.column_stack(np.broadcast_arrays(*columns.values()))
        np.savetxt(tmp_path / "t.csv", rows, "%.14g", ",", header=",".join(columns), comments="")
        return tmp_path / "t.csv"

    return write


def of_kind(log, kind):
    return [event for event in log.events() if isinstance(event, kind)]


@pytest.mark.parametrize(
    "odometry",
    [
        {"ins_lat": LATITUDE, "ins_lon": LONGITUDE},
        {"ins_lat": np.radians(LATITUDE), "ins_lon": np.radians(LONGITUDE)},
        {"ins_lat": LATITUDE, "ins_lon": (LONGITUDE + 256.1 + 180) % 360 - 180},  # over 180°
        VELOCITY,
        {"ins_vn": VELOCITY["ins_vn"], "ins_ve": -VELOCITY["ins_vw"]},
        {
            "vel_north": VELOCITY["ins_vn"],
            "vel_west": VELOCITY["ins_vw"],
            "ins_lat": 1,
            "ins_lon": 2,
        },
    ],
)
def test_every_form_of_an_ins_gives_the_same_travel(table, odometry):
    last = of_kind(CsvLog(table(FLIGHT | odometry)), OdometrySample)[-1]
    course = (COURSE[1:] + COURSE[:-1]) / 2
    expected_m = 50 * np.sin(course).sum(), 50 * np.cos(course).sum()
    assert last.time_s == 1_593_561_600 + 50_599  # 1 July 2020
    assert (last.x_m, last.y_m) == pytest.approx(expected_m, abs=0.1)


@pytest.mark.parametrize(("heading", "sign"), [("ins_vu", 1), ("ins_vd", -1)])
def test_a_climb_is_summed_only_where_no_altitude_is_logged(table, heading, sign):
    columns = FLIGHT | VELOCITY | {heading: 2}
    assert of_kind(CsvLog(table(columns)), OdometrySample)[-1].z_m == sign * 1198
    log = CsvLog(table(columns | {"alt": 400, "ins_alt": 410}))
    assert of_kind(log, OdometrySample)[-1].z_m == 0
    assert of_kind(log, Readings)[0].readings[0].altitude_m == 410  # `alt` is the truth


def test_a_calibration_takes_the_uncompensated_channel(table):
    flux = {f"flux_a_{axis}": np.nan for axis in "xyz"}
    flux |= {f"flux_b_{axis}": part for axis, part in zip("xyz", (3e4, 2e4, 4e4), strict=True)}
    path = table(FLIGHT | VELOCITY | flux | {"mag_1_uc": 55_000 + STEPS})
    assert read_calibration_table(path).manoeuvres.scalar_nt[0] == 55_000
    assert of_kind(CsvLog(path), Readings)[0].readings[0].field_nt == 54_000


def test_columns_of_one_row_are_sensors_with_their_own_lever_arms(table):
    columns = FLIGHT | VELOCITY | {"wing": 54 + STEPS / 1e3, "tail": 53, "tail_valid": STEPS > 0}
    form = TableFormat(parse_overrides(["field_nt=wing", "field_nt=tail"]), field_units="uT")
    log = CsvLog(table(columns), form=form, offsets_m={"wing": (0, 6, 0), "tail": (-9, 0, 1)})
    first, second, *_ = of_kind(log, Readings)
    assert second.rows == 1 and math.isnan(first.readings[1].field_nt)
    assert [(one.sensor_id, one.field_nt, one.offset_m) for one in second.readings] == [
        ("wing", pytest.approx(54_001), (0, 6, 0)),
        ("tail", 53_000, (-9, 0, 1)),
    ]
    with pytest.warns(InputWarning, match="nose matches no sensor"):
        of_kind(CsvLog(table(columns), form=form, offsets_m={"nose": (1, 0, 0)}), Readings)


@pytest.mark.parametrize(
    ("pairs", "option"),
    [(["time=a", "time=b"], "--column"), (["field=a,field=b"], "--base-column")],
)
def test_any_other_column_given_twice_is_refused(pairs, option):
    with pytest.raises(InputError, match="as a and as b"):
        parse_overrides(pairs, option)


@pytest.mark.parametrize(
    ("choice", "rows"),
    [
        ({"lines": ("1002.20",)}, (200, 399)),
        ({"span": ("+100", "+150")}, (100, 150)),
        ({"span": ("50100", "")}, (100, 599)),
        ({"span": ("", "13:55:00")}, (0, 100)),
        ({"span": ("2020-07-01T14:00:00Z", ""), "lines": ("1001", "1003")}, (400, 599)),
    ],
)
def test_lines_and_spans_are_chosen_and_the_odometry_goes_on_between(table, choice, rows):
    path = table(FLIGHT | VELOCITY | {"line": np.repeat([1001, 1002.2, 1003], 200)})
    whole = of_kind(CsvLog(path), OdometrySample)
    chosen = of_kind(CsvLog(path, form=TableFormat(**choice)), OdometrySample)
    assert repr(chosen) == repr(whole[rows[0] : rows[1] + 1])


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"lines": ("7", "1001")}, "no line 7; its lines are 1001"),
        ({"span": ("+900", "")}, "Nothing is chosen.*runs from 2020-07-01T13:53:20Z"),
        ({"span": ("noon", "")}, "like 14:30:00"),
        ({"is_anomaly": True}, "no anomaly; leave out --anomaly"),
    ],
)
def test_a_choice_that_does_not_fit_is_refused(table, choice, words):
    with pytest.raises(InputError, match=words):
        of_kind(
            CsvLog(table(FLIGHT | VELOCITY | {"line": 1001}), form=TableFormat(**choice)), Readings
        )


def test_a_fix_with_no_sigma_is_good_to_10_m_and_one_of_0_is_counted(table):
    fixes = {"gnss_latitude": LATITUDE, "gnss_longitude": LONGITUDE}
    log = CsvLog(
        table(FLIGHT | VELOCITY | fixes | {"gnss_sigma_m": np.resize([2, np.nan, 0], 600)})
    )
    assert [fix.sigma_m for fix in of_kind(log, GnssFix)] == [2, 10] * 200
    assert +log.counts == {"fixes whose gnss_sigma_m is not above 0": 200}


def surveyed(path, **form):
    survey, [understood] = read_described_survey([path], SurveyFormat(**form))
    return np.array(DATUM.to_map(survey.latitude, survey.longitude)), survey, understood


SHIP = dict(zip(("lat", "lon"), DATUM.to_geodetic(0 * STEPS, STEPS), strict=True))


@pytest.mark.parametrize("name", ["Fish_{}", "{}_Sensor", "Bird{}", "Towfish {}", "mag_{}"])
def test_a_survey_is_placed_at_a_sensor_that_has_columns_of_its_own(table, name):
    own = dict(zip(map(name.format, SHIP), DATUM.to_geodetic(0 * STEPS, STEPS - 80), strict=True))
    columns = (
        SHIP | own | {"mag": 54_000, "depth (ft)": 10, "altitude": 30, "offset_forward_m": -80}
    )
    xy_m, survey, understood = surveyed(table(columns))
    np.testing.assert_allclose(xy_m[1], STEPS - 80, atol=1e-3)
    assert survey.altitude_m[0] == -3.048 and understood.unused == ["altitude", "offset_forward_m"]


def test_each_column_of_a_survey_draws_its_own_line(table):
    path = table(SHIP | {"port": 54_001, "starboard": 54_002})
    columns = parse_overrides(["field_nt=port,field_nt=starboard"])
    offsets_m = {"port": (0, 3, 0), "starboard": (0, -3, 0)}
    xy_m, survey, _ = surveyed(path, columns=columns, offsets_m=offsets_m)
    assert survey.field_nt.tolist() == [54_001] * 600 + [54_002] * 600
    np.testing.assert_allclose(xy_m, [np.repeat([-3, 3], 600), np.tile(STEPS, 2)], atol=1e-3)


def test_a_lever_arm_lies_along_the_course_of_each_line(table):
    north_m = np.r_[STEPS[:300], STEPS[299::-1]] // 2 * 2  # each fix is logged twice
    east_m = np.repeat([0.0, 50.0], 300)
    columns = dict(zip(("lat", "lon"), DATUM.to_geodetic(east_m, north_m), strict=True))
    columns |= {"mag": 54_000, "layback": 80}
    assert surveyed(table(columns))[2].unused == ["layback"]
    xy_m, *_ = surveyed(table(columns), columns={"offset_forward_m": "layback*-1"})
    np.testing.assert_allclose(xy_m, [east_m, north_m + np.repeat([-80, 80], 300)], atol=0.01)


def test_a_stated_unit_is_believed_with_a_warning(table):
    path = table({"time": STEPS, "ve": 1, "vn": 0, "mag_x": 30, "mag_y": -40, "mag_z": 1200})
    with pytest.warns(InputWarning, match="1,201,041 nT in the unit given"):
        [reading] = of_kind(CsvLog(path, form=TableFormat(field_units="uT")), Readings)[0].readings
    assert reading.vector_nt == (3e4, -4e4, 1.2e6)
