"""How well the tracker will do along a route, foretold from the map alone."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.evidence import Ground
from qmag_nav.localization.tracking.acquisition.search import MapSearch
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.steps import Step
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.planning._covariance import ErrorModel, roster_of
from qmag_nav.planning.forecast import Forecast
from qmag_nav.planning.vehicle import Vehicle
from qmag_nav.planning.waypoints import Waypoints

_TRENDS = np.array(
    [0.0, 0.5, 1.0]
)  # shares of the last change that the null hypothesis may carry on
_NULL_MEMORY = 3.0  # steps
_NULL_HANDICAP = 2.0  # fitted to first locks: the real one sees the field through its errors
_PROTECTION_SIGMAS = 10.0  # the tracker's level, with its other modes, over one Gaussian's σ
_PLACE_SIGMA = 0.5  # resolutions within which places count as one
MOST_STEPS = 20_000
_ANY_DATE = "2025-01-01"  # only the core field's slope counts, which hardly changes
_NOWHERE = -1e6  # the pixel of a place that the map's projection cannot show
_ERROR_SCALES = (0.001, 100)  # the limits of tracker.map_error_scale
_COLD_SIGMA_CELLS = 100  # wide enough to say nothing
# The filters that run side by side. The last two take no readings: since the start, or a lock.
_GUESSED, _COLD, _UNAIDED, _COASTING = _FILTERS = range(4)


class Extrapolator:
    """The null hypothesis in brief: it predicts each step of the field from the two before."""

    def __init__(self) -> None:
        self._last_nt = self._change_nt = math.nan
        self._misses_nt2 = np.zeros(len(_TRENDS))
        self._steps = 0

    def gains(self, field_nt: float, reading_nt2: Array) -> Array:
        """The log odds to expect over it, for readings of these variances. NaN off the map."""
        change_nt = field_nt - self._last_nt
        misses_nt2 = (change_nt - _TRENDS * self._change_nt) ** 2
        self._last_nt, self._change_nt = field_nt, change_nt
        if math.isnan(misses_nt2[0]):
            return np.full(len(reading_nt2), 0 * field_nt)
        self._steps += 1
        self._misses_nt2 += (misses_nt2 - self._misses_nt2) / min(self._steps, _NULL_MEMORY)
        return np.log1p(_NULL_HANDICAP * self._misses_nt2.min() / reading_nt2) / 2


def _gains(nulls: list[Extrapolator], step: Step, fields_nt: Array, reading_nt2: Array) -> Array:
    """Of all lanes, each by what is new in its contrast. NaN with all of them off the map."""
    gains = []
    for lane, (null, trace) in enumerate(zip(nulls, step.traces, strict=True)):
        others_nt = sum(weight * fields_nt[k] for k, weight in trace.contrast.weights.items())
        gain = null.gains(fields_nt[lane] + others_nt, reading_nt2[lane])
        gains.append(trace.contrast.new_ground * gain)
    return np.where(np.isnan(gains).all(axis=0), np.nan, np.nansum(gains, axis=0))


class Proof:
    """The log odds of the true place against the null hypothesis, and whether they make a lock.

    `places` counts those that a cold start must search. Without it, the start is a guess.
    `width` is that of the tracker's steps.
    """

    def __init__(
        self, model: Model, step_m: float, places: int | None = None, width: float = 1.0
    ) -> None:
        terrain = model.terrain
        self._distance = step_m / terrain.resolution_m
        self._place_m = _PLACE_SIGMA * terrain.resolution_m
        unit_cells = max(terrain.resolution_cells, constants.LEAST_STEP_CELLS)
        self._widest_m = np.multiply(constants.WIDEST_LOCK, unit_cells * terrain.grid.cell_size_m)
        self._most_unchecked = model.most_unchecked
        self._needed = math.log(model.settings.lock_odds)
        self._prior, self._waiting = math.log(constants.GUESS_ODDS), 0
        self._evidence = self._log_places = self._unchecked = self._suspended = 0.0
        self._is_cold = places is not None
        self._is_proven = self.is_locked = False
        if places is not None:
            self._prior = -math.log(max(places, 1))
            self._waiting = round(constants.SEARCH_STEPS[0] / width)

    def spread_over(self, sigma_m: float) -> None:
        """The odds are shared among all the places that the ellipse has held since a lock."""
        if not self._is_cold:
            self._log_places = max(self._log_places, math.log1p((sigma_m / self._place_m) ** 2))

    def add(self, gain: float, width_m: float) -> None:
        """A step's log odds, NaN off the map, and the protection level after it."""
        if math.isnan(gain):
            self._unchecked += self._distance
        else:
            self._unchecked = 0.0
            self._evidence += gain
            self._waiting -= 1
        self.is_locked = bool(
            (self._is_proven or (self._log_odds >= self._needed and self._waiting <= 0))
            and self._unchecked <= self._most_unchecked * self.is_locked
            and width_m <= self._widest_m[int(self.is_locked)]
        )
        if self.is_locked:
            self._is_proven, self._suspended, self._log_places = True, 0.0, 0.0
        elif self._is_proven:
            self._suspended += self._distance
            if self._suspended > constants.LAPSE:
                self._is_proven, self._evidence = False, 0.0
                self._prior = math.log(constants.LAPSED_ODDS)

    @property
    def trust(self) -> float:
        """The chance that the field has outweighed dead reckoning by now."""
        if self._is_proven:
            return 1.0
        lead = self._log_odds - math.log(constants.GUESS_ODDS * constants.PERSUADING_ODDS)
        # A log likelihood ratio has about twice its mean for a variance.
        return math.erfc(-lead / math.sqrt(4 * self._evidence + 1e-9)) / 2

    @property
    def _log_odds(self) -> float:
        return self._prior + self._evidence - self._log_places


