import numpy as np
import pytest
from pyproj import Transformer
from surveys import FRAME

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.recordings.surveys.format import SurveyFormat

START_S = 1.7e9
DATUM = MapFrame(FRAME.latitude, FRAME.longitude, 40.0)


def read_text(tmp_path, *texts, **form):
    paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text)
    return read_survey(paths, SurveyFormat(**form))


@pytest.mark.parametrize(
    ("headings", "form"),
    [
        ("line-number-segment,longitude,latitude,altitude_m,total_field_anomaly_nt", {}),
        ("Line,Lon,Lat,GPS_Alt,TMI", {}),
        (
            "run,a,b,h,m",
            {
                "columns": {
                    "line": "run",
                    "longitude": "a",
                    "latitude": "b",
                    "altitude_m": "h",
                    "field_nt": "m",
                }
            },
        ),
    ],
)
def test_usual_and_named_columns(tmp_path, headings, form):
    survey = read_text(tmp_path, f"{headings}\nFL1,-1.5,53,800,62\nFL2,-1.6,54,700,-5\n", **form)
    found = survey.line, survey.longitude, survey.latitude, survey.altitude_m, survey.field_nt
    assert np.array(found).T.tolist() == [[0, -1.5, 53, 800, 62], [1, -1.6, 54, 700, -5]]


def test_eastings_need_and_use_a_crs(tmp_path):
    x, y = Transformer.from_crs(4326, 32633, always_xy=True).transform(16.0, 48.0)
    text = f"Easting,Northing,mag\n{x},{y},48.5\n"
    survey = read_text(tmp_path, text, crs="EPSG:32633", units="uT")
    assert [*survey.latitude, *survey.longitude, *survey.field_nt] == pytest.approx([48, 16, 48500])
    with pytest.raises(InputError, match="--crs.*--datum"):
        read_text(tmp_path, text)


def test_local_places_count_from_the_datum(tmp_path):
    survey = read_text(tmp_path, "x,y,z,field\n3,4,0.5,50000\n", datum=DATUM)
    assert np.ravel(DATUM.to_map(survey.latitude, survey.longitude)) == pytest.approx([3, 4])
    assert survey.altitude_m == [40.5]


def test_components_give_the_total_and_z_beside_a_latitude_is_no_height(tmp_path):
    survey = read_text(tmp_path, "lat,lon,Bx,By,Bz,Z\n50,8,18,24,-40,43000\n", units="uT")
    assert (survey.field_nt, survey.altitude_m) == ([50_000], None)


def test_each_file_has_lines_of_its_own(tmp_path):
    text = "line,lat,lon,field\n1,50,8,1\n2,50,8,2\n"
    assert len(set(read_text(tmp_path, text, text).line)) == 4
    with pytest.raises(InputError, match="0.csv has no altitude_m"):
        read_text(tmp_path, text, "lat,lon,alt,field\n50,8,100,1\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b,field\n1,2,3\n", "--column latitude="), ("lat,lon,field\n151,-33,3\n", "swapped")],
)
def test_a_csv_without_usable_places_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


def fix(time_s, north_m, status=0):
    state = out.make("sensor_msgs/msg/NavSatStatus", status, 1)
    place = map(float, DATUM.to_geodetic(0, north_m))
    return out.make(bags.NAV_SAT_FIX, out.header(time_s, ""), state, *place, 40.0, np.zeros(9), 0)


def pose(time_s, north_m):
    return out.make(bags.POSE, out.header(time_s, "map"), out.pose(0, north_m, 0, np.pi / 2))


def odometry(time_s, north_m):
    return out.odometry(OdometrySample(time_s, 5.0, north_m, 0.0, np.pi / 2))


def northward_bag(path, places, *, field=None):
    """At 1 m/s, with a place each second and a reading of 50,000 nT + metres between them."""
    with out.write_bag(path) as bag:
        for second in range(30):
            for topic, make in places.items():
                bag.write(topic, START_S + second, make(START_S + second, second))
            time_s = START_S + second + 0.25
            message = out.magnetic_field(time_s, (0, 0, 50_000 + second + 0.25))
            bag.write("/mag", time_s + 0.5, field(time_s) if field else message)
    return [path]


def local(survey):
    return np.array(DATUM.to_map(survey.latitude, survey.longitude))


def test_readings_are_placed_by_their_stamps_and_not_while_the_fix_is_lost(tmp_path):
    places = {"/gps": lambda time_s, north_m: fix(time_s, north_m, -(10 < north_m < 20))}
    survey = read_survey(northward_bag(tmp_path / "bag", places | {"/odom": odometry}))
    placed = np.isfinite(survey.latitude)
    assert np.flatnonzero(~placed).tolist() == [*range(10, 20), 29]
    np.testing.assert_allclose(
        local(survey)[1, placed], survey.field_nt[placed] - 50_000, atol=1e-3
    )


def test_poses_need_a_datum_and_take_a_lever_arm(tmp_path):
    base = {"/base_station": lambda time_s, second: out.magnetic_field(time_s, (0, 48e3, 0))}
    paths = northward_bag(tmp_path / "bag", {"/pose": pose, "/odom": odometry} | base)
    with pytest.raises(InputError, match="--datum"):
        read_survey(paths)
    survey = read_survey(paths, SurveyFormat(datum=DATUM, sensor_offset_m=(0.5, 0.2, 0.3)))
    assert local(survey)[:, 3] == pytest.approx([-0.2, 3.75], abs=1e-3)
    assert (survey.altitude_m[3], survey.station.level_nt) == pytest.approx((40.3, 48_000))
    with pytest.warns(InputWarning, match="drifts"):
        survey = read_survey(paths, SurveyFormat(datum=DATUM, position_topic="odom"))
    assert local(survey)[0, 3] == pytest.approx(5, abs=1e-3)


def test_each_sensor_of_an_array_has_its_own_line(tmp_path):
    def wing_tips(time_s):
        return out.field_estimates([FieldReading(time_s, 5e4 + y, 1, (0, y, 0)) for y in (-3, 3)])

    survey = read_survey(northward_bag(tmp_path / "bag", {"/gps": fix}, field=wing_tips))
    assert local(survey)[0, [0, 28, 30, 58]] == pytest.approx([3, 3, -3, -3], abs=1e-3)


def test_topics_on_different_clocks_are_refused(tmp_path):
    places = {"/gps": lambda time_s, north_m: fix(time_s - 5000, north_m)}
    with pytest.raises(InputError, match="/gps are 4,999.500 s behind.*share no time"):
        read_survey(northward_bag(tmp_path / "bag", places))
