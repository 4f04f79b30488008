"""From a step of each sensor's readings to one of each lane's, without those at fault."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from statistics import fmean

import numpy as np

from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.screening import Sample
from qmag_nav.localization.tracking.sensors.agreement import Agreement
from qmag_nav.localization.tracking.sensors.contrasts import contrasted
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.steps import Step, Trace
from qmag_nav.localization.tracking.summary import Summary

_STEADY = 10  # steps in a row that a sensor must read before it joins others in a lane


class Lanes:
    def __init__(self, model: Model, roster: Roster, counts: Counter[str]) -> None:
        self._model, self._roster, self._counts = model, roster, counts
        self.agreement = Agreement(model)
        self._members: dict[int, set[str]] = {}  # when each lane last read
        self._streaks: dict[str, int] = {}  # of steps in which each sensor has read
        self._jumped: set[str] = set()  # in this step
        self._jumped_before: set[str] = set()
        self._unsettled: set[str] = set()  # whose biases may differ from their last steps'
        self._last: Step | None = None
        self._live, self._gone_m = len(roster.lanes), 0.0
        self.arm_variance_m2 = 0.0  # which may misplace the vehicle as long as it lasts
        self._most_arm_m2 = math.inf  # of a sensor that is placed well enough to add to the others

    def have_jumped(self, sensors: Collection[str]) -> bool:
        """Whether so many have in this step that it is not their own affair."""
        self._jumped.update(sensors)
        faulty = self.agreement.faulty
        return not faulty.issuperset(sensors) and 2 * len(self._jumped - faulty) >= self._live

    def nearest(self, samples: list[Sample]) -> list[Sample]:
        """Those whose mean an estimate reports: the sound ones that are nearest the vehicle."""
        if not self._roster.is_array:
            return samples
        has_vector, reach_m = self._model.has_vector, self._model.terrain.resolution_m / 2
        samples = [
            one
            for one in samples
            if one.sensor_id not in self.agreement.faulty
            and one.arm_variance_m2 <= self._most_arm_m2
            and self._roster.gives_vector(one.sensor_id) == has_vector
        ]
        arm_m = min((one.arm_m for one in samples), key=abs, default=0)
        return [one for one in samples if abs(one.arm_m - arm_m) < reach_m]

    def joined(self, step: Step, place: Summary | None) -> Step:
        """`place` is the proven one, if any."""
        lanes, jumped, self._jumped = self._roster.lanes, self._jumped, set()
        if not step.is_read:
            return step
        if not self._roster.is_array:
            self.arm_variance_m2 = step.first.arm_variance_m2
            return step
        traces = [one._replace(lane=lanes.get(one.sensor_id, 0)) for one in step.traces]
        self.agreement.forget_biases(jumped | self._jumped_before)  # a jump is in two steps' means
        self.agreement.see(traces, place and place.at(self._model, step.waypoint))
        sound = [one for one in traces if one.sensor_id not in self.agreement.faulty] or traces
        if left_out := len(traces) - len(sound):
            self._counts["steps of a sensor that disagreed with the others"] += left_out
        self._unsettled |= jumped | self._jumped_before | self.agreement.faulty
        self._jumped_before = jumped
        sound = self._well_placed(sound)
        self._streaks = {one.sensor_id: self._streaks.get(one.sensor_id, 0) + 1 for one in sound}
        by_lane: dict[int, list[Trace]] = {}
        for one in sorted(sound, key=lambda one: one.lane):
            by_lane.setdefault(one.lane, []).append(one)
        traces = [self._mean(self._steady(members)) for members in by_lane.values()]
        if traces[0].is_new and not traces[0].lane:  # the others' biases count from its own
            traces = [one._replace(is_new=True) for one in traces]

        way_m = step.waypoint.place_m - (self._last or step).waypoint.place_m
        self._last, self._live, self._gone_m = step, len(sound), self._gone_m + abs(way_m)
        return replace(step, traces=contrasted(traces, self._model.terrain, way_m, self._gone_m))

    def _well_placed(self, traces: list[Trace]) -> list[Trace]:
        """Their lever arms misplace the vehicle as far as each has a say in its position.

        The errors may be alike, so their σ add up.
        """
        terrain, variances_m2 = self._model.terrain, np.array([t.arm_variance_m2 for t in traces])
        self._most_arm_m2 = variances_m2.min() + terrain.resolution_m**2
        blur_m = terrain.resolution_m * terrain.typical_error_nt / terrain.typical_change_nt
        says = (variances_m2 <= self._most_arm_m2) / (variances_m2 + blur_m**2)
        self.arm_variance_m2 = float(np.average(np.sqrt(variances_m2), weights=says)) ** 2
        return [*compress(traces, says)]

    def _steady(self, traces: list[Trace]) -> list[Trace]:
        """Each change of a lane's members costs a step, so one that comes and goes stays out."""
        least = min(max(self._streaks[one.sensor_id] for one in traces), _STEADY)
        return [one for one in traces if self._streaks[one.sensor_id] >= least]

    def _mean(self, traces: list[Trace]) -> Trace:
        first, count, names = traces[0], len(traces), {one.sensor_id for one in traces}
        is_new = names != self._members.get(first.lane, names) or bool(names & self._unsettled)
        self._members[first.lane] = names
        self._unsettled -= names
        if count == 1:
            return first._replace(is_new=is_new)
        return Trace(
            np.concatenate([one.offsets_m for one in traces]),
            np.concatenate([one.offsets_s for one in traces]),
            np.concatenate([one.arms_m for one in traces]),
            np.concatenate([one.shares for one in traces]) / count,
            fmean(one.altitude_m for one in traces),
            np.mean([one.linear for one in traces], axis=0),
            fmean(one.variance_nt2 for one in traces) / count,
            fmean(one.arm_variance_m2 for one in traces),
            lane=first.lane,
            is_new=is_new,
        )
