"""Which satellite fixes reach the tracker."""

import numpy as np
import pytest
from recordings.journeys import START_S, journey, read_rows, small_map

from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.localization.inputs import GnssFix
from qmag_nav.pipeline.stages import Pipeline
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out

WORLD = journey().world
TIMES_S = (START_S + np.arange(4.0)).tolist()


@pytest.fixture
def fixes_used(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_geotiff(small_map(), "map.tif")
    items, add = [], Pipeline.add
    monkeypatch.setattr(Pipeline, "add", lambda *call: (items.append(call[1]), add(*call)))

    def run(log, words):
        outcome = cli("localize", log, "--map", "map.tif", "--out", "t.csv", *words.split())
        assert outcome.code == 0, outcome.err
        return [item for item in items if isinstance(item, GnssFix)]

    return run


@pytest.mark.parametrize(
    ("topic", "words", "count"),
    [
        ("/qmag/gnss", "", 3),
        ("/gnss", "--no-gnss", 0),
        ("/gnss", "--truth bag", 0),
        ("/gnss", "--truth bag/bag.mcap", 0),
        ("/gnss", "--truth-topic gnss --gnss", 3),
        ("/ground_truth/gnss", "", 0),
        ("/gps/fix", "", 0),
        ("/gps/fix", "--gnss-topic gps/fix", 3),
    ],
)
def test_in_a_bag(fixes_used, topic, words, count):
    with out.write_bag("bag") as bag:
        for time_s in TIMES_S:
            status = out.make("sensor_msgs/msg/NavSatStatus", -(time_s == TIMES_S[2]), 1)
            place = *WORLD.pose(time_s)[:2], 0.0, 9 * np.eye(3).ravel(), 2
            bag.write("/odom", time_s, out.odometry(WORLD.odometry(time_s)))
            bag.write(
                "/qmag/mag", time_s, out.magnetic_field(time_s, (WORLD.field_nt(time_s), 0, 0))
            )
            bag.write(
                topic, time_s, out.make(bags.NAV_SAT_FIX, out.header(time_s, ""), status, *place)
            )
    fixes = fixes_used("bag", words)
    assert [fix.sigma_m for fix in fixes] == [3] * count


@pytest.mark.parametrize(
    ("headings", "words", "count"),
    [
        ("gnss_latitude,gnss_longitude", "", 3),
        ("gnss_latitude,gnss_longitude", "--truth log.csv", 0),
        ("gnss_latitude,gnss_longitude", "--column gnss_latitude=none,gnss_longitude=none", 0),
        ("latitude,longitude", "", 0),
        ("gps_lat,gps_lon", "--truth log.csv", 0),
        ("a,b", "--column gnss_latitude=a,gnss_longitude=b", 3),
    ],
)
def test_in_a_table(fixes_used, tmp_path, headings, words, count):
    cells = ["{},{},2".format(*WORLD.pose(t)) if t != TIMES_S[2] else ",," for t in TIMES_S]
    rows = [f"{t},{WORLD.field_nt(t)},50,0,{fix}" for t, fix in zip(TIMES_S, cells, strict=True)]
    (tmp_path / "log.csv").write_text("\n".join([f"time,mag,ve,vn,{headings},gnss_sigma_m", *rows]))
    expected = [GnssFix(t, *WORLD.pose(t)[:2], 2) for t in TIMES_S if t != TIMES_S[2]]
    assert fixes_used("log.csv", words) == expected[:count]


def test_a_spoofed_fix_raises_an_alarm_in_the_summary_the_track_and_the_report(cli, tmp_path):
    write_geotiff(small_map(), tmp_path / "map.tif")
    rows = ["time,mag,odom_x,odom_y,gnss_latitude,gnss_longitude,gnss_sigma_m"]
    for second in range(40):
        latitude, longitude = WORLD.pose(time_s := START_S + second)[:2]
        odometry, spoofed = WORLD.odometry(time_s), latitude + 0.005 * (second >= 20)
        place = f"{odometry.x_m},{odometry.y_m},{spoofed},{longitude}"
        rows.append(f"{time_s},{WORLD.field_nt(time_s)},{place},2")
    (log := tmp_path / "log.csv").write_text("\n".join(rows))
    outputs = "--out", tmp_path / "t.csv", "--report", tmp_path / "r.html"
    outcome = cli("localize", log, "--map", tmp_path / "map.tif", *outputs)
    track = read_rows(tmp_path / "t.csv")
    assert [(row["status"], row["gnss"]) for row in (track[10], track[-1])] == [
        ("locked", "used"),
        ("locked", "refused"),
    ]
    for text in (outcome.err, outcome.out, (tmp_path / "r.html").read_text()):
        assert "GNSS alarm" in text and "the odometry after 2" in text


def test_a_trusted_start_locks_at_once_and_a_short_log_says_why_it_does_not(cli, tmp_path):
    write_geotiff(small_map(), tmp_path / "map.tif")
    rows = (
        f"{t},{WORLD.field_nt(t)},{WORLD.odometry(t).x_m},{WORLD.odometry(t).y_m}" for t in TIMES_S
    )
    (log := tmp_path / "log.csv").write_text("\n".join(["time,mag,odom_x,odom_y", *rows]))
    words = "localize", log, "--map", tmp_path / "map.tif", "--out", tmp_path / "t.csv"
    outcome = cli(*words)
    assert "Too little travel" in outcome.err and "Too little travel" in outcome.out
    start = "{},{}".format(*WORLD.pose(START_S))
    assert not cli(*words, "--start", start, "--start-sigma-m", 3, "--start-trusted").err
    assert read_rows(tmp_path / "t.csv")[0]["status"] == "locked"
    assert "--start" in cli(*words, "--start-trusted").err
