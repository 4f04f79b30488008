"""The autopilot node: odometry and fixes from a MAVLink link, and locked positions back to it."""

import time
from dataclasses import replace

from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import Bool

from qmag_nav.autopilot.decoding import EARLIEST_UTC_S
from qmag_nav.autopilot.link import Link
from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.autopilot.telemetry import Fix, Motion
from qmag_nav.pipeline.messages import gnss_fix
from qmag_nav.ros.messages.ramsey import to_stamp
from qmag_nav.ros.nodes.base import QmagNode, run
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.settings.nodes import FrameSettings

_POLL_S, _DEPTH, _DAY_S = 0.02, 1000, 86_400


class AutopilotNode(QmagNode):
    def __init__(self) -> None:
        super().__init__("autopilot")
        self._frames = self.parameters.load(FrameSettings)
        self._settings = settings = self.parameters.load(AutopilotSettings)
        self._link, self._outcome = Link(settings), ""
        if settings.odometry != "none":
            self._odometry = self.create_publisher(Odometry, "odom", _DEPTH)
        if settings.gnss:
            self._gnss = self.create_publisher(NavSatFix, "gnss", _DEPTH)
        self.listen(NavSatFix, "fix", self._on_fix, 1)
        self.listen(NavSatFix, "gnss", self._on_gnss, 10)
        self.listen(Bool, "gnss_alarm", self._on_alarm, 1, is_latched=True)
        self.create_timer(_POLL_S, self._poll, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def _clocks_s(self) -> tuple[float, float]:
        """The link's time, which setting the date does not step, and ROS's lead on it."""
        ros_s = self.now_s()
        link_s = ros_s if self.uses_sim_time else time.monotonic()
        return link_s, ros_s - link_s

    def _poll(self) -> None:
        now_s, lead_s = self._clocks_s()
        for sample in self._link.poll(now_s):
            if isinstance(sample, Motion):
                self._publish_motion(sample, sample.time_s + lead_s)
            else:
                self._publish_fix(sample, sample.time_s + lead_s)

    def _publish_motion(self, motion: Motion, time_s: float) -> None:
        message = Odometry(child_frame_id=self._frames.base_frame)
        message.header.stamp, message.header.frame_id = to_stamp(time_s), self._frames.odom_frame
        turn, linear = message.pose.pose.orientation, message.twist.twist.linear
        turn.w, turn.x, turn.y, turn.z = motion.turn
        linear.x, linear.y, linear.z = motion.velocity_mps
        message.pose.pose.position.z = motion.altitude_m
        self._odometry.publish(message)

    def _publish_fix(self, fix: Fix, time_s: float) -> None:
        message = NavSatFix(latitude=fix.latitude, longitude=fix.longitude, altitude=fix.altitude_m)
        message.header.stamp, message.header.frame_id = to_stamp(time_s), self._frames.base_frame
        message.status.status = NavSatStatus.STATUS_FIX
        message.position_covariance[::4] = fix.sigma_m**2
        message.position_covariance_type = message.COVARIANCE_TYPE_APPROXIMATED * (fix.sigma_m > 0)
        self._gnss.publish(message)

    def _on_gnss(self, message: NavSatFix) -> None:
        if gnss_fix(message):
            self._link.gnss_s = self._clocks_s()[0]

    def _on_alarm(self, message: Bool) -> None:
        self._link.gnss_alarm = message.data

    def _on_fix(self, message: NavSatFix) -> None:
        now_s, lead_s = self._clocks_s()
        if len(self.get_publishers_info_by_topic(self.resolve_topic_name("fix"))) > 1:
            self._outcome = "fix has two publishers, and one may be a simulation"
            self.refuse(self._outcome)
        elif place := gnss_fix(message):
            self._outcome = self._link.offer(replace(place, time_s=place.time_s - lead_s), now_s)
            self.traffic.add(self._outcome)
            if self._outcome == "stale":
                self.faults.add("positions not within autopilot.max_age_s")

    def diagnose(self, report: Report) -> None:
        link, traffic = self._link, self.traffic
        if not (telemetry := link.telemetry) or not telemetry.fresh("ATTITUDE"):
            report.error(link.problem)
            return
        report.summary = f"linked to {'PX4' if telemetry.is_px4 else 'ArduPilot'}"
        report.values["position"] = "not locked" if traffic.is_silent("fix") else self._outcome
        report.values |= {"positions_sent": traffic.totals["sent"], "gap_m": link.sender.gap_m}
        if telemetry.problem:
            report.error(f"no odometry: {telemetry.problem}")
        if link.sender.problem and self._clocks_s()[0] - link.sender.sent_s < 10:
            report.error(link.sender.problem)
        utc_s = getattr(telemetry.fresh("SYSTEM_TIME"), "time_unix_usec", 0) / 1e6
        if utc_s > EARLIEST_UTC_S and abs(utc_s - self.now_s()) > _DAY_S:
            date = time.strftime("%Y-%m-%d", time.gmtime(utc_s))
            report.warn(f"the autopilot's date is not ROS's; set the clock, or give date:={date}")

    def close(self) -> None:
        self._link.close()


def main() -> int:
    return run(AutopilotNode, "autopilot")
