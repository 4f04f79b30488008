"""What the localizer says of itself on `/diagnostics`."""

import math
import time
from dataclasses import dataclass, field

from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.stamp_offsets import StampOffsets
from qmag_nav.ros.localizing._outputs import ReadingOutputs
from qmag_nav.ros.localizing._worker import Tracking, Worker
from qmag_nav.ros.nodes.health import Report, Tally
from qmag_nav.ros.settings.nodes import TransformSettings

_EDGE_CELLS = 5
_MOST_STALE, _STALE_NEWS_S = 5, 60.0
_ROLL_CALL_S = 5.0  # after the first reading, by when every sensor has been heard


@dataclass
class Diagnostics:
    """It runs on the inputs' thread, so it reads the worker's findings and never the tracker."""

    traffic: Tally
    worker: Worker
    outputs: ReadingOutputs
    mounts: Mounts
    transforms: TransformSettings
    use_vector: bool
    # The node keeps these up to date.
    map_path: str
    stamp_offsets: StampOffsets = field(default_factory=StampOffsets)
    first_reading_s: float = math.inf
    odometry_frames: tuple[str, str] = ("", "")

    def diagnose(self, report: Report) -> None:
        estimate, traffic = self.outputs.latest, self.traffic
        report.summary = str(estimate.status)
        report.values |= {
            "status": estimate.status,
            "protection_m": estimate.protection_m,
            "reading_rate_hz": traffic.rate("readings"),
            "odometry_rate_hz": traffic.rate("odom"),
            "gnss_rate_hz": traffic.rate("fixes"),
            "pose_rate_hz": traffic.rate("pose"),
            "bias_nt": estimate.bias_nt,
            "base_samples": traffic.totals["base_station"],
            "queued_inputs": len(self.worker.queue),
            "clock_resets": traffic.totals["resets"],
        }
        if traffic.is_silent("readings"):
            report.error("no readings on field_estimates or mag")
        if self.worker.tracking and traffic.is_silent("odom"):
            report.error("no odometry on odom")
        elif traffic.is_silent("motions") and not traffic.is_silent("odom"):
            report.error(
                "the velocities on odom have no attitude on imu at their times; give imu_topic, or "
                "set odometry.heading to rates or odometry.twist_frame to world"
            )
        elif traffic.is_silent("answers") and not traffic.is_silent("readings"):
            report.warn("readings wait, for a search or for odometry with stamps as late as theirs")
        for offset in [one for one in list(self.stamp_offsets.present.values()) if one.is_grave]:
            report.error(f"{offset}; set the clocks of their publishers alike")
        if self.outputs.is_withheld:
            report.error("so nothing is locked; if readings really come so late, raise reorder_s")
        if estimate.status is not Status.LOCKED and math.isfinite(estimate.protection_m):
            report.warn("not locked: the protection level exceeds tracker.alert_limit_m")
        elif estimate.status is not Status.LOCKED:
            reasons = " ".join(self.worker.reasons)
            report.warn(f"not locked: {estimate.status}" + f" ({reasons})" * bool(reasons))
        self._diagnose_map(estimate, report)
        if self.worker.base_station_is_silent:
            report.warn("the base station is silent")
        if time.monotonic() - self.first_reading_s > _ROLL_CALL_S:
            wants_vector = self.use_vector and self.outputs.poses.field_map.vector_nt is not None
            unoriented = self.mounts.unoriented() if wants_vector else []
            for warning in (*self.mounts.unmatched(), *unoriented):
                report.warn(warning)
        if self.worker.tracking:
            self._diagnose_tracking(self.worker.tracking, report)

    def _diagnose_map(self, estimate: Estimate, report: Report) -> None:
        poses = self.outputs.poses
        edge_m, field_map = poses.distance_to_edge_m(estimate), poses.field_map
        report.values |= {"map_file": self.map_path, "distance_to_edge_m": edge_m}
        if estimate.status is Status.LOCKED and edge_m < _EDGE_CELLS * field_map.grid.cell_size_m:
            report.warn(f"{edge_m:.0f} m from the edge of the map")
        stale = self.worker.stale
        places = [one.words(is_local=field_map.grid.is_local) for one in stale[-_MOST_STALE:]]
        report.values |= {"stale_count": len(stale), "stale_places": " | ".join(places) or "none"}
        if stale and estimate.time_s - stale[-1].end_s < _STALE_NEWS_S:
            report.warn(f"the map may be stale: the readings disagree for {places[-1]}")

    def _diagnose_tracking(self, tracking: Tracking, report: Report) -> None:
        gnss, transforms = tracking.best_pose.gnss, self.transforms
        report.values |= {"gnss": gnss or "none", **self.worker.inferred}
        report.values["suspects"] = ", ".join(self.worker.suspects) or "none"
        if tracking.best_pose.is_alarmed:
            report.error(
                "GNSS alarm: the fixes contradict the field and the odometry, or the operator "
                "distrusts them, and are not used"
            )
        elif "odometry" in self.worker.suspects:
            report.warn("the odometry is under suspicion")
        if faulty := ", ".join(self.worker.faulty_sensors):
            report.warn(f"sensors that disagree with the others are left out: {faulty}")
        report.values["faulty_sensors"] = faulty or "none"
        for problem in tracking.unsaved:
            report.warn(problem)
        if tracking.learnt:
            report.values |= tracking.learnt.values
        if transforms.publish_tf and not transforms.publish_odom_tf:
            for mismatch in self.outputs.poses.frames.mismatches(*self.odometry_frames):
                report.error(mismatch)
            if tracking.reader.is_summed:
                report.error("the odometry has only a twist, so publish_tf needs publish_odom_tf")
