"""One journey: from the readings of each time, through steps and belief, to an estimate."""

import math
from collections import Counter
from dataclasses import replace
from statistics import fmean

import numpy as np

from qmag_nav.localization.estimate import Estimate, Motion, Status
from qmag_nav.localization.inputs import FieldReading, GnssFix, StartGuess
from qmag_nav.localization.models import Measurement
from qmag_nav.localization.tracking import constants, displacement, extension
from qmag_nav.localization.tracking.acquisition.first_look import FirstLook
from qmag_nav.localization.tracking.acquisition.search import MapSearch
from qmag_nav.localization.tracking.acquisition.seeding import from_guess
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.blocks.learning import LearntTerms
from qmag_nav.localization.tracking.describing import Moment, describe
from qmag_nav.localization.tracking.diagnosis import Symptoms
from qmag_nav.localization.tracking.gnss.aiding import REFUSED, USED, Aiding
from qmag_nav.localization.tracking.measurements.compass import Standstill, north_in_odom
from qmag_nav.localization.tracking.measurements.delay import DelayLearner
from qmag_nav.localization.tracking.measurements.stop import Stop
from qmag_nav.localization.tracking.odometry import OdometryPath, OdometryPose
from qmag_nav.localization.tracking.readings import Sampler
from qmag_nav.localization.tracking.screening import Sample
from qmag_nav.localization.tracking.sensors.lanes import Lanes
from qmag_nav.localization.tracking.sensors.roster import Roster
from qmag_nav.localization.tracking.smoothing import ForwardRow
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step, StepGatherer
from qmag_nav.localization.tracking.summary import Summary


