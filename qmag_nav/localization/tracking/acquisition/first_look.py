"""On a map that is exact, a wide array needs no travel: its shape alone can prove a place."""

import math
from statistics import fmean

import numpy as np

from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.mixture import major_variance
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.screening import Sample
from qmag_nav.localization.tracking.sensors.roster import Roster

_LOOKS = (1, 2, 3, 10, 30, 100)  # after so many readings of each sensor
_MOST_POINTS = 64
_SAME_POINT, _LEAST_SPAN, _LEAST_SIGMA = 0.02, 0.9, 0.25  # cells
_ENOUGH = 6  # numbers: two find a place, and four prove it
_IN_A_ROW = 3  # looks that must lock with fewer sensors, which fit some place by chance
_HOPEFUL = 0.02  # the chance of the best place, below which a further look is not worth its time
_UNSTATED_NT2 = 1.0
_YAW_SIGMA_RAD = 0.01


class FirstLook:
    """The snapshot matcher on all readings so far.

    Where the map or the sensors have errors, nothing fits, and it does not look again. An array
    that stands goes on looking after its lock, which `is_refuted` if the readings cease to fit.
    """

    def __init__(self, model: Model, roster: Roster) -> None:
        self._model = model
        is_exact = model.terrain.map.uncertainty_nt is None and not model.terms.count
        is_possible = is_exact and len(model.lanes) >= 4 and model.grades.wheel_share < 1
        self._looks = [*_LOOKS] * is_possible
        self._needed = 1 if len(model.lanes) >= _ENOUGH else _IN_A_ROW
        self._points: dict[tuple[str, int, int], list[Sample]] = {}
        self._locks, self.is_refuted = 0, False
        self._firsts: dict[str, Sample] = {}
        self._counts = dict.fromkeys(roster.lanes, 0)

    def see(
        self, samples: list[Sample], pose: OdometryPose, *, is_proven: bool
    ) -> StartGuess | None:
        """A trusted start, once they have proven one."""
        self.is_refuted = False
        if not (self._looks and samples) or (is_proven and self._locks < self._needed):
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
        most = len(counts) if is_proven else _MOST_POINTS
        if len(self._points) > most or counts[-1] > 2 * _LOOKS[-1]:
            self._looks = []
        elif counts[0] >= self._looks[0] and span_m >= _LEAST_SPAN * cell_m:
            del self._looks[0]
            return self._match(pose)
        return None

    def _match(self, pose: OdometryPose) -> StartGuess | None:
        # These need SciPy.
        from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
        from qmag_nav.localization.snapshot.sensor_array import SensorArray

        terrain, cell_m = self._model.terrain, self._model.terrain.grid.cell_size_m
        readings = [self._reading(samples, pose) for samples in self._points.values()]
        offsets_m = np.array([one.offset_m[:2] for one in readings])
        is_on_corners = len(readings) == 4 and (
            SensorArray(terrain.grid, offsets_m, 0.0).corners() is not None
        )
        settings = MatchingSettings(on_nodes=1, doubt=0.1)  # as it doubts corners by default
        if not is_on_corners:
            if len(np.unique(np.rint(offsets_m / cell_m), axis=0)) < _ENOUGH:
                return None
            settings = MatchingSettings(on_nodes=0, doubt=0.5, lock_probability=0.9999)
        found = SnapshotMatcher(terrain.map, settings).match(
            readings, region=self._model.settings.region
        )
        if max((one.probability for one in found.candidates), default=0) < _HOPEFUL:
            self._looks = []
        if self._locks >= self._needed:
            self.is_refuted = found.status is Status.LOST
            return None
        self._locks = (self._locks + 1) * (found.status is Status.LOCKED)
        if self._locks < self._needed:
            return None
        sigma_m = math.sqrt(major_variance(found.covariance_en_m2))
        place = found.latitude, found.longitude, max(sigma_m, _LEAST_SIGMA * cell_m)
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
