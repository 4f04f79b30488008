"""The leader's side: followers' readings at their lever arms, and an estimate for each follower."""

import math
from collections import Counter, deque
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from qmag_nav.geo.frames import displace
from qmag_nav.geo.rotations import LEVEL, from_euler
from qmag_nav.localization.estimate import (
    PROTECTION_SIGMAS,
    Candidate,
    Estimate,
    Status,
    within_limit,
)
from qmag_nav.localization.inputs import FieldReading, OdometrySample
from qmag_nav.localization.tracking.constants import UNKNOWN_YAW_RAD
from qmag_nav.pipeline._frame_tree import FrameTree
from qmag_nav.pipeline.events import FollowerReadings, Link
from qmag_nav.pipeline.formation.settings import (
    RELATIVE_POSE,
    FormationSettings,
    frame_of,
    name_of,
)

_KEPT_S = 30.0
_ANSWER_HZ = 10  # every vehicle's readings give estimates, and each answer goes over a radio
_TILT = "the leader's tilt"


class Formation:
    """`doubted` may be set to the sensors that the tracker has left out.

    A way through one of `own_frames` would rest on the localizer's answers or on drifting
    odometry, so it gives no relative pose.
    """

    def __init__(
        self,
        settings: FormationSettings | None = None,
        base_frame: str = "base_link",
        own_frames: Collection[str] = ("map", "odom"),
    ) -> None:
        self.settings = settings or FormationSettings()
        self.names = [name_of(one) for one in self.settings.followers]
        self.counts: Counter[str] = Counter()
        self._base_frame, self._own_frames = base_frame.lstrip("/"), own_frames
        self._tree = FrameTree(self.settings.stale_s)
        self._tilts = FrameTree()
        self.reset()

    def reset(self) -> None:
        self._tree.reset()
        self._tilts.reset()
        self.doubted: Collection[str] = ()
        self._now_s = self._popped_s = -math.inf
        self._latest: tuple[int, Status] | None = None
        self._readings: dict[str, deque[FieldReading]] = {name: deque() for name in self.names}
        self._estimates: dict[str, deque[Estimate]] = {name: deque() for name in self.names}

    def owner(self, sensor_id: str) -> str:
        """The follower that carries a sensor; empty for the leader."""
        name, slash, _ = sensor_id.partition("/")
        return name if slash and name in self._readings else ""

    def see_odometry(self, sample: OdometrySample) -> None:
        """It is the clock, since no other vehicle's stamps may move that."""
        if self.names and sample.time_s > self._now_s:
            self._now_s, tilt_rad = sample.time_s, (sample.roll_rad, sample.pitch_rad)
            turn = from_euler(*tilt_rad, 0.0) if math.isfinite(sum(tilt_rad)) else LEVEL
            crab_rad = UNKNOWN_YAW_RAD * math.isnan(sample.yaw_rad)
            link = Link(sample.time_s, "", _TILT, (0.0, 0.0, 0.0), turn, 0.0, crab_rad)
            self._tilts.add(link, self._popped_s - _KEPT_S)

    def add_link(self, link: Link) -> None:
        if not link.time_s > self._now_s + self.settings.late_s:
            link = link if link.parent else link._replace(parent=self._base_frame)
            self._tree.add(link, self._popped_s - _KEPT_S)

    def add_readings(self, group: FollowerReadings) -> None:
        name = group.follower
        if abs(group.time_s - self._now_s) <= self.settings.late_s:
            self._readings[name] += group.readings
        else:
            reason = f"readings of {name} stamped over formation.late_s from the odometry"
            self.counts[reason] += len(group.readings)

    def pop(self, *, finish: bool = False) -> list[FieldReading]:
        """The readings whose relative pose has come, as the leader's own."""
        placed, self._popped_s = [], self._now_s
        for name, waiting in self._readings.items():
            while waiting:
                if place := self._place(name, waiting[0].time_s):
                    placed.append(self._placed(name, waiting.popleft(), place))
                elif finish or self._is_overdue(name, waiting[0].time_s):
                    waiting.popleft()
                    self.counts[f"readings of {name} with no relative pose"] += 1
                else:
                    break
        return placed

    def answers(self, leader: Estimate, alert_limit_m: float) -> Iterator[tuple[str, Estimate]]:
        """Give it each of the leader's estimates. A follower's waits for its relative pose."""
        is_due = (latest := (math.floor(leader.time_s * _ANSWER_HZ), leader.status)) != self._latest
        self._latest = latest
        for name, waiting in self._estimates.items():
            waiting += [leader] * is_due
            while waiting:
                time_s = waiting[0].time_s
                if (place := self._place(name, time_s)) and (
                    tilt := self._tilts.link(_TILT, time_s)
                ):
                    estimate = _carried(waiting.popleft(), place, tilt)
                    # The sensor may be sound, and the relative pose wrong.
                    if estimate.status is Status.LOCKED and name in map(self.owner, self.doubted):
                        estimate = replace(estimate, status=Status.AMBIGUOUS, protection_m=math.nan)
                    yield name, within_limit(estimate, alert_limit_m)
                elif self._is_overdue(name, time_s):
                    yield name, Estimate(waiting.popleft().time_s, Status.SEARCHING)
                else:
                    break

    def _frame(self, name: str) -> str:
        frame = f"{name}/{RELATIVE_POSE}"  # which states its error, and so beats /tf
        return frame if frame in self._tree else frame_of(name)

    def _place(self, name: str, time_s: float) -> Link | None:
        place = self._tree.between(self._base_frame, self._frame(name), time_s, self._own_frames)
        return place and place._replace(
            sigma_m=place.sigma_m or self.settings.sigma_m,
            yaw_sigma_rad=place.yaw_sigma_rad or self.settings.yaw_sigma_rad,
        )

    def _is_overdue(self, name: str, time_s: float) -> bool:
        is_late = self._now_s > time_s + self.settings.late_s
        return is_late or self._tree.has_gap(self._frame(name), time_s)

    def _placed(self, name: str, reading: FieldReading, place: Link) -> FieldReading:
        sensor_id = f"{name}/{reading.sensor_id.lstrip('/').removeprefix(f'{name}/')}"
        mount = self._tree.between(frame_of(name), sensor_id, reading.time_s)
        arm_m = mount.shift_m if mount and not any(reading.offset_m) else reading.offset_m
        x, y, z = map(sum, zip(place.shift_m, place.turn.apply(arm_m), strict=True))
        swing_m = math.hypot(*arm_m[:2]) * min(place.yaw_sigma_rad, 1.0)
        sigma_m = math.hypot(place.sigma_m, swing_m)
        return replace(reading, sensor_id=sensor_id, offset_m=(x, y, z), offset_sigma_m=sigma_m)


