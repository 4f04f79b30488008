"""The simulated platform: drifting odometry, and the truth, which no estimating node reads."""

import posixpath
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import MagneticField
from std_msgs.msg import Float64, Header

from qmag_nav.arrays import Array
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE
from qmag_nav.pipeline.messages import NT_PER_TESLA, stamp_s
from qmag_nav.ros.messages.poses import PoseMessages, yaw_quaternion
from qmag_nav.ros.messages.ramsey import to_stamp, to_vector
from qmag_nav.ros.nodes.base import LATCHED, QmagNode, run
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.nodes.simulated_world import START_TOPIC, Journey, Scene
from qmag_nav.ros.settings.nodes import FrameSettings, SimulatorSettings
from qmag_nav.simulation.settings import FORMATION, STATIONS
from qmag_nav.simulation.world import World

_TRUTH_S = 0.1
_BASE_STATION_S = 1.0
_BASE_LEVEL_NT = 50_000.0


class SimulatorNode(QmagNode):
    def __init__(self) -> None:
        super().__init__("simulator")
        settings = self.parameters.load(SimulatorSettings)
        self._frames = self.parameters.load(FrameSettings)
        self._scene = Scene(self.parameters)
        self._poses = PoseMessages(self._scene.field_map, self._scene.place.datum, self._frames)
        self._min_subscribers = settings.odometry_subscribers
        self._given_start_s = settings.start_time_s
        self._journey: Journey | None = None
        self._start = self.create_publisher(Time, START_TOPIC, LATCHED)
        followers = STATIONS if self._scene.settings.scenario == FORMATION else {}
        self._odometry = self._for_each(["", *followers], Odometry, "odom")
        self._truth = self._for_each(["", *followers], PoseStamped, "ground_truth")
        self._relative = self._for_each(followers, PoseWithCovarianceStamped, RELATIVE_POSE)
        self._every(1 / settings.odometry_rate_hz, self._publish_odometry)
        self._every(_TRUTH_S, self._publish_truth)
        if self._scene.settings.interference_nt:
            if not self._scene.settings.has_head:  # which stands in for the fluxgate
                self._vector = self.create_publisher(MagneticField, "mag_vector", 200)
            self._current = self.create_publisher(Float64, "compensation/motor_current_a", 200)
            self._every(1 / settings.odometry_rate_hz, self._publish_vector)
        if settings.simulate_base_station:
            self._base_station = self.create_publisher(MagneticField, "base_station", 200)
            self._every(_BASE_STATION_S, self._publish_base_station)

    def _for_each(self, vehicles: Iterable[str], kind: type, topic: str) -> dict[str, Any]:
        return {
            one: self.create_publisher(kind, posixpath.join(one, topic), 200) for one in vehicles
        }

    def _every(self, period_s: float, publish: Callable[[Journey, float], None]) -> None:
        def on_timer() -> None:
            now_s = self.now_s()
            if self._journey and now_s >= self._journey.start_s:
                publish(self._journey, now_s)

        self.create_timer(period_s, on_timer)

    def tick(self) -> None:
        """Begin once there is a clock, and again if it jumps back past the start."""
        now_s = self.now_s()
        if (
            not self._journey
            and self._odometry[""].get_subscription_count() < self._min_subscribers
        ):
            return  # a track depends a little on where its odometry begins
        if now_s and (self._journey is None or now_s < self._journey.start_s):
            start = to_stamp(self._given_start_s if self._given_start_s <= now_s else now_s)
            self._start.publish(start)
            self._journey = Journey(self._scene, stamp_s(start))

    def _publish_odometry(self, journey: Journey, now_s: float) -> None:
        for world in (journey.world, *journey.followers.values()):
            if (publisher := self._odometry[world.name]).get_subscription_count() or not world.name:
                publisher.publish(self._odometry_of(world, now_s, journey.shift_s))
        self.traffic.add("odom")

    def _odometry_of(self, world: World, now_s: float, shift_s: float) -> Odometry:
        here = world.odometry(now_s + shift_s)
        velocity, *variances = world.odometry_report(here.time_s)
        message = Odometry(
            header=Header(stamp=to_stamp(now_s), frame_id=self._frames.odom_frame),
            child_frame_id=self._frames.base_frame,
        )
        pose, twist = message.pose, message.twist
        pose.pose.position = Point(x=float(here.x_m), y=float(here.y_m), z=float(here.z_m))
        pose.pose.orientation = yaw_quaternion(here.yaw_rad)
        twist.twist.linear.x, twist.twist.linear.y, twist.twist.angular.z = velocity
        pose.covariance[::7], twist.covariance[::7] = variances
        return message

    def _publish_vector(self, journey: Journey, now_s: float) -> None:
        assert journey.vehicle is not None
        on_board = journey.vehicle.sample(np.array([now_s + journey.shift_s]))
        self._current.publish(Float64(data=float(on_board.motor_current_a[0])))
        if not self._scene.settings.has_head:
            self._vector.publish(_field(now_s, self._frames.base_frame, on_board.vector_nt[0]))

    def _publish_base_station(self, journey: Journey, now_s: float) -> None:
        field_nt = _BASE_LEVEL_NT + journey.world.variation_nt(now_s + journey.shift_s)
        self._base_station.publish(_field(now_s, "base_station", np.array([0, 0, field_nt])))

    def _publish_truth(self, journey: Journey, now_s: float) -> None:
        header = self._poses.header(to_stamp(now_s))
        for world in (journey.world, *journey.followers.values()):
            pose = self._poses.place(*world.pose(now_s + journey.shift_s))
            self._truth[world.name].publish(PoseStamped(header=header, pose=pose))
            if world.name and (link := world.relative_pose(now_s + journey.shift_s)):
                message = PoseWithCovarianceStamped()
                message.header = Header(stamp=header.stamp, frame_id=self._frames.base_frame)
                message.pose.pose.position = Point(x=link.shift_m[0], y=link.shift_m[1])
                message.pose.covariance[::7] = [link.sigma_m**2] * 3 + [link.yaw_sigma_rad**2] * 3
                self._relative[world.name].publish(message)

    def diagnose(self, report: Report) -> None:
        report.summary = f"simulating the {self._scene.settings.scenario}"
        report.values["odometry_rate_hz"] = self.traffic.rate("odom")


def _field(time_s: float, frame: str, vector_nt: Array) -> MagneticField:
    header = Header(stamp=to_stamp(time_s), frame_id=frame)
    return MagneticField(header=header, magnetic_field=to_vector(vector_nt / NT_PER_TESLA))


def main() -> int:
    return run(SimulatorNode, "simulator")
