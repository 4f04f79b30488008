"""What sensors abreast gain: simulated flights through the tracker, beside the bound."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import median_high

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.studies._path_bound import ToldWorld, bound_m2, drift_covariance_m2
from qmag_nav.text import figure

_STEPS = 60  # of the tracker in a flight, which is three times what a cold start usually takes
_READING_STEPS = 0.35  # between readings; more would slow the bound, and the tracker averages them
_SPACINGS = (0.1, 0.4, 1.6)  # resolutions
_ROOM = 0.14  # of its radius: how far the simulated ground reaches beyond the route
_BIAS_NT = 10.0  # 1σ of each sensor's own
_SLOWEST_MPS, _MOST_LAYOUTS = 0.01, 100
_GUESS_CELLS, _FAR_CELLS = 2.0, 4.0


@dataclass(frozen=True)
class Flight:
    """One layout on one route. The error and its bound are rms over the second half, from a guess.

    The first lock is from cold, and infinite if there is none. Either start may be misled.
    """

    sensors: int
    spacing_m: float
    run: int
    error_m: float
    bound_m: float
    first_lock_m: float
    is_misled: bool


class ArrayStudy:
    """Each count at each spacing. One sensor is always among them, to compare with."""

    def __init__(
        self,
        field_map: FieldMap,
        world: SimulationSettings,
        tracker: TrackerSettings,
        start_s: float,
        counts: Sequence[int],
        spacings_m: Sequence[float],
        noise_nt: float,
    ) -> None:
        self._map, self._world, self._tracker = field_map, world, tracker
        self._start_s, self._noise_nt = start_s, noise_nt
        first, terrain = World(field_map, world, start_s), Terrain(field_map, start_s)
        if first.speed_mps < _SLOWEST_MPS:
            raise InputError("The study needs a vehicle that moves; raise simulation.speed_mps.")
        self.distance_m = _STEPS * terrain.step_m
        self._along_m = np.arange(0, _STEPS, _READING_STEPS) * terrain.step_m
        self._times_s = start_s + self._along_m / first.speed_mps
        most_m = _ROOM * np.ptp(first.route.travel_m.real) / max(max(counts) - 1, 1)
        if unfit := [one for one in spacings_m if not 0 < one <= most_m]:
            raise InputError(
                f"For {max(counts)} sensors to fit on the ground about this map's routes, "
                f"--spacing-m must be above 0 and up to {figure(0.99 * most_m)}, not {unfit[0]:g}."
            )
        unit_m = min(terrain.resolution_m, most_m / _SPACINGS[-1])
        spacings_m = spacings_m or [float(f"{unit_m * one:.2g}") for one in _SPACINGS]
        several = itertools.product(sorted({*counts} - {1}), sorted({*spacings_m}))
        self.layouts = [(1, 0.0), *several]
        if len(self.layouts) > _MOST_LAYOUTS:
            raise InputError(f"That is over {_MOST_LAYOUTS} layouts; give fewer --spacing-m.")

    def flights(self, run: int) -> list[Flight]:
        """All layouts meet the same route, map error, variation, drift and guess."""
        settings = replace(self._world, seed=self._world.seed + run)
        world = ToldWorld(self._map, settings, self._start_s)
        exact = World(self._map, replace(settings, map_error_nt=0), self._start_s)
        tracker = Tracker(self._map, self._tracker)
        sigma_m = _GUESS_CELLS * self._map.grid.cell_size_m
        place = displace(*world.place(self._start_s), *world.rng("guess").normal(0, sigma_m, 2))
        guess, late = StartGuess(float(place[0]), float(place[1]), sigma_m), len(self._times_s) // 2
        flights = []
        for count, spacing_m in self.layouts:
            lefts_m = spacing_m * (np.arange(count) - (count - 1) / 2)
            error_m, _, is_misled = self._fly(tracker, world, lefts_m, guess)
            _, is_locked, is_misled_cold = self._fly(tracker, world, lefts_m, None)
            squares_m2 = error_m**2, self._bound_m2(world, exact, lefts_m, sigma_m)
            rms_m, bound_m = (math.sqrt(one[late:].mean()) for one in squares_m2)
            lock_m = float(self._along_m[is_locked].min(initial=math.inf))
            flights.append(
                Flight(count, spacing_m, run, rms_m, bound_m, lock_m, is_misled or is_misled_cold)
            )
        return flights

    def _fly(
        self, tracker: Tracker, world: World, lefts_m: Array, guess: StartGuess | None
    ) -> tuple[Array, Array, bool]:
        """The errors, the locked rows, and whether one of those is both far and 5σ off."""
        times_s, noise_nt, rng = self._times_s, self._noise_nt, world.rng("sensors")
        tracker.reset()
        if guess:
            tracker.set_start(guess)
        for number, left_m in enumerate(lefts_m.tolist()):
            arm_m, bias_nt = (0.0, left_m, 0.0), rng.normal(0, _BIAS_NT)
            fields_nt = world.field_nt(times_s, arm_m) + rng.normal(bias_nt, noise_nt, len(times_s))
            for time_s, field_nt in zip(times_s, fields_nt, strict=True):
                tracker.add_reading(FieldReading(time_s, field_nt, noise_nt**2, arm_m, str(number)))
        track = []
        for time_s in times_s.tolist():
            tracker.add_odometry(world.odometry(time_s))
            track += tracker.update()
        found = np.transpose([(one.latitude, one.longitude) for one in track])
        misses_m = np.transpose(offset_m(*world.place(times_s), *found))
        error_m = np.hypot(*misses_m.T)
        is_locked = np.array([one.status is Status.LOCKED for one in track])
        far = np.flatnonzero(is_locked & (error_m > _FAR_CELLS * self._map.grid.cell_size_m))
        squares = (
            misses_m[k] @ np.linalg.solve(track[k].covariance_en_m2, misses_m[k]) for k in far
        )
        return error_m, is_locked, any(one > 5**2 for one in squares)

    def _bound_m2(self, world: ToldWorld, exact: World, lefts_m: Array, sigma_m: float) -> Array:
        times_s, nudge_m = self._times_s, 1e-3 * self._map.grid.cell_size_m
        here, ahead, beside = np.array(
            [
                [exact.field_nt(times_s, (forward_m, left_m + one, 0)) for one in lefts_m]
                for forward_m, left_m in ((0, 0), (nudge_m, 0), (0, nudge_m))
            ]
        )
        changes_nt = ahead - here + 1j * (beside - here)
        slopes = changes_nt * np.exp(1j * world.yaw_rad(times_s)) / nudge_m
        errors_nt2 = world.error_covariance_nt2(times_s, 1j * lefts_m)
        own_nt2 = _BIAS_NT**2 + self._noise_nt**2 * np.eye(len(times_s))
        errors_nt2 += np.kron(own_nt2, np.eye(len(lefts_m)))
        drift = self._world.drift_fraction * world.speed_mps, self._world.drift_time_s
        reckoned_m2 = sigma_m**2 + drift_covariance_m2(times_s - times_s[0], *drift)
        return bound_m2(reckoned_m2, np.nan_to_num(slopes.T), errors_nt2)


def summarised(flights: Sequence[Flight]) -> list[tuple[int, float, float, float, float, int]]:
    """Each layout's count and spacing, rms error and bound, median first lock, and runs misled."""
    rows = []
    for layout in dict.fromkeys((one.sensors, one.spacing_m) for one in flights):
        own = [one for one in flights if (one.sensors, one.spacing_m) == layout]
        error_m, bound_m = np.sqrt(np.mean([(one.error_m**2, one.bound_m**2) for one in own], 0))
        lock_m = median_high(one.first_lock_m for one in own)
        rows.append((*layout, error_m, bound_m, lock_m, sum(one.is_misled for one in own)))
    return rows
