"""Where the readings disagree with the map, as a stream of estimates shows it."""

import cmath
import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.local import place_text
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.estimate import Estimate, Status
from qmag_nav.mapping.upkeep.stretches import Stretches

_RESOLUTION_CELLS = 3.0
_LEAST_RESIDUALS, _USUAL_RESIDUALS = 10, 400
_DRIFT, _DRIFT_CELLS = 0.15, 4.0  # within which a new lock continues the last one
_MOST_PLACES, _MOST_POINTS = 100, 10_000


@dataclass(frozen=True)
class StalePlace:
    """A stretch of the track, with the latitude and longitude of its ends.

    Until a lock `is_confirmed` where the odometry expected it, the vehicle may have been moved.
    """

    start_s: float
    end_s: float
    start: tuple[float, float]
    end: tuple[float, float]
    length_m: float
    rms_nt: float
    is_confirmed: bool = False

    def words(self, *, is_local: bool) -> str:
        start, end = (place_text(*one, is_local=is_local) for one in (self.start, self.end))
        doubt = "; no lock since, so the vehicle may have been moved" * (not self.is_confirmed)
        return f"{self.length_m:,.0f} m from {start} to {end}, by {self.rms_nt:,.0f} nT rms{doubt}"


class StaleWatch:
    """Give it every estimate. It places them by the odometry, from the last lock."""

    def __init__(self, field_map: FieldMap) -> None:
        self._map = field_map
        self._confirmed: deque[StalePlace] = deque(maxlen=_MOST_PLACES)
        self._usual_nt: deque[float] = deque(maxlen=_USUAL_RESIDUALS)
        self._restart()

    def _restart(self) -> None:
        self._stretches, self._count = Stretches(), 0
        self._points: deque[tuple[float, tuple[float, float], float]] = deque(maxlen=_MOST_POINTS)
        self._waiting: list[StalePlace] = []
        self._lock: Estimate | None = None
        self._last_m, self._unlocked_m = 0j, 0.0

    @property
    def places(self) -> list[StalePlace]:
        """The latest hundred, oldest first."""
        found = [*self._confirmed, *self._waiting]
        if self._stretches.is_open:
            place = self._place(range(self._stretches.first, self._stretches.last + 1))
            found.append(replace(place, is_confirmed=not self._unlocked_m))
        return found

    def add(self, estimate: Estimate) -> None:
        cell_m, here_m = self._map.grid.cell_size_m, estimate.motion.odometry_m
        is_locked, way_m = estimate.status is Status.LOCKED, abs(here_m - self._last_m)
        if self._points and estimate.time_s < self._points[-1][0]:
            self._restart()
        if not (way_m > cell_m / 2 if self._lock else is_locked and cmath.isfinite(here_m)):
            return
        place = self._reckoned(self._lock or estimate, here_m)
        self._last_m, self._unlocked_m = here_m, self._unlocked_m + way_m * bool(self._lock)
        if is_locked:
            apart_m = math.hypot(*offset_m(*place, estimate.latitude, estimate.longitude))
            if apart_m > _DRIFT * self._unlocked_m + _DRIFT_CELLS * cell_m:
                self._restart()
            self._lock, self._last_m, self._unlocked_m = estimate, here_m, 0.0
        residual_nt = estimate.residual_nt
        self._points.append((estimate.time_s, place, residual_nt))
        self._count += 1
        squared = (residual_nt / self._sigma_nt(estimate)) ** 2
        if ended := self._stretches.add(squared, way_m / cell_m / _RESOLUTION_CELLS):
            self._waiting = [*self._waiting[-_MOST_PLACES:], self._place(ended)]
        if is_locked:
            self._confirmed.extend(replace(one, is_confirmed=True) for one in self._waiting)
            self._waiting = []
            if math.isfinite(residual_nt) and not self._stretches.is_open:
                self._usual_nt.append(abs(residual_nt))

    @staticmethod
    def _reckoned(lock: Estimate, here_m: complex) -> tuple[float, float]:
        gone_m = (here_m - lock.motion.odometry_m) * cmath.rect(1, lock.motion.odom_heading_rad)
        latitude, longitude = displace(lock.latitude, lock.longitude, gone_m.real, gone_m.imag)
        return float(latitude), float(longitude)

    def _sigma_nt(self, estimate: Estimate) -> float:
        """The larger of the usual residual and of what the map states there."""
        if len(self._usual_nt) < _LEAST_RESIDUALS or math.isnan(estimate.residual_nt):
            return math.nan
        stated, sigma_nt = (
            self._map.uncertainty_nt,
            1.48 * sorted(self._usual_nt)[len(self._usual_nt) // 2],
        )
        if stated is not None:
            pixel = self._map.grid.to_pixel(estimate.latitude, estimate.longitude)
            sigma_nt = float(np.fmax(sigma_nt, bilinear(stated, *pixel)))
        return sigma_nt or math.nan

    def _place(self, stretch: range) -> StalePlace:
        forgotten, points = self._count - len(self._points), list(self._points)
        points = points[max(stretch.start - forgotten, 0) : max(stretch.stop - forgotten, 1)]
        times_s, places, residuals_nt = zip(*points, strict=True)
        length_m = sum(map(lambda a, b: math.hypot(*offset_m(*a, *b)), places, places[1:]))
        rms_nt = math.sqrt(np.mean(np.nan_to_num(residuals_nt) ** 2))
        return StalePlace(times_s[0], times_s[-1], places[0], places[-1], length_m, rms_nt)
