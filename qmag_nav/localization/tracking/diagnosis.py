"""Why there is no lock, as far as the data shows, and what was inferred on the way."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.estimate import INTEGRITY_RISK, Status
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.confirmation import explained
from qmag_nav.localization.tracking.belief import Belief
from qmag_nav.localization.tracking.blocks.bias import outlier_share
from qmag_nav.localization.tracking.blocks.fix_error import follows_fixes
from qmag_nav.localization.tracking.blocks.odometry import mirrored_share
from qmag_nav.localization.tracking.describing import Moment
from qmag_nav.localization.tracking.gnss.aiding import USED, Aiding
from qmag_nav.localization.tracking.measurements.stop import Stop
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.summary import DRIFT, PIXEL, TURN
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.text import figure

_ENOUGH_TRAVEL = 25.0  # resolutions
_TURN_RAD = 0.35
_FULL_BANK_MPS2 = 4.3  # the sideways acceleration of a bank of 25°
_CLEAR_SIGMAS = 5.5
_CLEAR_LOG_ODDS = 4.0
_TRIAL_RISES = (0.7, 2.0)  # resolutions
_MOST_CONTINUED_CELLS = 4_000_000


@dataclass(frozen=True)
class Diagnosis:
    """`reasons` say why there is no lock now. What is not known is NaN.

    The errors are those inferred at the last lock, or else along the best place so far.
    `suspects` names the sources that the others contradict now: "gnss", "odometry", "map" or
    "sensor". `faulty_sensors` has the ids of those that are left out. Odometry through a `medium`
    has a flow, the wind or current: that is where the medium goes, and its 1σ on each axis.
    """

    reasons: tuple[str, ...] = ()
    odometry_grade: str = ""
    velocity_error_mps: float = math.nan
    scale_error: float = math.nan
    heading_drift_deg: float = math.nan  # 1σ in a minute
    map_resolution_m: float = math.nan
    map_error_nt: float = math.nan
    map_error_length_m: float = math.nan
    sensor_delay_s: float = math.nan
    gnss_alarms_s: tuple[float, ...] = ()  # when each began
    suspects: tuple[str, ...] = ()
    faulty_sensors: tuple[str, ...] = ()
    medium: str = ""
    flow_east_mps: float = math.nan
    flow_north_mps: float = math.nan
    flow_sigma_mps: float = math.nan

    def values(self) -> dict[str, float]:
        pairs = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: value for name, value in pairs if isinstance(value, float)}

    def inferred(self) -> list[tuple[str, str]]:
        """Labels and sentences, for a summary."""
        if not self.odometry_grade:
            return []
        odometry = f"like {self.odometry_grade}: {figure(self.velocity_error_mps)} m/s of drift"
        if self.heading_drift_deg > 0.5:
            odometry += f", {self.heading_drift_deg:.1f}° of heading in a minute"
        lines = [
            ("Odometry", f"{odometry}, scale {self.scale_error:+.1%}"),
            (
                "Map error",
                f"{figure(self.map_error_nt)} nT, alike over {figure(self.map_error_length_m)} m; "
                f"the map resolves {figure(self.map_resolution_m)} m",
            ),
        ]
        if self.medium:
            lines.insert(1, self._flow())
        if abs(self.sensor_delay_s) >= 0.005:
            lines.append(("Sensor delay", f"{self.sensor_delay_s:.2f} s"))
        return lines

    def _flow(self) -> tuple[str, str]:
        """A wind is named by where it comes from, and a current by where it sets."""
        east, north = self.flow_east_mps, self.flow_north_mps
        speed = f"{math.hypot(east, north):.1f} ± {figure(self.flow_sigma_mps, 1)} m/s"
        toward_deg = round(math.degrees(math.atan2(east, north)))
        if self.medium == "air":
            return "Wind", f"{speed} from {(toward_deg + 180) % 360:03}°"
        return "Current", f"{speed} toward {toward_deg % 360:03}°"


class Symptoms:
    """Watches the readings and the odometry themselves, which needs no position."""

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        self._first: Moment | None = None
        self._last: Moment | None = None
        self._travel_m = self._strayed_nt = 0.0
        self._count = 0
        self._attitude: Array | None = None
        self._products = np.zeros((6, 6))  # of the changes in those five terms and in the field
        self._trials: tuple[int, list[str]] = 0, []

    def see(self, moment: Moment) -> None:
        first, last = self._first or moment, self._last or moment
        gone_m = moment.pose.waypoint.distance_m(last.pose.waypoint)
        # It keeps to one sensor, while that reads.
        is_other = {*moment.lanes}.isdisjoint(last.lanes) and gone_m < 3 * self._terrain.step_m
        if math.isnan(moment.measured_nt) or is_other:
            return
        self._first, self._last = first, last
        self._strayed_nt = max(self._strayed_nt, abs(moment.measured_nt - first.measured_nt))
        turn_rad = math.remainder(moment.pose.yaw_rad - last.pose.yaw_rad, math.tau)
        if gone_m > self._terrain.step_m or abs(turn_rad) > _TURN_RAD:
            sideways_mps2 = gone_m * turn_rad / max(moment.time_s - last.time_s, 1e-3) ** 2
            attitude = _attitude_terms(moment.pose.yaw_rad, sideways_mps2)
            turned = attitude - (attitude if self._attitude is None else self._attitude)
            change = np.append(turned, moment.measured_nt - last.measured_nt)
            change /= 0.25 + gone_m / self._terrain.resolution_m
            self._products += change[:, None] * change
            self._last, self._attitude = moment, attitude
            self._travel_m += gone_m
            self._count += 1

    def diagnose(self, belief: Belief, stop: Stop, aiding: Aiding, time_s: float) -> Diagnosis:
        terrain, grades = self._terrain, belief.model.grades
        suspects = _suspects(belief, stop, is_alarmed=aiding.is_alarmed(time_s))
        reasons = [words for words in suspects.values() if words]
        if belief.status is Status.LOCKED and not (stop.has_moved and aiding.state(time_s) != USED):
            reasons = []
        elif not stop.has_moved:
            reasons = reasons or self._reasons(belief)
        found = Diagnosis(
            tuple(reasons), map_resolution_m=terrain.resolution_m, suspects=(*suspects,)
        )
        place = belief.monitor.last_lock or belief.summary
        if place is None or self._last is None:
            return found
        expected_nt2 = terrain.error_variance_nt2(place.mean[PIXEL], self._last.altitude_m)
        grade = [*constants.GRADES.values()][place.grades.argmax()]
        if grade.medium:
            east, north = place.mean[DRIFT].tolist()
            sigma_mps = math.sqrt(place.covariance[DRIFT, DRIFT].trace() / 2)
            flow = {"flow_east_mps": east, "flow_north_mps": north, "flow_sigma_mps": sigma_mps}
            found = replace(found, medium=grade.medium, **flow)
        return replace(
            found,
            odometry_grade=grade.name,
            velocity_error_mps=place.drift_mps,
            scale_error=1 / max(math.hypot(*place.mean[TURN]), 0.5) - 1,
            heading_drift_deg=math.degrees(place.grades @ np.sqrt(60 * grades.turning_rad2_per_s)),
            map_error_nt=math.sqrt(expected_nt2 * place.usual_size),
            map_error_length_m=2 * place.error_length * terrain.resolution_m,
        )

    def _reasons(self, belief: Belief) -> list[str]:
        terrain, error_nt = self._terrain, self._terrain.typical_error_nt
        if self._last is None:
            return ["There is no valid reading with odometry at its time."]
        if self._travel_m < terrain.resolution_m and self._strayed_nt > 10 * error_nt:
            return [
                f"The odometry does not move, yet the field changes by {figure(self._strayed_nt)} "
                "nT; check that it is in metres and is being updated."
            ]
        reasons = self._heading_effect() + self._height() + self._tried(belief)
        if self._travel_m < (needed_m := _ENOUGH_TRAVEL * terrain.resolution_m):
            reasons.append(
                f"Too little travel: {figure(self._travel_m)} m, where a lock on this map often "
                f"takes {figure(needed_m)} m."
            )
        elif (change_nt := math.sqrt(self._products[-1, -1] / self._count)) < error_nt:
            reasons.append(
                f"The ground is flat: the field changes by {figure(change_nt)} nT in "
                f"{figure(terrain.resolution_m)} m, less than the map's typical error."
            )
        most_unchecked = belief.model.most_unchecked
        unread_m = belief.waypoint.path_m - self._last.pose.waypoint.path_m
        if unread_m > most_unchecked * terrain.resolution_m:
            reasons.append("The readings have stopped.")
        elif belief.unchecked > most_unchecked and belief.gaussians["is_anchored"].any():
            reasons.append("The best place is off the map.")
        elif (
            len(belief.monitor.candidates) > 1
            and belief.monitor.candidates[1].probability > INTEGRITY_RISK
        ):
            reasons.append("Several places fit alike; travel on, or give a start or a region.")
        if reasons:
            return reasons
        if belief.status is Status.LOST:
            return [
                "No place on the map explains the readings; check that it covers the path, and "
                "that the vehicle's own field is calibrated."
            ]
        return ["A place fits, but is not yet proven or is too wide; travel on."]

    def _heading_effect(self) -> list[str]:
        turns, link = self._products[:-1, :-1] + 0.01 * np.eye(5), self._products[:-1, -1]
        sizes_nt = np.linalg.solve(turns, link)
        explained = sizes_nt @ link
        noise = (self._products[-1, -1] - explained) / max(self._count - len(link), 1)
        size_nt = math.hypot(*sizes_nt)
        if (
            self._count < 20
            or explained < _CLEAR_SIGMAS**2 * noise
            or size_nt < 2 * self._terrain.typical_error_nt
        ):
            return []
        return [
            f"The readings follow the heading, by about {figure(size_nt)} nT: the vehicle has a "
            "field of its own; see `qmag-nav calibrate`, or `localize --learn-calibration`."
        ]

    def _height(self) -> list[str]:
        assert self._last
        terrain, altitude_m = self._terrain, self._last.altitude_m
        if terrain.map.altitude_m is None:
            return []
        low_m, high_m = terrain.map.altitude_span_m or (terrain.altitude_m,) * 2
        if -0.5 < (altitude_m - min(max(altitude_m, low_m), high_m)) / terrain.resolution_m < 3:
            return []
        return [
            f"The height, {figure(altitude_m)} m, is far from the map's "
            f"{figure(terrain.altitude_m)} m; check its unit and its datum."
        ]

    def _tried(self, belief: Belief) -> list[str]:
        """Search again as if for a usual mistake. It is slow, so it is seldom repeated."""
        searches, found = self._trials
        window, terrain = list(belief.acquisition.trail.window), self._terrain
        if (
            found
            or belief.acquisition.searches <= 3 * searches
            or len(window) < constants.SEARCH_STEPS[1]
        ):
            return found
        trials: dict[str, Callable[[Step], Step]] = {
            "The readings fit with x and y swapped: the odometry is north-east-down, and must be "
            "east-north-up.": _mirrored
        }
        now_m = window[-1].step.first.altitude_m
        if (
            terrain.map.altitude_m is not None
            and terrain.map.anomaly_nt.size < _MOST_CONTINUED_CELLS
        ):
            above = [
                max(now_m, terrain.altitude_m) + k * terrain.resolution_m for k in _TRIAL_RISES
            ]
            for height_m in above + [terrain.altitude_m] * (now_m > terrain.altitude_m + 1):
                words = (
                    f"The readings fit a height near {figure(height_m)} m, not {figure(now_m)} m"
                )
                trials[f"{words}; check the altitude."] = _lifted(height_m - now_m)

        def log_odds(change: Callable[[Step], Step]) -> float:
            steps = [one._replace(step=change(one.step)) for one in window]
            assert belief.acquisition.search
            return explained(belief.acquisition.search, steps).log_total()

        best, words = max((log_odds(change), words) for words, change in trials.items())
        found = [words] if best > max(log_odds(_lifted(0)), 0) + _CLEAR_LOG_ODDS else []
        self._trials = belief.acquisition.searches, found
        return found


def _suspects(belief: Belief, stop: Stop, *, is_alarmed: bool) -> dict[str, str]:
    """Each with what it means for the lock, where that is clear."""
    found, gaussians = {}, belief.gaussians
    if is_alarmed:
        found["gnss"] = ""
        if belief.is_proven and gaussians.weights() @ follows_fixes(gaussians) > INTEGRITY_RISK:
            found["gnss"] = (
                "The satellite fixes and the odometry disagree, and the field has not yet decided; "
                "travel on, or accept or distrust the fixes."
            )
    if stop.has_moved:
        found["odometry"] = (
            "The odometry does not move, yet the field has changed: it is frozen, the vehicle "
            "was carried, or a load has switched."
        )
    elif mirrored_share(gaussians) > 0.5:
        found["odometry"] = "The odometry is mirrored: it turns left where the field turns right."
    if belief.model.twins and belief.status is Status.AMBIGUOUS and not belief.is_proven:
        if not belief.acquisition.is_distinct(gaussians):
            found["map"] = (
                "The ground repeats, and the readings do not show what tells its twins apart: "
                "this aisle may be changed or unmapped. Travel on, or give a trusted start."
            )
    elif belief.monitor.last_lock and outlier_share(gaussians) > 0.5:
        found["map"] = ""
    return found


def _attitude_terms(yaw_rad: float, sideways_mps2: float) -> Array:
    """What a vehicle's own field follows: the heading, and an aircraft's bank in a turn."""
    cos, sin = math.cos(yaw_rad), math.sin(yaw_rad)
    bank = math.tanh(sideways_mps2 / _FULL_BANK_MPS2)
    return np.array([cos, sin, bank, bank * cos, bank * sin])


def _mirrored(step: Step) -> Step:
    waypoint = step.waypoint._replace(x_m=step.waypoint.y_m, y_m=step.waypoint.x_m)
    traces = (
        one._replace(offsets_m=1j * one.offsets_m.conj(), arms_m=1j * one.arms_m.conj())
        for one in step.traces
    )
    return replace(step, waypoint=waypoint, traces=tuple(traces))


def _lifted(rise_m: float) -> Callable[[Step], Step]:
    return lambda step: replace(
        step, traces=tuple(one._replace(altitude_m=one.altitude_m + rise_m) for one in step.traces)
    )
