"""A bag as samples."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.localization.inputs import GnssFix
from qmag_nav.pipeline.events import ExtraSample, Readings, Rewind
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.reader import Bag, open_bag
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.stream._messages import Converter, PlanarPose
from qmag_nav.recordings.stream._stamps import Stamps
from qmag_nav.recordings.stream._topics import choose_topics, magnetometers
from qmag_nav.recordings.stream.samples import Placing, Pose, Sample, Wanted
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.understood import Understood
from qmag_nav.recordings.tables.units import NT_PER_UNIT

_LATEST_S = 5.0  # how long a sample waits for an earlier one
_POSES_AT_ONCE = 1000
# No other vehicle's stamps may move the clock.
_UNSTAMPED = ("start", "mounts", "regressors", "followers", "relative poses", "shared poses")
_RELEVANT = (bags.NAV_SAT_FIX, bags.ODOMETRY, bags.POSE, bags.POSE_WITH_COVARIANCE, *bags.TWISTS)


class BagStream(Stream):
    def opening(self) -> tuple[Clock, float]:
        with open_bag(self.name) as bag:
            roles = choose_topics(bag, self.choices, Wanted(fixes=True))
            self.gnss_source = roles.get("GNSS", [""])[0]
            stamps = Stamps(Stream(self.name, self.choices), bag, {}, is_live=True)
            first = map(
                stamps.corrected_s, itertools.islice(bag.messages(roles["field"][:1]), 1000)
            )
            first_s = next(filter(None, first), math.nan)
        return Clock.of_stamps(self.name, first_s, self.choices.form.date_s), first_s

    def has_second_magnetometer(self) -> bool:
        with open_bag(self.name) as bag:
            every = magnetometers(bag)
            if {bag.types[topic] for topic in every} != {bags.MAGNETIC_FIELD}:
                return True
            is_chosen = self.choices.mag_topics and not bag.named("mag_vector", bags.MAGNETIC_FIELD)
            return len(every) > 1 and not is_chosen

    def samples(self, wanted: Wanted) -> Iterator[Sample]:
        frame, ordered = (wanted.poses and wanted.poses.frame) or local.FRAME, self._ordered(wanted)
        while batch := list(itertools.islice(ordered, _POSES_AT_ONCE)):
            if planar := [row for row, one in enumerate(batch) if isinstance(one, PlanarPose)]:
                time_s, x_m, y_m, z_m = np.transpose([batch[row] for row in planar])
                poses = np.transpose([time_s, *frame.to_geodetic(x_m, y_m), frame.altitude_m + z_m])
                for row, pose in zip(planar, poses.tolist(), strict=True):
                    batch[row] = Pose(*pose)
            yield from batch

    def _ordered(self, wanted: Wanted) -> Iterator[Any]:
        waiting: list[tuple[float, int, float, Sample]] = []
        time_s = -math.inf
        for number, sample in enumerate(self.heard(wanted)):
            is_rewind = isinstance(sample, Rewind)
            while waiting and (is_rewind or self.clock_s - waiting[0][2] > _LATEST_S):
                yield heapq.heappop(waiting)[-1]
            if not isinstance(sample, ExtraSample):  # a Float64 has no stamp
                time_s = -math.inf if is_rewind else getattr(sample, "time_s", time_s)
            heapq.heappush(waiting, (time_s, number, self.clock_s, sample))
        yield from (entry[-1] for entry in sorted(waiting))

    def heard(self, wanted: Wanted) -> Iterator[Sample]:
        form, seen, kept = self.choices.form, 0, 0
        form.refuse_for_bag(self.name)
        with open_bag(self.name) as bag:
            roles = self._roles(bag, wanted)
            understood, fields = self.understood, roles.get("field", [])
            converter = Converter(self, bag, wanted, roles)
            what = f"The field on {', '.join(fields)} in {self.name}"
            nt_per_unit = NT_PER_UNIT[form.field_units or "T"]
            check = UnitCheck(what, nt_per_unit, form=form, is_compass=self.is_compass)
            span_s, is_in_span = None, not form.span[0]
            for time_s, samples in self._in_step(bag, wanted, roles, converter):
                if time_s:
                    if not span_s:
                        understood.clock = Clock.of_stamps(self.name, time_s, form.date_s)
                        span_s = form.span_s(understood.clock, time_s)
                    is_in_span = span_s[0] <= time_s <= span_s[1]
                    seen, kept = seen + 1, kept + is_in_span
                    if isinstance(samples[-1], Readings) or not fields:
                        understood.see(time_s, time_s)
                is_held = isinstance(samples[0], ExtraSample)  # its value lasts into the span
                for sample in samples * (is_in_span or is_held):
                    if isinstance(sample, Readings):
                        check.see(sample.readings)
                    yield sample
        if any(form.span):
            understood.chose(kept, seen, "messages")
        if fields:
            check.finish()
        if unoriented := converter.mounts.unoriented():
            understood.notes += unoriented
            self.vector_doubt = f"{unoriented[0]} (or give those as --sensor-offset)"
        self._warn_of_mounts(converter.mounts)

    def _roles(self, bag: Bag, wanted: Wanted) -> dict[str, list[str]]:
        """The topics by role. It says in `understood` which serve and which do not."""
        roles = choose_topics(bag, self.choices, wanted)
        sources = {role: ", ".join(topics) for role, topics in roles.items()}
        understood = self.understood = Understood(
            self.name, "bag", sources=sources, notes=bag.notes
        )
        used = set(itertools.chain(*roles.values()))
        if wanted.field:
            relevant = (*magnetometers(bag), *bag.topics_of(*_RELEVANT))
            others = bag.without(self.formation.followers).types
            understood.unused = [one for one in relevant if one not in used and one in others]
            if unit := self.choices.form.field_units:
                sources["field"] += f" ({unit}, as given)"
        if wanted.poses and "places" in roles:
            self.pose_source = roles["places"][0]
            self.has_fix_poses = bag.types[self.pose_source] == bags.NAV_SAT_FIX
            self._check_frame(wanted.poses, is_fix=self.has_fix_poses)
        return roles

    def _check_frame(self, poses: Placing, *, is_fix: bool) -> None:
        topic = f"{self.pose_source} in {self.name}"
        if is_fix and poses.frame is local.FRAME:
            raise InputError(f"A local map needs poses, and {topic} holds fixes.")
        if not (is_fix or poses.frame or poses.may_be_local):
            raise InputError(f"{topic} holds poses in a local frame; {poses.remedy}.")
        if poses.crs:
            message = f"A CRS is not for {topic}, since a NavSatFix is WGS84 and a pose is local."
            warn(message)
        self.is_local = not is_fix and poses.frame in (None, local.FRAME)

    def _in_step(
        self, bag: Bag, wanted: Wanted, roles: dict[str, list[str]], converter: Converter
    ) -> Iterator[tuple[float, list[Any]]]:
        """Each message's time and samples, less the strays. The time is 0 if it leads no clock."""
        stamped = {
            one for role, topics in roles.items() if role not in _UNSTAMPED for one in topics
        }
        if not wanted.field:  # a reference must be on the readings' clock too
            stamped |= set(magnetometers(bag)[:1])
        stamps = Stamps(self, bag, roles, is_live=wanted.is_live)
        timeline, aside = Timeline(self.counts), roles.get("base station", ())
        motions = {*roles.get("odometry", ()), *roles.get("attitude", ())}
        scale = NT_PER_UNIT[self.choices.form.field_units or "T"] / NT_PER_UNIT["T"]
        for message in bag.messages(stamped.union(*roles.values())):
            topic, recorded_s, content = message
            self.fraction_read, self.clock_s = bag.fraction_read, recorded_s
            if topic in stamped and not stamps.corrected_s(message):
                continue
            if scale != 1 and topic in roles.get("field", ()):
                _rescale(content, scale)
            if not (samples := converter.samples(message)):
                continue
            last: Any = samples[-1]
            if topic not in stamped or topic in aside:
                due = [(0.0, samples)]
            elif isinstance(last, GnssFix):
                due = timeline.accompany(last.time_s, (last.time_s, samples), recorded_s)
            else:
                sensors = [one.sensor_id for one in getattr(last, "readings", ())[:1]]
                name = "odometry" if topic in motions else topic  # either may complete a sample
                due = timeline.offer(
                    (name, *sensors), last.time_s, (last.time_s, samples), recorded_s
                )
            yield from ((0.0, [Rewind()]) if one is REWIND else one for one in due)


def _rescale(message: Any, scale: float) -> None:
    """To tesla, from the unit that a driver wrote in its place."""
    for estimate in getattr(message, "estimates", ()):
        estimate.field, estimate.variance = estimate.field * scale, estimate.variance * scale**2
    if field := getattr(message, "magnetic_field", None):
        field.x, field.y, field.z = field.x * scale, field.y * scale, field.z * scale
        covariance = message.magnetic_field_covariance
        message.magnetic_field_covariance = np.multiply(covariance, scale**2)
