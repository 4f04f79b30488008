"""Topics, frames and clocks of a bag, for the uses that once had rules of their own."""

import math
from functools import partial

import numpy as np
import pytest
from recordings.stream.test_table_and_bag import START_S, fix, in_ned

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.fieldmap import local
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import GnssFix, OdometrySample
from qmag_nav.pipeline.events import Readings
from qmag_nav.recordings.bag_log import BagLog
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out
from qmag_nav.recordings.reference import read_truth
from qmag_nav.recordings.surveys.files import read_survey
from qmag_nav.recordings.surveys.format import SurveyFormat
from qmag_nav.recordings.tables.format import TableFormat

DATUM = MapFrame(47.0, 8.0)
pytestmark = pytest.mark.filterwarnings("ignore:.*drifts and so bends")


def odometry(time_s, north_m):
    return out.odometry(OdometrySample(time_s, 5.0, north_m, 0.0, math.pi / 2))


def pose(time_s, north_m, east_m=5.0):
    return out.make(bags.POSE, out.header(time_s, "map"), out.pose(east_m, north_m, 0, math.pi / 2))


def gps(time_s, north_m, status=0):
    return fix(time_s, *map(float, DATUM.to_geodetic(5.0, north_m)), status=status)


def mag(time_s, north_m, scale=1.0, level_nt=50_000):
    return out.magnetic_field(time_s, (0, 0, scale * (level_nt + north_m)), frame="boom")


def northward(path, topics, every=None):
    """A minute at 1 m/s along x = 5, where the field is 50,000 nT + y. `every` thins a topic."""
    with out.write_bag(path) as bag:
        for step in range(300):
            for topic, make in ({"/mag": mag} | topics).items():
                if step % (every or {}).get(topic, 1) == 0:
                    bag.write(topic, START_S + step / 5, make(START_S + step / 5, step / 5))
    return path


def assert_right(path, frame=local.FRAME, lever_m=(0, 0), **form):
    survey = read_survey([path], SurveyFormat(local=None, **form))
    placed = survey.take(np.isfinite(survey.latitude))
    x_m, y_m = frame.to_map(placed.latitude, placed.longitude)
    assert len(x_m) > 280
    np.testing.assert_allclose(x_m, 5 + lever_m[0], atol=1e-3)
    np.testing.assert_allclose(y_m, placed.field_nt - 50_000 + lever_m[1], atol=1e-3)


@pytest.mark.parametrize(
    ("topic", "every"), [("/goal_pose", 75), ("/mavros/setpoint_position/local", 1), ("/marks", 75)]
)
def test_a_goal_or_a_sparse_topic_is_no_place(tmp_path, topic, every):
    topics = {"/odom": odometry, topic: lambda time_s, north_m: pose(time_s, 60 - north_m, -9)}
    assert_right(bag := northward(tmp_path / "bag", topics, {topic: every}))
    with pytest.raises(InputError, match="name one with --truth-topic"):
        list(read_truth(bag, local.FRAME))


def test_slow_poses_in_the_map_still_beat_fast_odometry(tmp_path):
    topics = {"/odom": lambda time_s, north_m: odometry(time_s, 2 * north_m), "/amcl_pose": pose}
    assert_right(northward(tmp_path / "bag", topics, {"/amcl_pose": 13}))


@pytest.mark.parametrize("is_pose", [False, True])
def test_north_east_down_is_turned_for_a_survey_and_a_truth(tmp_path, is_pose):
    def ned(time_s, north_m):
        message = in_ned(OdometrySample(time_s, 5.0, north_m, 0.0, math.pi / 2))
        return out.make(bags.POSE, message.header, message.pose.pose) if is_pose else message

    bag = northward(tmp_path / "bag", {"/px4": ned})
    assert_right(bag, lever_m=(-1, 2), sensor_offset_m=(2, 1, 0))
    *_, last = read_truth(bag, local.FRAME, topic="/px4")
    assert local.FRAME.to_map(*last[1:3]) == pytest.approx((5, 59.8), abs=1e-3)


def test_a_fix_with_the_default_status_is_a_place(tmp_path):
    bag = northward(tmp_path / "bag", {"/fix": lambda *where: gps(*where, status=-2)})
    assert_right(bag, DATUM)
    assert len(list(read_truth(bag, DATUM))) == 300


def test_a_boom_counts_from_the_antenna_even_if_tf_is_recorded_late(tmp_path):
    def antenna(*where):
        message = gps(*where)
        message.header.frame_id = "antenna"
        return message

    def links(time_s, north_m):
        level = out.make("geometry_msgs/msg/Quaternion", 0.0, 0.0, 0.0, 1.0)
        shifts = {"boom": (-6, 0, 0), "antenna": (1, 0.5, 0)} if north_m > 10 else {}
        transforms = [
            out.make(
                "geometry_msgs/msg/TransformStamped",
                *(out.header(time_s, "base_link"), child),
                out.make("geometry_msgs/msg/Transform", out.vector(shift_m), level),
            )
            for child, shift_m in shifts.items()
        ]
        return out.make(bags.TRANSFORMS, transforms)

    bag = northward(tmp_path / "bag", {"/fix": antenna, "/tf_static": links}, {"/tf_static": 100})
    assert_right(bag, DATUM, lever_m=(0.5, -7))