def _carried(leader: Estimate, place: Link, tilt: Link) -> Estimate:
    """The protection levels add up, which holds however the errors are correlated."""
    yaw_rad2 = leader.yaw_variance_rad2 + tilt.yaw_sigma_rad**2
    if not math.isfinite(leader.latitude + leader.yaw_rad + yaw_rad2):
        status = Status.AMBIGUOUS if leader.status is Status.LOCKED else leader.status
        return Estimate(leader.time_s, status)
    attitude = from_euler(0.0, 0.0, leader.yaw_rad).times(tilt.turn)
    east_m, north_m, up_m = attitude.apply(place.shift_m)
    along_m, across_m = np.array([east_m, north_m]), np.array([-north_m, east_m])
    added_m2 = place.sigma_m**2 * np.eye(2) + yaw_rad2 * np.outer(across_m, across_m)
    added_m2 += 0.75 * yaw_rad2**2 * np.outer(along_m, along_m)  # an arc leaves its tangent
    added_m = PROTECTION_SIGMAS * math.sqrt(place.sigma_m**2 + yaw_rad2 * (along_m @ along_m))
    latitude, longitude = map(float, displace(leader.latitude, leader.longitude, east_m, north_m))
    has_yaw = place.yaw_sigma_rad < 1
    return replace(
        leader,
        latitude=latitude,
        longitude=longitude,
        covariance_en_m2=leader.covariance_en_m2 + added_m2,
        altitude_m=leader.altitude_m + up_m,
        yaw_rad=attitude.times(place.turn).yaw_rad if has_yaw else math.nan,
        yaw_variance_rad2=yaw_rad2 + place.yaw_sigma_rad**2 if has_yaw else math.nan,
        measured_nt=math.nan,
        bias_nt=math.nan,
        candidates=tuple(
            Candidate(latitude, longitude, one.probability) for one in leader.candidates[:1]
        ),
        protection_m=leader.protection_m + added_m,
    )
