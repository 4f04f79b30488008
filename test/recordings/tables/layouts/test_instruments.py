"""Made-up rows in the instruments' layouts."""

import numpy as np
import pytest
from pyproj import Transformer

from qmag_nav.fieldmap import local
from qmag_nav.recordings.stations.files import read_base_station
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.recordings.surveys.format import SurveyFormat

TEN_S = 1716285600.0  # 2024-05-21T10:00Z


def survey_of(tmp_path, text, name="survey.txt"):
    (tmp_path / name).write_text(text)
    return read_survey([tmp_path / name], SurveyFormat(local=None))


def assert_columns(survey, **expected):
    for name, values in expected.items():
        np.testing.assert_allclose(getattr(survey, name), values, rtol=0, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("quote", ['"', "'", ""])
def test_magarrow_with_its_nmea_sentences(tmp_path, quote):
    text = (
        "Counter,Date,Time,Latitude,Longitude,Mag, MagValid,GgaSentence,"
        "Altitude,HeightOverEllipsoid\n"
        f"1,2024/05/21,10:00:00.000,47,9,48000.5, 1,"
        f"{quote}$GNGGA,100000.0,4700.0,N,,*7E{quote},8.5,23,,\n"
        "2,2024/05/21,10:00:00.001,47,9,61000.0, 0,,,,,\n"
    )
    survey = survey_of(tmp_path, text)
    assert_columns(
        survey, field_nt=[48000.5, np.nan], altitude_m=[8.5, np.nan], time_s=[TEN_S, TEN_S + 0.001]
    )


def test_magdrone_is_placed_between_its_fixes_and_timed_by_its_receiver(tmp_path):
    rows = [
        f"{60 + 5 * k};18000;24000;{40000 + k};1;1;1;{fix};2024/05/21;10:00:00.{5 * k:03};\n"
        for k, fix in enumerate(
            ["47.0;9.0;7.5;100000.0", *["0;0;0;0"] * 3, "47.004;9.0;7.52;100000.0"]
        )
    ]
    text = (
        "Field-Nr.: 1\nDate: 23.05.2024\nTime: 18:25:49\n###---GPS---###\n\n"
        "Timestamp [ms]; B1x [nT]; B1y [nT]; B1z [nT]; B2x [nT]; B2y [nT]; B2z [nT]; Latitude "
        "[Decimal Degrees]; Longitude [Decimal Degrees]; Altitude [m]; GPSTime; GPSDate; GPSTime "
        "[hh:mm:ss.sss];\n"
    )
    steps = np.arange(5)
    assert_columns(
        survey_of(tmp_path, text + "".join(rows)),
        field_nt=np.hypot(30000, 40000 + steps),
        latitude=47 + steps / 1000,
        altitude_m=7.5 + steps / 200,
        time_s=TEN_S + steps / 200,
    )


def test_g858_runs_backwards_and_is_placed_between_its_marks(tmp_path):
    def mark(y_m, second, kind, x_m=2):
        return f"3 {x_m}.000 {y_m}.000 10:00:{second:02}.00 05/03/24  9  0  1  {kind}\n"

    def reading(second):
        return f"0  {48000 + second}.000  47000.000 10:00:{second:02}.00 05/03/24   0\n"

    records = [mark(0, 0, 36), reading(1), mark(4, 2, 4), reading(4), mark(6, 6, 5), reading(7)]
    records += [mark(6, 10, 36, 3), reading(11), mark(0, 13, 5, 3)]
    survey = survey_of(tmp_path, "99 0 0\n" + "".join(reversed(records)), "grid.stn")
    seconds = np.array([1, 4, 7, 11])
    assert_columns(survey, field_nt=48000 + seconds, time_s=TEN_S - 18 * 86400 + seconds)
    expected_m = [[2, 2, np.nan, 3], [2, 5, np.nan, 4]]
    np.testing.assert_allclose(
        local.FRAME.to_map(survey.latitude, survey.longitude), expected_m, atol=1e-6
    )


GEM = "/Gem Systems GSM-19W 1234567 v7.0\n/ID 1 file 01survey.wm  21  V 24\n/UTC+02\n/32T\n"


@pytest.mark.parametrize("place", ["047.0000000  009.0000000", "0500000.00  5205164.11"])
def test_a_gem_rover_in_degrees_or_in_utm(tmp_path, place):
    rows = f"line  000017\n{place}  000450  48382.35 99  000000.00 07 120000.0 * *\n"
    rows += "/ID 1 file 02survey.wm  22  V 24\nline  000018\n"
    rows += f"{place}  000451  48000.00 00  000000.00 07 120001.0 * *\n"
    survey = survey_of(
        tmp_path, f"{GEM}/X Y elevation nT sq cor-nT sat time picket-x picket-y\n{rows}"
    )
    assert_columns(survey, latitude=[47, 47], longitude=[9, 9], altitude_m=[450, 451], line=[0, 1])
    assert_columns(survey, field_nt=[48382.35, np.nan], time_s=[TEN_S, TEN_S + 86401])


def test_a_gem_base_station_has_no_headings(tmp_path):
    text = "Gem Systems GSM-19 1234567 v6.0 24 X 2003\n"
    text += "ID 1 file 23base .b   21  V24\ndatum  48000.00\n\n"
    (tmp_path / "b.txt").write_text(text + "100000.0  48484.12 99\n100001.0  48485.12 99\n")
    times_s, fields_nt = read_base_station(tmp_path / "b.txt").record()
    assert (times_s.tolist(), fields_nt.tolist()) == ([TEN_S, TEN_S + 1], [48484.12, 48485.12])


def test_the_gem_gsmp_names_the_order_of_its_dates(tmp_path):
    text = "/time;nT;lat;lon;alt;laser;mm/dd/yyyy\n10:00:00.00;48000.5;47;9;450;30;05/03/2024\n"
    assert_columns(survey_of(tmp_path, text), time_s=[TEN_S - 18 * 86400], altitude_m=[450])


def test_geosoft_takes_lines_and_dates_from_the_rows_between(tmp_path):
    text = "/ mag survey, lat and lon\n/ LAT LON TIME MAG\n/=== === ==== ===\n"
    text += "//Flight 1\n//Date 2024/05/21\n"
    text += "Line 10\n 47 9 10:00:00 5\n//Date 2024/05/22\nTie 10\n 47 9 10:00:00 *\n"
    survey = survey_of(tmp_path, text)
    assert_columns(survey, line=[0, 1], field_nt=[5, np.nan], time_s=[TEN_S, TEN_S + 86400])


@pytest.mark.parametrize("name", ["s.dfn", "s.dat"])
def test_aseg_gdf2_with_touching_fields_nulls_units_and_its_projection(tmp_path, name):
    fields = "RT:A4;FLTLINE:I3", "SPECTRUM:2I2", "E55:F9.2:UNIT=m,NAME=Easting", "NORTH:F10.2"
    fields += "GPS_HT:F6.1:NULL=-5.0:UNIT=feet", "MAG_LEV:F8.2:UNIT=nT,NULL=-77.00"
    definitions = [f"DEFN {n} ST=RECD,RT=DATA;{text}" for n, text in enumerate(fields)]
    (tmp_path / "s.dfn").write_text(
        "\n".join(["DEFN ST=RECD,RT=COMM;RT:A4;COMMENTS:A76", *definitions])
    )
    (tmp_path / "s.met").write_text(
        "PROJGDA94 / MGA zone 55 GDA94 6378137 0.08181919 0Transverse Mercator "
        "0 147 0.9996 500000 10000000"
    )
    (tmp_path / "s.dat").write_text(
        "COMM made up\nDATA1011122540000.006201000.001000.0-1234.50\n"
        "DATA 102 1 2 540000 6201000 -5.0 -77\n"
    )
    longitude, latitude = Transformer.from_crs(32755, 4326, always_xy=True).transform(540e3, 6201e3)
    assert_columns(
        read_survey([tmp_path / name]),
        latitude=[latitude] * 2,
        longitude=[longitude] * 2,
        altitude_m=[304.8, np.nan],
        field_nt=[-1234.5, np.nan],
    )
