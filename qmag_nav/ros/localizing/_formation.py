"""What the localizer hears from other vehicles: from its followers, or from its leader."""

from collections.abc import Callable
from functools import partial
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from sensor_msgs.msg import MagneticField

from qmag_nav.errors import InputError
from qmag_nav.localization.estimate import Status
from qmag_nav.msg import FieldEstimateArray, Integrity, MatchStatus
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.events import FollowerReadings
from qmag_nav.pipeline.formation.messages import SharedPoses, relative_link, transform_links
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE, SHARED, name_of
from qmag_nav.pipeline.stages import Pipeline
from qmag_nav.ros.localizing._outputs import DEPTH, ReadingOutputs, tf_message_class
from qmag_nav.ros.messages.poses import PoseMessages
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.nodes.health import Report


class FormationInputs:
    """They go to `put` past the timeline, since no other vehicle's stamps may move the clock."""

    def __init__(
        self,
        node: QmagNode,
        pipeline: Pipeline,
        poses: PoseMessages,
        outputs: ReadingOutputs,
        put: Callable[[Any], Any],
    ) -> None:
        self._node, self._outputs, self._put = node, outputs, put
        self._shared = SharedPoses(partial(poses.guess, default_sigma_m=1.0))
        kinds = MatchStatus, Integrity, PoseWithCovarianceStamped
        for topic, kind in zip(SharedPoses.TOPICS, kinds, strict=True):
            node.listen(kind, SHARED + topic, partial(self._on_shared, topic), DEPTH)
        own_topic = node.resolve_topic_name(f"{SHARED}pose")
        for space in pipeline.formation.settings.followers:
            if node.resolve_topic_name(f"{space}/{SHARED}pose") == own_topic:
                raise InputError(f"{space} is the leader itself; drop it from formation.followers.")
            on_readings = partial(self._on_readings, name := name_of(space))
            node.listen(FieldEstimateArray, f"{space}/field_estimates", on_readings, DEPTH)
            node.listen(MagneticField, f"{space}/mag", on_readings, DEPTH, is_plain=True)
            on_pose, topic = partial(self._on_relative_pose, name), f"{space}/{RELATIVE_POSE}"
            node.listen(PoseWithCovarianceStamped, topic, on_pose, DEPTH, is_plain=True)
        if outputs.followers and (kind := tf_message_class()):
            node.listen(kind, "/tf", self._on_transforms, DEPTH, is_plain=True)
            on_fixed = partial(self._on_transforms, is_fixed=True)
            node.listen(kind, "/tf_static", on_fixed, 100, is_latched=True)

    def _on_readings(self, name: str, message: Any) -> None:
        if isinstance(message, FieldEstimateArray):
            readings = messages.field_estimate_readings(message)
        else:
            readings = [messages.magnetic_field_reading(message)]
        self._node.traffic.add(f"readings of {name}")
        self._put(FollowerReadings(self._kept_s(message), readings, name))

    def _on_relative_pose(self, name: str, message: Any) -> None:
        self._put(relative_link(name, message))

    def _on_transforms(self, message: Any, *, is_fixed: bool = False) -> None:
        for link in transform_links(message, is_fixed=is_fixed):
            self._put(link)

    def _on_shared(self, topic: str, message: Any) -> None:
        if estimate := self._shared.add(topic, message):
            self._kept_s(message)
            self._put(estimate)

    def _kept_s(self, message: Any) -> float:
        time_s = messages.stamp_s(message.header.stamp)
        self._outputs.stamps.keep(time_s, message.header.stamp)
        return time_s

    def diagnose(self, report: Report, pipeline: Pipeline) -> None:
        is_locked = self._outputs.latest.status is Status.LOCKED
        for name, outputs in self._outputs.followers.items():
            readings = f"readings of {name}"
            report.values[f"{name}.status"] = outputs.status
            report.values[f"{name}.reading_rate_hz"] = self._node.traffic.rate(readings)
            if self._node.traffic.is_silent(readings):
                report.warn(f"the link to {name} is silent")
            elif is_locked and outputs.status is not Status.LOCKED:
                report.warn(f"{name} is not locked, though its leader is")
        if pipeline.handover and (state := pipeline.handover.state) != "none":
            report.values["shared_pose"] = state
            if state == "lost":
                report.warn("no locked pose comes from the leader; going on alone")
