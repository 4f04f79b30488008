"""As in docs/indoors.md: a first drive's bag, `map slam`, and `map` to `odom` from the node."""

import numpy as np
import pytest
from buildings import drive_through, laps, steel
from nav_msgs.msg import Odometry
from recordings.journeys import column, read_rows
from sensor_msgs.msg import MagneticField

from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as out

START_S = 1.7e9
FIELD = steel(laps(1, 8, 5), 1)


def messages(drive):
    for k, time_s in enumerate(START_S + drive.time_s):
        pose = OdometrySample(
            time_s, drive.place_m[k].real, drive.place_m[k].imag, 0, drive.yaw_rad[k]
        )
        yield "/odom", time_s, out.odometry(pose)
        yield "/imu/mag", time_s, out.magnetic_field(time_s, drive.vector_nt[k])


def test_the_node_takes_a_map_made_from_one_drive(ros, ros2_launch, cli, tmp_path):
    tf2 = pytest.importorskip("tf2_msgs.msg", reason="tf2_msgs is absent; source a full Jazzy")
    first, first_truth = drive_through(laps(2, 8, 5), 1, field=FIELD, rate_hz=5)
    with out.write_bag(tmp_path / "first") as bag:
        for message in messages(first):
            bag.write(*message)
    outputs = "--out", tmp_path / "hall.tif", "--track", tmp_path / "track.csv"
    assert cli("map", "slam", tmp_path / "first", "--cell-m", 0.25, *outputs).code == 0

    transforms, statuses = (
        ros.collect(tf2.TFMessage, "/tf"),
        ros.collect(MatchStatus, "match_status"),
    )
    given = {"map": tmp_path / "hall.tif", "mag_topic": "/imu/mag", "odom_topic": "/odom"}
    ros.launch("localize.launch.py", driver="none", publish_tf="true", **given)
    kinds = {"/odom": Odometry, "/imu/mag": MagneticField}
    publishers = {topic: ros.publisher(kind, topic) for topic, kind in kinds.items()}
    later, truth = drive_through(laps(1, 8, 5)[::-1], 2, field=FIELD, rate_hz=5, drift=1)
    for number, (topic, _, message) in enumerate(messages(later)):
        publishers[topic].publish(
            bytes(bags.typestore().serialize_cdr(message, message.__msgtype__))
        )
        ros.wait_until(lambda sent=number // 2: len(statuses) > sent - 10, "the node to keep up")
    end_s = START_S + later.time_s[-1]
    ros.wait_until(
        lambda: transforms and stamp_s(transforms[-1].transforms[0].header.stamp) > end_s
    )

    [link] = transforms[-1].transforms
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    shift, turn = link.transform.translation, np.exp(1j * yaw_rad(link.transform.rotation))
    track = read_rows(tmp_path / "track.csv")
    mapped_m = column(track, "x_m") + 1j * column(track, "y_m")
    expected_m = mapped_m[np.abs(first_truth - truth[-1]).argmin()]
    assert abs(complex(shift.x, shift.y) + turn * later.place_m[-1] - expected_m) < 0.5
