"""Simulated bags, and what the offline command and the truth say of them."""

import cmath
import csv

import numpy as np
from rosbags import interfaces as qos
from rosbags.rosbag2 import Reader, Writer

from qmag_nav.cli.main import main
from qmag_nav.pipeline.messages import stamp_s, yaw_rad
from qmag_nav.recordings.bags.reader import open_bag, typestore
from qmag_nav.recordings.bags.writer import write_bag
from qmag_nav.resources import shipped_file


def simulate(path, *flags):
    assert main(["simulate", "--out", str(path), *map(str, flags)]) == 0
    return path


def offline_track(bag, folder, *flags):
    """The rows of `qmag-nav localize`."""
    out = folder / "track.csv"
    words = ["localize", bag, "--map", shipped_file("maps/synthetic.tif"), "--out", out, *flags]
    assert main(list(map(str, words))) == 0
    with out.open() as file:
        return list(csv.DictReader(file))


def messages_of(bag, topic):
    with open_bag(bag) as opened:
        return [message.content for message in opened.messages([topic])]


def rewritten(bag, path, names):
    """A copy with only the topics in `names`, each under all the names listed for it."""
    with open_bag(bag) as source, write_bag(path) as copy:
        for topic, recorded_s, content in source.messages(names):
            for name in names[topic]:
                copy.write(name, recorded_s, content)
    return path


def as_best_effort(bag, path, topic):
    """A copy in which one topic was recorded from a best-effort publisher."""
    never = qos.QosTime(0, 0)
    offer = qos.Qos(
        *(qos.QosHistory.KEEP_LAST, 5, qos.QosReliability.BEST_EFFORT, qos.QosDurability.VOLATILE),
        *(never, never, qos.QosLiveliness.AUTOMATIC, never, False),
    )
    with Reader(bag) as source, Writer(path, version=8) as copy:
        copies = {
            one.id: copy.add_connection(
                one.topic,
                one.msgtype,
                typestore=typestore(),
                offered_qos_profiles=[offer] * (one.topic == topic),
            )
            for one in source.connections
        }
        for connection, time_ns, data in source.messages():
            copy.write(copies[connection.id], time_ns, data)
    return path


class Track:
    """Messages with poses, as arrays. Places are x + iy."""

    def __init__(self, messages):
        poses = [getattr(message.pose, "pose", message.pose) for message in messages]
        self.time_s = np.array([stamp_s(message.header.stamp) for message in messages])
        self.place_m = np.array([complex(pose.position.x, pose.position.y) for pose in poses])
        self.z_m = np.array([pose.position.z for pose in poses])
        self.yaw_rad = np.unwrap([yaw_rad(pose.orientation) for pose in poses])
        if hasattr(messages[0].pose, "covariance"):
            self.covariance = np.reshape([one.pose.covariance for one in messages], (-1, 6, 6))

    def place_at(self, time_s):
        return np.interp(time_s, self.time_s, self.place_m)

    def miss_m(self, truth):
        return self.place_m - truth.place_at(self.time_s)

    def nees(self, truth):
        """The squared miss in σs, whose mean is 2 if the covariance is exact."""
        miss_m = self.miss_m(truth)
        miss_m = np.stack([miss_m.real, miss_m.imag], axis=-1)[..., None]
        return np.sum(miss_m * np.linalg.solve(self.covariance[:, :2, :2], miss_m), axis=(1, 2))

    def yaw_miss_rad(self, truth):
        turn_rad = self.yaw_rad - np.interp(self.time_s, truth.time_s, truth.yaw_rad)
        return np.angle(np.exp(1j * turn_rad))

    def drift_m(self, truth, *, turned):
        """The last miss of an odometry that is given the true start; if `turned`, heading too."""
        turn = cmath.exp(1j * (truth.yaw_rad[0] - self.yaw_rad[0])) if turned else 1
        end_m = truth.place_m[0] + turn * (self.place_m[-1] - self.place_m[0])
        return abs(end_m - truth.place_at(self.time_s[-1]))


def rms(values):
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