class Forecaster:
    """Reads the map once, for any number of routes.

    `map_error_nt` is the map's 1σ error on its median ground. Without it, that is what the
    tracker expects of the map at the start of a journey.
    """

    def __init__(
        self,
        field_map: FieldMap,
        vehicle: Vehicle,
        settings: TrackerSettings | None = None,
        *,
        map_error_nt: float | None = None,
    ) -> None:
        self.field_map, self.settings = field_map, settings or TrackerSettings()
        self.terrain = Terrain(field_map, parse_date(self.settings.date or _ANY_DATE))
        grade = self.settings.odometry_grade
        self.vehicle = vehicle.on(
            self.terrain, self.settings.odometry if grade == "auto" else grade
        )
        if map_error_nt is not None:
            if not 0 <= map_error_nt < math.inf:
                raise InputError(f"--map-error-nt must be 0 or more, not {map_error_nt:g}.")
            scale = float(np.clip(map_error_nt / self.terrain.typical_error_nt, *_ERROR_SCALES))
            self.settings = replace(self.settings, map_error_scale=scale)
        self.lanes = len(roster_of(vehicle).is_vector)
        self._model = Model(self.terrain, self.settings, others=[[self.terrain]] * (self.lanes - 1))
        self._places = MapSearch(self._model).places
        self.map_error_nt = self.settings.map_error_scale * self.terrain.typical_error_nt
        self.step_m = max(self.terrain.step_m, vehicle.speed_mps / vehicle.rate_hz)
        if vehicle.altitude_m is not None and field_map.altitude_m is None:
            warn(
                "The map states no altitude, so it is taken to hold at the vehicle's; if it was "
                "surveyed lower, give --map-altitude-m."
            )

    def steps_in(self, length_m: float) -> int:
        """How many of the tracker's steps make a length. Too many are refused."""
        if length_m > MOST_STEPS * self.step_m:
            raise InputError(
                f"A route of {length_m:,.0f} m is too long: the most on this map is "
                f"{MOST_STEPS * self.step_m:,.0f} m. Check its coordinates, or split it."
            )
        return max(round(length_m / self.step_m), 1)

    def error_model(self, step_m: float) -> ErrorModel:
        return ErrorModel(self._model, self.vehicle, step_m)

    def along(self, route: Waypoints) -> Forecast:
        route.require_on(self.field_map)
        along_m = np.linspace(0, route.length_m, self.steps_in(route.length_m) + 1)
        latitude, longitude = route.at(along_m)
        altitude_m = route.altitudes_over(self.field_map, along_m)
        if self.vehicle.altitude_m is not None:
            altitude_m[:] = self.vehicle.altitude_m
        rows = self._rows(latitude, longitude, altitude_m, float(along_m[1]))
        error_m, unaided_m, is_mapped, is_locked, is_found = map(np.array, zip(*rows, strict=True))
        is_mapped[0] = is_mapped[1]
        cold_start_m = float(along_m[is_found].min(initial=math.inf))
        places = along_m, latitude, longitude, altitude_m
        return Forecast(route, *places, error_m, unaided_m, is_mapped, is_locked, cold_start_m)

    def _rows(
        self, latitude: Array, longitude: Array, altitude_m: Array, step_m: float
    ) -> Iterator[tuple[float, float, bool, bool, bool]]:
        """The error, the unaided error, whether there is map, and a lock from a guess and cold."""
        terrain, model = self.terrain, self.error_model(step_m)
        nulls = [Extrapolator() for _ in model.step.traces]
        pixel = np.nan_to_num(np.array(terrain.grid.to_pixel(latitude, longitude)), nan=_NOWHERE)
        pixel = np.repeat(pixel.T[:, :, None], len(_FILTERS), axis=2)
        chords_m = np.array(offset_m(latitude[:-1], longitude[:-1], latitude[1:], longitude[1:]))
        guessed = Proof(self._model, step_m)
        cold = Proof(self._model, step_m, self._places, model.step.width)
        sigma_m = np.full(len(_FILTERS), self.vehicle.start_sigma_m, float)
        sigma_m[_COLD] = _COLD_SIGMA_CELLS * terrain.grid.cell_size_m
        paths, reads = model.start(pixel[0], sigma_m), np.less(_FILTERS, _UNAIDED)
        error_m2 = model.error_m2(paths)
        yield math.sqrt(error_m2[_GUESSED]), math.sqrt(error_m2[_UNAIDED]), True, False, False

        ground, news = Ground(terrain.step_m), 1.0
        for k, place_m in enumerate(np.cumsum(chords_m[0] + 1j * chords_m[1])):
            before_m2 = error_m2[_GUESSED]
            model.move(paths, chords_m[:, k], news)
            growth = model.error_m2(paths)[_GUESSED] / max(before_m2, 1e-12)
            new_ground, news = ground.read(place_m, place_m, growth)
            guessed.spread_over(math.sqrt(error_m2[_GUESSED] / 2))
            fields_nt, reading_nt2 = model.read(
                paths, pixel[k], pixel[k + 1], altitude_m[k + 1], reads, news
            )
            gains = _gains(nulls, model.step, fields_nt[:, _GUESSED], reading_nt2) * new_ground
            widths_m = _PROTECTION_SIGMAS * model.long_sigma_m(paths)
            guessed.add(gains[_GUESSED], widths_m[_GUESSED])
            cold.add(gains[_COLD], widths_m[_COLD])
            if guessed.is_locked:
                paths.table[_COASTING] = paths.table[_GUESSED]
            error_m2, trust = model.error_m2(paths), guessed.trust
            matched_m2 = error_m2[_GUESSED] + 2 * self._model.registration.lasting_m2
            yield (
                math.sqrt(trust * matched_m2 + (1 - trust) * error_m2[_COASTING]),
                math.sqrt(error_m2[_UNAIDED]),
                math.isfinite(gains[_GUESSED]),
                guessed.is_locked,
                cold.is_locked,
            )