class Run:
    def __init__(
        self,
        search: MapSearch,
        odometry: OdometryPath,
        pose: OdometryPose,
        aiding: Aiding,
        roster: Roster,
        counts: Counter[str],
    ) -> None:
        self._odometry, self._roster = odometry, roster
        self._counts = counts
        self.aiding = aiding
        self._breaks, self._skipped_m = pose.breaks, pose.skipped_m
        self._was_contradicted = False
        self._begin(search, pose)

    def _begin(self, search: MapSearch, pose: OdometryPose) -> None:
        self._model = model = search.model
        self._learnt = model.terms if isinstance(model.terms, LearntTerms) else None
        self.belief = Belief(model, search, pose.waypoint)
        self.delay = DelayLearner(model)
        self.symptoms = Symptoms(model.terrain)
        self._sampler = Sampler(model, self._roster, self._counts)
        self._lanes = Lanes(model, self._roster, self._counts)
        self._first_look = FirstLook(model, self._roster)
        shape = len(model.channels), 1 + model.terms.count
        self._gatherer = StepGatherer(model.terrain.step_m, shape, self._roster.lanes)
        self._standstill = Standstill(model.terrain.step_m, pose)
        self.stop = Stop(model, pose, self._counts)

    def change_to(self, search: MapSearch, pose: OdometryPose) -> None:
        """Go on with another model, as when a sensor joins, or the vector begins or ends."""
        before, delay_s = self.belief, self.delay.delay_s
        self._begin(search, pose)
        self.delay.delay_s = delay_s
        self.aiding.subfilter = None
        self.belief.take_over(before)

    @property
    def faulty_sensors(self) -> set[str]:
        """Those that are left out, of several."""
        frozen = self._sampler.frozen if self._roster.is_array else set()
        return self._lanes.agreement.faulty | frozen

    def start_from(self, guess: StartGuess, pose: OdometryPose) -> None:
        gaussians = from_guess(self._model, guess, pose)
        self.belief.start_from(gaussians, pose.waypoint, proven=guess.trusted)
        if guess.trusted:
            self.aiding.rest_on(pose.waypoint)

    def narrow_to(self, guess: StartGuess, pose: OdometryPose) -> bool:
        """Correct a lock that agrees with the guess. False if there is none."""
        belief, terrain = self.belief, self._model.terrain
        pixel = np.array(terrain.grid.to_pixel(guess.latitude, guess.longitude), float)
        R = (guess.sigma_m / terrain.grid.cell_size_m) ** 2 * np.eye(2)
        if not (belief.is_proven and belief.summary):
            return False
        sigmas = belief.summary.at(self._model, pose.waypoint).sigmas_from(pixel, R)
        if agrees := sigmas < constants.APART_SIGMAS:
            belief.predict(pose.waypoint, 0.0)
            belief.narrow_to(pixel, R)
        return agrees

    def take_fix(self, fix: GnssFix, pose: OdometryPose) -> None:
        self._follow(pose)
        self.aiding.take(self.belief, fix, pose, self.stop)

    def take_measurement(self, measurement: Measurement, pose: OdometryPose) -> None:
        """It narrows the places held and chooses among them, but proves none."""
        self._follow(pose)
        belief = self.belief
        if not len(belief.gaussians):
            self._counts["measurements with no place to correct"] += 1
            return
        belief.predict(pose.waypoint, 0.0)
        belief.refine(
            lambda gaussians: extension.update(self._model.terrain, gaussians, measurement)
        )

    def take_late(self, pose: OdometryPose, reading: FieldReading) -> None:
        """A reading from before the last estimate joins the step that is being gathered."""
        if pose.breaks == self._breaks and pose.gap_m < self._model.terrain.resolution_m:
            _, passed = self._sampler.sample(reading.time_s, self._read_at(pose), [reading])
            self._lanes.have_jumped(self._sampler.jumped)
            self._gatherer.deposit(passed)

    def handle(
        self, time_s: float, pose: OdometryPose, readings: list[FieldReading], keep: bool
    ) -> ForwardRow:
        self._follow(pose)
        # Within a gap in the odometry the path is a guess, and so is every reading's place.
        is_placed = pose.gap_m < self._model.terrain.resolution_m
        if not is_placed:
            self._counts["readings without odometry"] += len(readings)
            readings = []
        samples, passed = self._sampler.sample(time_s, self._read_at(pose), readings)
        is_upset, is_refuted = self._learnt.take_alarms() if self._learnt else (False, False)
        is_upset |= self._lanes.have_jumped(self._sampler.jumped)
        if is_upset and self.aiding.state(time_s) != USED:
            self.belief.shake()
        if is_refuted:
            self.belief.discount()

        moment = self._moment(time_s, pose, samples)
        self.symptoms.see(moment)
        self.stop.see(pose, passed, self.belief.summary)
        steps = self._gatherer.add(passed, pose.waypoint, moment.altitude_m)
        if self._model.has_vector and passed and self._standstill.is_due(pose):
            steps += self._gatherer.pause(
                passed, pose.waypoint, again=self._standstill.readings > 1
            )
        steps = [self._absorbed(step, moment) for step in steps]
        self._look(passed, pose)
        moment = moment._replace(gnss=self.aiding.state(time_s))
        is_doubtful = self._sampler.suspects_jump and moment.gnss != USED
        row = self._answer(moment, is_placed and not is_doubtful)
        restart = None
        if keep and steps and self.belief.status is Status.LOCKED:
            restart = self.belief.in_brief(), self.belief.waypoint
        return row._replace(steps=tuple(steps), restart=restart, model=self._model)

    def _look(self, samples: list[Sample], pose: OdometryPose) -> None:
        """Lock on a place that the array's shape proves, unless a guess or a fix rules it out."""
        start = self._first_look.see(samples, pose, is_proven=self.belief.is_proven)
        if self._first_look.is_refuted:
            self.belief = Belief(self._model, self.belief.acquisition.search, pose.waypoint)
        if not start:
            return
        gaussians, told = from_guess(self._model, start, pose), self.belief.in_brief()
        pixel, R = gaussians.collapsed().mean_of(POSITION)[0], np.eye(2)
        if len(told):
            place = Summary.of(self._model, told, self.belief.waypoint)
            if place.at(self._model, pose.waypoint).sigmas_from(pixel, R) > constants.APART_SIGMAS:
                return
        self.belief.start_from(gaussians, pose.waypoint, proven=True)

    def _absorbed(self, step: Step, moment: Moment) -> Step:
        learnt = self._learnt
        step = self._lanes.joined(step, self.belief.summary if self.belief.is_proven else None)
        step = learnt.with_news(step) if learnt else step
        self.belief.absorb(step)
        self.belief = self.aiding.cross_check(self.belief, step)
        if summary := self.belief.summary:
            # A wrong yaw surprises the null hypothesis as much as the map, so no odds show it.
            is_gross = summary.size_now > constants.GROSS_ERROR * summary.usual_size
            if is_gross and self._model.has_vector and moment.gnss != USED:
                self.belief.shake()
            if learnt:
                is_locked = self.belief.status is Status.LOCKED
                bias, day_sigma_nt = (
                    self._model.channels[0].bias.name,
                    self._model.settings.bias_sigma_nt,
                )
                learnt.follow(summary.gaussian, bias, day_sigma_nt, is_locked=is_locked)
            if moment.gnss == USED:
                self.delay.learn(step, summary, learnt.likeliest if learnt else None)
        return step

    def reckon(self, pose: OdometryPose) -> Estimate | None:
        """The estimate at a pose that no reading has reached yet."""
        if self.belief.summary is None or pose.breaks != self._breaks:
            return None
        moment = self._moment(pose.waypoint.time_s, pose, [])
        return self._answer(moment, not self._was_contradicted, with_field=False).estimate

    def _answer(self, moment: Moment, may_lock: bool, *, with_field: bool = True) -> ForwardRow:
        belief, waypoint = self.belief, moment.pose.waypoint
        if moment.gnss == REFUSED:
            moment = moment._replace(gnss_alarm=self.aiding.is_alarmed(moment.time_s))
        if belief.summary is None:
            estimate = Estimate(
                moment.time_s,
                belief.status,
                altitude_m=moment.altitude_m,
                measured_nt=moment.measured_nt,
                gnss=moment.gnss,
                gnss_alarm=moment.gnss_alarm,
                motion=Motion(waypoint.place_m),
            )
            if self._model.has_vector and moment.linear is not None:
                terms = belief.acquisition.trail.null_hypothesis.terms()
                heading_rad, variance = north_in_odom(self._model, moment.linear, terms)
                yaw_rad = math.remainder(moment.pose.yaw_rad + heading_rad, math.tau)
                estimate = replace(estimate, yaw_rad=yaw_rad, yaw_variance_rad2=variance)
            return ForwardRow(estimate, moment)
        state, status = belief.summary.at(self._model, waypoint), belief.status
        if reach_m := self.stop.reach_m(moment.time_s):
            reach = reach_m / self._model.terrain.grid.cell_size_m / displacement.REACH_SIGMAS
            state = state.widened(reach**2 * np.eye(2))
            may_lock &= not self.stop.has_moved or moment.gnss == USED
        if status is Status.LOCKED and (drag_m := self.aiding.hidden_m(state, waypoint)):
            moment = moment._replace(drag_m=drag_m)
        gone = abs(waypoint.path_m - belief.waypoint.path_m) / self._model.terrain.resolution_m
        may_lock &= belief.unchecked + gone <= self._model.most_unchecked
        if status is Status.LOCKED and not (may_lock and belief.monitor.may_hold(state)):
            status = Status.AMBIGUOUS
        estimate = describe(
            self._model,
            moment,
            state,
            status,
            belief.monitor.candidates,
            with_field=with_field,
        )
        is_held = math.isfinite(estimate.protection_m)  # though the alert limit may withdraw it
        if with_field:
            self._was_contradicted = status is Status.LOCKED and not is_held
        return ForwardRow(estimate, moment, state if is_held else None)

    def _follow(self, pose: OdometryPose) -> None:
        """Allow for what the odometry may have missed, in a jump or in a stop that has ended."""
        model, before, time_s = self._model, self.belief, pose.waypoint.time_s
        if (has_jumped := pose.breaks != self._breaks) or self.stop.has_ended(pose):
            reach_m, has_moved = self.stop.reach_m(time_s), self.stop.has_moved
            if has_jumped or (has_moved and self.aiding.state(time_s) != USED):
                self.belief = Belief(model, before.acquisition.search, pose.waypoint)
                if before.summary and len(kept := before.in_brief()):
                    jump_m, place = pose.skipped_m - self._skipped_m, before.summary
                    guess = displacement.guessed_again(model, kept, place, pose, jump_m, reach_m)
                    self.belief.start_from(guess, pose.waypoint)
            elif reach_m > model.terrain.resolution_m / 4:
                chance = self.stop.moved_chance
                before.gaussians += displacement.scattered(
                    model, before.in_brief(), reach_m, chance
                )
                before.judge()
            if has_jumped or has_moved:
                self.aiding.subfilter = None
            self._breaks, self._skipped_m = pose.breaks, pose.skipped_m
            self.stop = Stop(model, pose, self._counts)
        self.stop.follow(pose)

    def _read_at(self, pose: OdometryPose) -> OdometryPose:
        """Where the vehicle was when a reading with this pose's stamp was taken."""
        delay_s, now = self.delay.delay_s, pose.waypoint
        earlier = self._odometry.earlier(now.time_s - abs(delay_s)) if delay_s else None
        if earlier is None or delay_s > 0:
            return earlier or pose
        ahead_m = 2 * now.place_m - earlier.waypoint.place_m
        return pose._replace(waypoint=now._replace(x_m=ahead_m.real, y_m=ahead_m.imag))

    def _moment(self, time_s: float, pose: OdometryPose, samples: list[Sample]) -> Moment:
        sensors_m, measured_nt, variance_nt2 = pose.waypoint.place_m, math.nan, 0.0
        samples, linear = self._lanes.nearest(samples), None
        altitude_m, up_m = self._sampler.altitude_m(pose), 0.0
        if samples:
            _, places_m, _, altitudes_m, fields_nt, _, linears, *_ = zip(*samples, strict=True)
            up_m = fmean(altitudes_m) - altitude_m if self._roster.is_array else 0.0
            sensors_m, measured_nt = sum(places_m) / len(samples), fmean(fields_nt)
            variance_nt2 = fmean(one.noise_nt2 for one in samples) / len(samples)
            if linears[0] is not None:
                linear = np.add.reduce(linears) / len(samples)
                measured_nt = math.hypot(*linear[:, 0])
                if self._learnt:  # users are told of the Earth's field, as with a fixed calibration
                    measured_nt -= float(linear[0, 1:] @ self._learnt.likeliest)
        return Moment(
            time_s,
            pose,
            sensors_m,
            altitude_m,
            measured_nt,
            variance_nt2,
            self.aiding.reliance(pose.waypoint, self._model.terrain.resolution_m),
            self.aiding.state(time_s),
            linear,
            lanes=tuple(self._roster.lanes.get(one.sensor_id, 0) for one in samples),
            arm_variance_m2=self._lanes.arm_variance_m2,
            sensors_up_m=up_m,
        )
