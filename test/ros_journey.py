"""A simulated journey as messages, for a localizer that is fed by hand."""

import functools
import math

import numpy as np
from geometry_msgs.msg import Point, PoseWithCovarianceStamped, Vector3
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField, NavSatFix
from std_msgs.msg import Header

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import MapFrame, displace
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.resources import shipped_file
from qmag_nav.ros.messages.poses import yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1_750_000_000.0


class Journey:
    """Times are seconds into the journey, which begins at `start_s` on the clock."""

    def __init__(self, start_s=START_S, **simulation):
        self.start_s = start_s
        self.field_map = open_map(shipped_file("maps/synthetic.tif"))
        self.world = World(self.field_map, SimulationSettings(**simulation), start_s)
        self.plane = MapFrame(*self.field_map.grid.centre)

    def place(self, time_s=0.0):
        return list(self.world.pose(self.start_s + time_s)[:2])

    def odometry(self, time_s):
        sample = self.world.odometry(self.start_s + time_s)
        message = Odometry(header=Header(stamp=to_stamp(sample.time_s), frame_id="odom"))
        message.pose.pose.position = Point(x=float(sample.x_m), y=float(sample.y_m))
        message.pose.pose.orientation = yaw_quaternion(sample.yaw_rad)
        return message

    def mag(self, time_s, added_nt=0.0, frame="mag"):
        field_nt = float(self.world.field_nt(self.start_s + time_s)) + added_nt
        return MagneticField(
            header=Header(stamp=to_stamp(self.start_s + time_s), frame_id=frame),
            magnetic_field=Vector3(x=0.6e-9 * field_nt, z=-0.8e-9 * field_nt),
        )

    def gnss(self, time_s, east_m=0.0):
        latitude, longitude = map(float, displace(*self.place(time_s), east_m, 0.0))
        message = NavSatFix(latitude=latitude, longitude=longitude)
        message.header.stamp, message.status.status = to_stamp(self.start_s + time_s), 0
        message.position_covariance[::4] = 9.0
        return message

    def time_of(self, message):
        return stamp_s(message.header.stamp) - self.start_s

    def error_m(self, pose, plane=None):
        """From a pose message to the truth."""
        x, y = (plane or self.plane).to_map(*self.place(self.time_of(pose)))
        position = pose.pose.pose.position
        return abs(complex(position.x - x, position.y - y))


class Feeder:
    """Starts a localizer, and sends it a journey."""

    def __init__(self, ros, journey, parameters=None, *, namespace="qmag", qos=10_000):
        self.ros, self.journey = ros, journey
        self.statuses = ros.collect(MatchStatus, f"/{namespace}/match_status")
        self.poses = ros.collect(PoseWithCovarianceStamped, f"/{namespace}/pose")
        self.best = ros.collect(PoseWithCovarianceStamped, f"/{namespace}/best_pose")
        self.process = ros.start_one("localizer", parameters, namespace=namespace)
        self.odometry = ros.publisher(Odometry, f"/{namespace}/odom", qos)
        self.mag = ros.publisher(MagneticField, f"/{namespace}/mag", qos)
        ros.wait_for_report(f"/{namespace}/localizer", "no readings")

    @functools.cached_property
    def gnss(self):
        return self.ros.publisher(NavSatFix, self.mag.topic_name.replace("/mag", "/gnss"))

    def send(self, times_s, *, gnss_east_m=None, readings=True):
        """With `gnss_east_m`, satellite fixes too, which are wrong by that much."""
        for time_s in times_s:
            if gnss_east_m is not None:
                self.gnss.publish(self.journey.gnss(time_s, gnss_east_m))
            self.odometry.publish(self.journey.odometry(time_s))
            if readings:
                self.mag.publish(self.journey.mag(time_s))

    def wait_for(self, time_s, messages=None):
        messages = self.poses if messages is None else messages
        self.ros.wait_until(
            lambda: messages and abs(self.journey.time_of(messages[-1]) - time_s) < 1e-3,
            f"the answer for {time_s} s",
        )
        return messages[-1]

    def is_on_track(self, plane=None, poses=None):
        poses = list(self.poses if poses is None else poses)
        errors_m = [self.journey.error_m(pose, plane) for pose in poses]
        sigmas_m = [math.sqrt(p.pose.covariance[0] + p.pose.covariance[7]) for p in poses]
        return errors_m[-1] < 100 and max(np.divide(errors_m, sigmas_m)) < 4