@pytest.mark.parametrize("topic", ["/odom", "/mag", "/gnss"])
@pytest.mark.parametrize("ahead_s", [2.0, -18.0, 37.0, 7200.0])
def test_a_topic_on_another_clock_is_named_and_the_advice_mends_it(tmp_path, topic, ahead_s):
    topics = {"/odom": odometry, "/mag": mag, "/gnss": gps}
    right = list(BagLog(northward(tmp_path / "right", topics, {"/gnss": 5})).events())
    make = topics[topic]
    topics[topic] = lambda time_s, north_m: make(time_s + ahead_s, north_m)
    bag = northward(tmp_path / "bag", topics, {"/gnss": 5})
    is_spared = topic == "/gnss" and abs(ahead_s) > 11
    is_named = (
        partial(pytest.warns, InputWarning) if is_spared else partial(pytest.raises, InputError)
    )
    with is_named(match=f"--clock-offset {topic}={ahead_s:.3f}"):
        assert not [event for event in BagLog(bag).events() if is_spared and type(event) is GnssFix]
    log = BagLog(bag, form=TableFormat(clock_offsets_s={topic: ahead_s}))
    assert repr(list(log.events())) == repr(right) and not log.understood.choices
    with is_named(match=f"{topic}={ahead_s:.3f}"):  # the sign mistaken
        list(BagLog(bag, form=TableFormat(clock_offsets_s={topic: -ahead_s})).events())


def test_a_truth_on_another_clock_is_named_too(tmp_path):
    bag = northward(tmp_path / "bag", {"/fix": lambda time_s, north_m: gps(time_s + 18, north_m)})
    with pytest.raises(InputError, match="/fix=18.000"):
        list(read_truth(bag, DATUM))


def test_a_topic_that_only_arrives_late_can_be_vouched_for(tmp_path):
    bag = northward(
        tmp_path / "bag", {"/slam": lambda time_s, north_m: pose(time_s - 3, north_m - 3)}
    )
    with pytest.raises(InputError, match="/slam=0 if its messages really arrive so late"):
        assert_right(bag)
    assert_right(bag, table=TableFormat(clock_offsets_s={"slam": 0}))
    with pytest.warns(InputWarning, match="no topic /salm"), pytest.raises(InputError):
        assert_right(bag, table=TableFormat(clock_offsets_s={"/salm": 0}))


def test_an_offset_that_could_be_a_delay_is_only_offered(tmp_path):
    log = BagLog(northward(tmp_path / "bag", {"/odom": lambda t, y_m: odometry(t - 0.7, y_m)}))
    list(log.events())
    assert [choice.split()[-1] for choice in log.understood.choices] == ["/odom=-0.700"]


def test_a_survey_with_no_stamps_goes_by_its_receive_times(tmp_path):
    assert_right(northward(tmp_path / "bag", {"/mag": lambda _, y_m: mag(0, y_m), "/pose": pose}))


def test_a_survey_whose_clock_jumps_back_is_refused(tmp_path):
    def looped(make):
        return lambda time_s, north_m: make(START_S + north_m % 30, north_m)

    with pytest.raises(InputError, match="jumps back"):
        assert_right(northward(tmp_path / "bag", {"/mag": looped(mag), "/pose": looped(pose)}))


def test_a_tables_flags_leave_a_bag_in_the_same_survey_alone(tmp_path):
    (tmp_path / "t.csv").write_text(f"time,lat,lon,alt,b\n{START_S},47,8,0,51\n")
    paths = [tmp_path / "t.csv", northward(tmp_path / "bag", {"/fix": gps})]
    survey = read_survey(paths, SurveyFormat(columns={"field_nt": "b"}, units="uT"))
    assert survey.field_nt[:2] == pytest.approx([51_000, 50_000])


def readings_nt(log):
    return [event.readings[0].field_nt for event in log.events() if isinstance(event, Readings)]


def test_the_scale_of_mavros_is_named_and_taken(tmp_path):
    topics = {"/mag": lambda *where: mag(*where, scale=1e10), "/odom": odometry}
    with pytest.raises(InputError, match=r"e\+05.*microgauss.*--field-units uG"):
        readings_nt(BagLog(bag := northward(tmp_path / "bag", topics)))
    assert readings_nt(BagLog(bag, form=TableFormat(field_units="uG")))[5] == pytest.approx(50_001)


def test_an_anomaly_keeps_its_sign_and_a_span_is_chosen(tmp_path):
    topics = {"/mag": lambda *where: mag(*where, level_nt=-30), "/odom": odometry}
    form = TableFormat(is_anomaly=True, span=("+19.9", "+40.1"))
    found_nt = readings_nt(BagLog(northward(tmp_path / "bag", topics), form=form))
    assert found_nt == pytest.approx(local.LEVEL_NT + np.linspace(-10, 10, 101))


def test_the_topics_that_go_unused_are_named(tmp_path):
    log = BagLog(northward(tmp_path / "bag", {"/odom": odometry, "/gps/fix": gps}))
    list(log.events())
    assert log.understood.unused == ["/gps/fix"]
