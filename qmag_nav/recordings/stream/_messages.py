"""A bag's messages as samples, by the conversions that the nodes use."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.geo.rotations import LEVEL
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.events import (
    BaseSample,
    ExtraSample,
    FollowerReadings,
    Link,
    Readings,
    VectorSample,
)
from qmag_nav.pipeline.formation.messages import SharedPoses, relative_link, transform_links
from qmag_nav.pipeline.formation.settings import name_of
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.reader import Bag, Message
from qmag_nav.recordings.stream._followers import namespace_of
from qmag_nav.recordings.stream._raw_results import Estimation
from qmag_nav.recordings.stream.samples import Attitude, Pose, Sample, Wanted
from qmag_nav.recordings.stream.source import Stream


class PlanarPose(Pose):
    """Its three numbers are still x, y and z, since many are converted faster than one."""


class Converter:
    """`roles` gives the topics for each role, as `choose_topics` does."""

    def __init__(
        self, stream: Stream, bag: Bag, wanted: Wanted, roles: dict[str, list[str]]
    ) -> None:
        self._stream, self._types, self._wanted, self._roles = stream, bag.types, wanted, roles
        choices = stream.choices
        self.mounts = Mounts(choices.offsets_m, choices.base_frame)
        self._odometry = OdometryReader(self._odometry_settings(), self.mounts, stream.counts)
        self._poses = OdometryReader(choices.odometry)
        self._are_poses_tilted = "tilt" not in roles
        self._raw = {
            topic: Estimation(choices.make_estimator, stream)
            for topic in (*roles.get("field", ()), *roles.get("followers", ()))
            if bag.types[topic] == bags.RAMSEY_RESULT
        }
        by_role: dict[str, Callable[[Message], Sequence[Sample | None]]] = {
            "vector": self._vector,
            "field": self._field,
            "odometry": self._motion,
            "attitude": self._motion,
            "tilt": self._tilt,
            "places": self._place,
            "GNSS": lambda message: [self.mounts.fix(message.content)],
            "base station": self._base,
            "start": lambda message: (
                [choices.read_guess(message.content)] if choices.read_guess else []
            ),
            "mounts": self._mount,
            "regressors": self._extra,
            "followers": self._follower,
            "relative poses": self._links,
            "shared poses": self._shared_pose,
        }
        self._shared = choices.read_guess and SharedPoses(choices.read_guess)
        self._converters: dict[str, list[Callable[[Message], Sequence[Sample | None]]]] = {}
        for role, topics in roles.items():
            for topic in topics:
                self._converters.setdefault(topic, []).append(by_role[role])
        for message in (
            bag.messages(roles["mounts"]) if "mounts" in roles else ()
        ):  # it may be recorded late
            self._mount(message)
        fixes = [one for one in roles.get("places", ()) if bag.types[one] == bags.NAV_SAT_FIX]
        first = next(bag.messages(fixes), None) if fixes else None
        self._antenna = first.content.header.frame_id if first else ""

    def samples(self, message: Message) -> list[Sample]:
        try:
            converters = self._converters.get(message.topic, ())
            return [one for convert in converters for one in convert(message) if one is not None]
        except InputError as error:
            if message.topic in self._raw and not self._raw[message.topic].has_estimated:
                raise InputError(
                    f"{self._stream.name}, {message.topic}: {error} --config takes the settings "
                    "that the bag was recorded with."
                ) from error
            self._stream.counts[f"malformed messages on {message.topic}"] += 1
            return []

    def _field(self, message: Message) -> list[Readings]:
        groups = self._groups(message, self.mounts.reading)
        for group in groups:
            group.readings[:] = (self.mounts.placed(one, self._antenna) for one in group.readings)
        return groups

    def _follower(self, message: Message) -> list[FollowerReadings]:
        name = name_of(namespace_of(message.topic))
        groups = self._groups(message, messages.magnetic_field_reading)
        return [FollowerReadings(one.time_s, one.readings, name) for one in groups]

    def _links(self, message: Message) -> list[Link]:
        if self._types[message.topic] == bags.TRANSFORMS:
            return transform_links(message.content)
        return [relative_link(name_of(namespace_of(message.topic)), message.content)]

    def _shared_pose(self, message: Message) -> list[Sample | None]:
        return [self._shared.add(name_of(message.topic), message.content)] if self._shared else []

    def _groups(self, message: Message, read: Callable[[Any], FieldReading]) -> list[Readings]:
        content, time_s = message.content, _stamp_s(message)
        if message.topic in self._raw:
            groups = self._raw[message.topic].add(message)
        elif self._types[message.topic] == bags.FIELD_ESTIMATES:
            groups = [Readings(time_s, messages.field_estimate_readings(content))]
        else:
            reading = read(content)
            if self._stream.choices.form.is_anomaly:  # a size has lost its sign
                sign = np.nansum(messages.vector_nt(content))
                reading = dataclasses.replace(
                    reading, field_nt=math.copysign(reading.field_nt, sign)
                )
            groups = [Readings(time_s, [reading])]
        return groups

    def _motion(self, message: Message) -> list[Sample]:
        samples = [state.sample for state in self._odometry.states(message.content)]
        angles = (Attitude(one.time_s, one.roll_rad, one.pitch_rad, one.yaw_rad) for one in samples)
        return [*samples, *(angles if self._wanted.attitude else ())]

    def _odometry_settings(self) -> OdometrySettings | None:
        """A twist with no attitude beside it has only its own rates of turn."""
        settings, [topic] = self._stream.choices.odometry, self._roles.get("odometry", [""])
        if self._types.get(topic) not in bags.TWISTS or "attitude" in self._roles:
            return settings
        if medium := self._stream.choices.form.medium:
            raise InputError(
                f"A speed through the {medium} needs a heading, and {self._stream.name} has no Imu "
                "with an orientation; record one too."
            )
        self._stream.understood.note(
            f"no Imu gives {topic} an attitude; unless it is in the world's axes, its own rates of "
            "turn are summed, from an unknown heading"
        )
        return dataclasses.replace(settings or OdometrySettings(), heading="rates")

    def _tilt(self, message: Message) -> list[Attitude]:
        """Poses in a plane, such as AMCL's, take their tilt from the odometry."""
        one = self._odometry.sample(message.content)
        tilt = Attitude(one.time_s, one.roll_rad, one.pitch_rad, math.nan)
        return [] if self._are_poses_tilted else [tilt]

    def _place(self, message: Message) -> list[Sample]:
        content, time_s, kind = message.content, _stamp_s(message), self._types[message.topic]
        if kind == bags.NAV_SAT_FIX:
            fix = messages.gnss_fix(content)
            return [Pose(time_s, fix.latitude, fix.longitude, content.altitude)] if fix else []
        self._stream.pose_frame = content.header.frame_id
        if kind == bags.ODOMETRY:
            one = self._poses.sample(content)
            self.mounts.see_odometry(content, self._poses.is_ned)
            x_m, y_m, z_m = one.x_m, one.y_m, one.z_m
            angles_rad = one.roll_rad, one.pitch_rad, one.yaw_rad
        else:
            (x_m, y_m, z_m), turn = self._poses.pose_of(content)
            angles_rad = (*(turn or LEVEL).tilt_rad, turn.yaw_rad if turn else math.nan)
        if not math.isfinite(x_m + y_m):
            return []
        pose = PlanarPose(time_s, x_m, y_m, z_m)
        if not self._wanted.attitude or "odometry" in self._roles:
            return [pose]
        self._are_poses_tilted |= any(angles_rad[:2])
        roll_rad, pitch_rad = angles_rad[:2] if self._are_poses_tilted else (math.nan, math.nan)
        return [pose, Attitude(time_s, roll_rad, pitch_rad, angles_rad[2])]

    def _mount(self, message: Message) -> list[Link]:
        self.mounts.add_transforms(message.content)
        return transform_links(message.content, is_fixed=True) if "followers" in self._roles else []

    def _base(self, message: Message) -> list[Sample]:
        reading = messages.magnetic_field_reading(message.content)
        return [BaseSample(reading.time_s, reading.field_nt)]

    def _vector(self, message: Message) -> list[Sample]:
        return [VectorSample(_stamp_s(message), messages.vector_nt(message.content))]

    def _extra(self, message: Message) -> list[Sample]:
        name = message.topic.rpartition("/")[2]
        return [ExtraSample(name, message.recorded_s, message.content.data)]


def _stamp_s(message: Message) -> float:
    return messages.stamp_s(message.content.header.stamp)
