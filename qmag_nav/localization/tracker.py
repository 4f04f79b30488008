"""Position from field readings along a path, with drifting odometry and a flawed map."""

import dataclasses
import heapq
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.localization.inputs import (
    FieldReading,
    GnssFix,
    OdometrySample,
    StartGuess,
    VehicleTerms,
)
from qmag_nav.localization.models import Measurement, StateBlock
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import saving
from qmag_nav.localization.tracking.acquisition.seeding import adopted
from qmag_nav.localization.tracking.choice import ModelChoice
from qmag_nav.localization.tracking.diagnosis import Diagnosis
from qmag_nav.localization.tracking.gnss.aiding import Aiding
from qmag_nav.localization.tracking.odometry import OdometryPath, OdometryPose
from qmag_nav.localization.tracking.run import Run
from qmag_nav.localization.tracking.smoothing import ForwardRow, smooth

_MOST_WAITING_READINGS = 50_000
_ARRIVALS = itertools.count()
_WORST_FIX_M = 1e5
_FIX_WAIT_S = 2.0  # for the readings before it, which may have stopped


class Tracker:
    """Feed it odometry and readings in any interleaving, and call `update` for the estimates.

    The result depends on the inputs alone, so a log gives the same track offline and in ROS.
    `counts` says what was skipped, by reason. Not thread-safe.
    With `terms`, the vehicle's own field is learnt from the readings' regressors.
    `blocks` add states to its model.
    """

    def __init__(
        self,
        field_map: FieldMap,
        settings: TrackerSettings | None = None,
        *,
        start: StartGuess | None = None,
        keep_history: bool = False,
        terms: VehicleTerms | None = None,
        blocks: Sequence[StateBlock] = (),
    ) -> None:
        self.field_map = field_map
        self.settings = settings or TrackerSettings()
        self.counts: Counter[str] = Counter()
        self._first_start = start
        self._keep_history = keep_history
        self._models = ModelChoice(field_map, self.settings, terms, blocks)
        self.reset()

    def reset(self) -> None:
        """Forget the journey and begin as constructed, as when the clock has jumped back."""
        self._odometry = OdometryPath(self.settings, self.field_map.grid.cell_size_m, self.counts)
        self._models.reset()
        self._aiding = Aiding(self.counts)
        self._waiting: list[tuple[float, int, FieldReading]] = []
        self._fixes: list[tuple[float, int, GnssFix | Measurement]] = []
        self._latest_s = -math.inf
        self._heard_s: dict[str, float] = {}  # each sensor's latest
        self._saved: saving.Saved | None = None
        self._resumed: tuple[saving.Saved, OdometryPose] | None = None
        self._start = self._first_start
        self._run: Run | None = None
        self._preview: Run | None = None
        self._history: list[ForwardRow] = []

    def set_start(self, guess: StartGuess) -> None:
        """Begin again from a guess of the place at the next reading, or correct a lock by it."""
        self._start, self._preview = guess, None

    def search_again(self) -> None:
        """Forget the place, and search the whole map."""
        self._start = self._run = self._saved = self._resumed = None

    def trust_gnss(self, is_trusted: bool) -> None:
        """The operator's word: follow the fixes from the next one on, or refuse all until then.

        Distrust goes back to the position by the field alone. Trusted fixes may be doubted again.
        """
        self._aiding.is_trusted = is_trusted
        if self._run and not is_trusted:
            self._run.belief = self._aiding.without_fixes(self._run.belief)

    def saved_state(self) -> dict[str, Any] | None:
        """What `resume` needs after a restart, fit for JSON; None if no place is known."""
        return saving.state_of(self._run, self._odometry, self.field_map) if self._run else None

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from a saved state, if it is of this map and the first odometry continues it.

        Call it before any odometry. A state that is not used is counted, with the reason.
        """
        saved = saving.read_state(state, self.field_map)
        if isinstance(saved, str):
            self.counts[f"saved states {saved}"] += 1
        else:
            self._saved = saved

    def add_odometry(self, sample: OdometrySample) -> None:
        odometry = self._odometry
        if self._saved and math.isfinite(sample.time_s + sample.x_m + sample.y_m):
            saved, self._saved = self._saved, None
            if not odometry.last and saved.is_continued_by(sample, self.field_map.grid.cell_size_m):
                odometry.resume(saved.sample, saved.cruise_mps)
                assert odometry.newest
                self._resumed, self._start = (saved, odometry.newest), None
            else:
                self.counts["saved states that the odometry does not continue"] += 1
        odometry.add(sample)

    def add_fix(self, fix: GnssFix) -> None:
        """Queue a satellite fix. It may come a few seconds after the readings of its time."""
        is_valid = abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360
        if not (is_valid and 0 < fix.sigma_m < _WORST_FIX_M and math.isfinite(fix.time_s)):
            self.counts["invalid fixes"] += 1
        elif self.field_map.grid.is_local:
            self.counts["fixes, which a local map cannot use"] += 1
        elif self._is_swapped(fix):
            self.counts["fixes that are on the map only with latitude and longitude swapped"] += 1
        else:
            self._queue(dataclasses.replace(fix, time_s=fix.time_s - self.settings.gnss_delay_s))

    def add_measurement(self, measurement: Measurement) -> None:
        """Queue a measurement of your own. Like a fix, it may come a few seconds late."""
        if math.isfinite(measurement.time_s):
            self._queue(measurement)
        else:
            self.counts["invalid measurements"] += 1

    def add_reading(self, reading: FieldReading) -> None:
        """Queue a reading. Add all those of one time before the next `update`.

        One sensor's may come some seconds after the others'. They then get no estimate.
        """
        if not math.isfinite(reading.time_s):
            self.counts["invalid readings"] += 1
        elif reading.time_s < self._latest_s:
            self._take_late(reading)
        else:
            heapq.heappush(self._waiting, (reading.time_s, next(_ARRIVALS), reading))
            if len(self._waiting) > _MOST_WAITING_READINGS:
                heapq.heappop(self._waiting)
                self.counts["readings without odometry"] += 1

    def update(self) -> list[Estimate]:
        """An estimate for each time with readings that the odometry has reached.

        A search of the whole map happens inside this call, and may take seconds.
        """
        return self._handle_until(self._odometry.latest_s)

    def latest(self) -> Estimate | None:
        """The best estimate at the newest odometry, whatever its status; None if there is none."""
        pose = self._odometry.newest
        if pose and not self._run and (self._start or self._resumed):
            # The run itself begins at the first reading, so that asking changes no track.
            self._preview = self._preview or self._begun(pose, Aiding(self.counts))
            return self._preview.reckon(pose)
        return self._run.reckon(pose) if self._run and pose else None

    def diagnosis(self) -> Diagnosis:
        """Why there is no lock, and the errors inferred. After failed searches it may search."""
        if not (run := self._run):
            return Diagnosis(("There is no reading with odometry at its time.",))
        found = run.symptoms.diagnose(run.belief, run.stop, self._aiding, self._odometry.latest_s)
        return dataclasses.replace(
            found,
            suspects=found.suspects + ("sensor",) * bool(run.faulty_sensors),
            faulty_sensors=tuple(sorted(run.faulty_sensors)),
            sensor_delay_s=run.delay.delay_s,
            gnss_alarms_s=tuple(self._aiding.alarms),
        )

    def terms(self) -> VehicleTerms | None:
        """What is known of the vehicle's own field.

        Of a vehicle that is being learnt, it rests on no unproven place, and outlasts a `reset`.
        """
        if self._models.learnt:
            return self._models.learnt.known()
        belief = self._run.belief if self._run else None
        if belief is None or not (belief.model.terms.count and len(belief.gaussians)):
            return None
        return belief.model.terms.of(belief.gaussians)

    def state(self, block: str) -> tuple[Array, Array] | None:
        """A block's mean and covariance at the last step or measurement; None with no place."""
        if not (summary := self._run and self._run.belief.summary):
            return None
        one = summary.gaussian
        if block not in one.layout.blocks:
            raise InputError(f"There is no block {block!r}, only {', '.join(one.layout.blocks)}.")
        return one.mean_of(block)[0].copy(), one.covariance_of(block)[0].copy()

    def map_parts(self) -> list[object]:
        """What is large and of the map alone, so that a copy of the tracker may share it."""
        return [self.field_map, self.field_map.grid, *self._models.map_parts()]

    def finish(self) -> list[Estimate]:
        """The estimates still owed at the end of a log."""
        return self._handle_until(math.inf)

    def smoothed(self) -> list[Estimate]:
        """Every estimate so far, improved by what came after it. Needs `keep_history`."""
        if not self._keep_history:
            raise InputError("Smoothing needs the history; pass keep_history=True to the Tracker.")
        return smooth(self._history)

    def _handle_until(self, until_s: float) -> list[Estimate]:
        estimates = []
        while self._waiting and (time_s := self._waiting[0][0]) <= until_s:
            self._take_fixes(time_s)
            readings = []
            while self._waiting and self._waiting[0][0] == time_s:
                readings.append(heapq.heappop(self._waiting)[2])
            row = self._handle(time_s, readings)
            if time_s > self._latest_s:
                self._latest_s = time_s
                estimates.append(row.estimate)
                if self._keep_history:
                    self._history.append(row)
        self._take_fixes(max(self._latest_s, until_s - _FIX_WAIT_S))
        return estimates

    def _take_fixes(self, until_s: float) -> None:
        while self._fixes and self._fixes[0][0] <= until_s:
            time_s, _, fix = heapq.heappop(self._fixes)
            if not (pose := self._odometry.earlier(time_s)):
                self._drop(fix)
            elif isinstance(fix, GnssFix):
                if not self._models.has_fixes:
                    self._models.has_fixes = True
                    if self._run:
                        self._run.change_to(self._models.search(time_s), pose)
                self._running(pose).take_fix(fix, pose)
            else:
                self._running(pose).take_measurement(fix, pose)

    def _take_late(self, reading: FieldReading) -> None:
        is_in_order = reading.time_s > self._heard_s.get(reading.sensor_id, -math.inf)
        pose, newest = map(self._odometry.earlier, (reading.time_s, self._latest_s))
        if not (is_in_order and self._run and pose and newest):
            self.counts["late readings"] += 1
            return
        self._hear([reading], newest)
        self._run.take_late(pose, reading)

    def _hear(self, readings: list[FieldReading], pose: OdometryPose) -> None:
        if len(self._heard_s) > _MOST_WAITING_READINGS:
            self._heard_s.clear()
        self._heard_s |= {one.sensor_id: one.time_s for one in readings}
        if self._models.changes(readings, pose) and self._run:
            self._run.change_to(self._models.search(pose.waypoint.time_s), pose)

    def _is_swapped(self, fix: GnssFix) -> bool:
        """Far from the map as it stands, and on it the other way round."""
        grid, (latitude, longitude) = self.field_map.grid, self.field_map.grid.centre
        if abs(fix.latitude - longitude) >= abs(fix.latitude - latitude) or abs(fix.longitude) > 90:
            return False
        pixels = np.array(
            grid.to_pixel([fix.latitude, fix.longitude], [fix.longitude, fix.latitude])
        )
        stated, swapped = np.abs(2 * pixels.T / grid.shape - 1).max(axis=1)
        return bool(swapped <= 1 and not stated < 3)

    def _queue(self, fix: GnssFix | Measurement) -> None:
        heapq.heappush(self._fixes, (fix.time_s, next(_ARRIVALS), fix))
        if len(self._fixes) > _MOST_WAITING_READINGS:
            self._drop(heapq.heappop(self._fixes)[2])

    def _drop(self, fix: GnssFix | Measurement) -> None:
        kind = "fixes" if isinstance(fix, GnssFix) else "measurements"
        self.counts[f"{kind} without odometry"] += 1

    def _handle(self, time_s: float, readings: list[FieldReading]) -> ForwardRow:
        if self._models.learnt:
            self._models.learnt.hear(readings)
        pose = self._odometry.earlier(time_s)
        if pose is None:
            self.counts["readings without odometry"] += len(readings)
            measured_nt = fmean(reading.field_nt for reading in readings)
            return ForwardRow(Estimate(time_s, Status.SEARCHING, measured_nt=measured_nt))
        self._hear(readings, pose)
        return self._running(pose).handle(time_s, pose, readings, self._keep_history)

    def _running(self, pose: OdometryPose) -> Run:
        if not self._run or (self._start and not self._run.narrow_to(self._start, pose)):
            self._aiding.start_again(is_told=bool(self._start))
            self._run = self._begun(pose, self._aiding)
        self._start = self._resumed = self._preview = None
        return self._run

    def _begun(self, pose: OdometryPose, aiding: Aiding) -> Run:
        search = self._models.search(pose.waypoint.time_s)
        run = Run(search, self._odometry, pose, aiding, self._models.roster, self.counts)
        if self._start:
            run.start_from(self._start, pose)
        elif self._resumed:
            saved, then = self._resumed
            model, gone_m = run.belief.model, pose.waypoint.distance_m(then.waypoint)
            unchecked = saved.unchecked + gone_m / model.terrain.resolution_m
            kept = adopted(model, saved.gaussians, then.waypoint)
            run.belief.start_from(kept, then.waypoint, proven=saved.is_proven, unchecked=unchecked)
            run.belief.predict(pose.waypoint, run.belief.unchecked)
            run.belief.judge()
            run.delay.delay_s = saved.delay_s
        return run
