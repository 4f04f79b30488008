"""On a map that is exact, a wide array needs no travel: its shape alone can prove a place."""

import math
from statistics import fmean

from qmag_nav.localization.estimate import INTEGRITY_RISK, Status
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.screening import Sample
from qmag_nav.localization.tracking.sensors.roster import Roster

_LOOKS = (1, 2, 3, 10, 30, 100)  # after so many readings of each sensor
_MOST_POINTS = 64
_SAME_POINT, _LEAST_SPAN = 0.02, 0.9  # cells
_DOUBT = 0.1  # that errors are far greater than stated: twenty times the matcher's own
_HOPEFUL = 0.02  # the chance of the best place, below which a further look is not worth its time
_UNSTATED_NT2 = 1.0
_YAW_SIGMA_RAD = 0.01


class FirstLook:
    """The snapshot matcher on all readings so far, at the tracker's risk.

    Where the map or the sensors have errors, nothing fits, and it does not look again.
    """

    def __init__(self, model: Model, roster: Roster) -> None:
        self._model, self._roster = model, roster
        is_exact = model.terrain.map.uncertainty_nt is None and not model.terms.count
        self._looks = [*_LOOKS] * (
            is_exact and len(model.lanes) > 2 and model.grades.wheel_share < 1
        )
        self._points: dict[tuple[str, int, int], list[Sample]] = {}
        self._firsts: dict[str, Sample] = {}
        self._counts = dict.fromkeys(roster.lanes, 0)

    def see(self, samples: list[Sample], pose: OdometryPose) -> StartGuess | None:
        """A trusted start, once they have proven one."""
        if not (self._looks and samples):
            return None
        cell_m = self._model.terrain.grid.cell_size_m
        for one in samples:
            first = self._firsts.setdefault(one.sensor_id, one)
            gone = (one.place_m - first.place_m) / (2 * _SAME_POINT * cell_m)
            key = one.sensor_id, round(gone.real), round(gone.imag)
            self._points.setdefault(key, []).append(one)
            self._counts[one.sensor_id] = self._counts.get(one.sensor_id, 0) + 1
        counts = sorted(self._counts.values())
        span_m = max(abs(one.arm_m - samples[0].arm_m) for one in self._firsts.values())
        if len(self._points) > _MOST_POINTS or counts[-1] > _LOOKS[-1]:
            self._looks = []
        elif counts[0] >= self._looks[0] and span_m >= _LEAST_SPAN * cell_m:
            del self._looks[0]
            return self._match(pose)
        return None

    def _match(self, pose: OdometryPose) -> StartGuess | None:
        from qmag_nav.localization.snapshot import matcher  # needs SciPy

        terrain = self._model.terrain
        settings = matcher.MatchingSettings(lock_probability=1 - INTEGRITY_RISK, doubt=_DOUBT)
        readings = [self._reading(samples, pose) for samples in self._points.values()]
        found = matcher.SnapshotMatcher(terrain.map, settings).match(
            readings, region=self._model.settings.region
        )
        if found.status is not Status.AMBIGUOUS or not any(
            one.probability > _HOPEFUL for one in found.candidates
        ):
            self._looks = []
        if found.status is not Status.LOCKED:
            return None
        sigma_m = math.sqrt(major_variance(found.covariance_en_m2))
        place = found.latitude, found.longitude, sigma_m
        return StartGuess(*place, pose.yaw_rad, _YAW_SIGMA_RAD, trusted=True)

    def _reading(self, samples: list[Sample], pose: OdometryPose) -> FieldReading:
        """Their mean, from the vehicle's place now and in the axes of the odom frame."""
        terrain, last, count = self._model.terrain, samples[-1], len(samples)
        offset_m = sum(one.place_m for one in samples) / count - pose.waypoint.place_m
        drift_m = self._model.settings.drift_fraction * abs(offset_m - last.arm_m)
        slope = terrain.typical_change_nt / terrain.resolution_m
        return FieldReading(
            terrain.time_s,
            fmean(one.field_nt for one in samples),
            fmean(one.variance_nt2 or _UNSTATED_NT2 for one in samples) / count
            + (drift_m**2 + last.arm_variance_m2) * slope**2,
            (offset_m.real, offset_m.imag, 0.0),
            altitude_m=last.altitude_m,
        )
