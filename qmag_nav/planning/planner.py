"""The route of least foretold error, by a beam search in which each route carries a covariance.

What a place is worth depends on the ground before it: a slope fixes the position only across its
contour. So no cost for each cell will do, and routes are compared only where they meet.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.regions import Polygon
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.planning._open_ground import LATTICE_STRETCH, OpenGround
from qmag_nav.planning.forecast import Plan
from qmag_nav.planning.forecaster import Forecaster
from qmag_nav.planning.obstacles import Obstacles
from qmag_nav.planning.waypoints import Place, Waypoints, require_on_map

_LEGS = (12, 60)  # the fewest and the most in a route
_STEPS_A_LEG = 3
_WORK = 1_500_000  # updates of a filter in one search
_BEAM = (30, 2500)  # the fewest and the most routes kept after each leg
_TURNS = np.linspace(-1, 1, 5)  # of the sharpest
_SHARPEST_TURN_RAD = math.radians(60)
_FIRST_HEADINGS = 36
_HEADING_BINS = 6
_LEAST_PROGRESS = 0.1  # of a leg, so that no route loiters over good ground to lower its mean
_FIRST_WEIGHT = 0.25  # of the error at the start, rising to 1 at half way
_HORIZON = 15.0  # steps for which an error at hand is taken to last
_BLOCK = 600  # routes filtered at once, to stay in the processor's cache
_FINALISTS = 6
_MOST_DETOUR = 10.0
_LONGEST_M = 15e6  # beyond it, the plane of the search wraps round the Earth
_LEAST_LEGS = 32  # so that a program which draws legs straight in degrees shows the same route
_ROOM = 1 - 1e-5  # of the length allowed, so that a file's rounding cannot take a route past it
_WORTH = 0.98  # of the shortest way's error, which a detour must get below
_FURTHER = 4.0  # times the straight line, to say how far the shortest way is


class _Beam(NamedTuple):
    """Routes of one length. The last axis counts them."""

    corners: Array  # points of the open ground, from the start on
    heading_rad: Array
    gaussians: GaussianSum
    cost_m2: Array  # the weighted sum of the squared errors so far

    def take(self, chosen: Array | slice) -> "_Beam":
        corners, heading_rad, gaussians, cost_m2 = self
        return _Beam(
            corners[:, chosen], heading_rad[chosen], gaussians.take(chosen), cost_m2[chosen]
        )


class RouteSearch:
    """Lengths are in the cells of `ground`, which has been aimed at the goal."""

    def __init__(self, forecaster: Forecaster, ground: OpenGround, longest_m: float) -> None:
        self._forecaster, self._ground = forecaster, ground
        steps = forecaster.steps_in(longest_m)
        self._legs = int(np.clip(steps // _STEPS_A_LEG, *_LEGS))
        self._steps_a_leg = max(round(steps / self._legs), 1)
        leg_m = longest_m / self._legs
        self._leg = leg_m / ground.cell_m
        self._model = forecaster.error_model(leg_m / self._steps_a_leg)
        self._turn_rad = min(leg_m / forecaster.vehicle.turn_radius_m, _SHARPEST_TURN_RAD)
        updates = len(_TURNS) * self._legs * self._steps_a_leg * forecaster.lanes
        self._width = int(np.clip(_WORK / updates, *_BEAM))
        altitude_m = forecaster.vehicle.altitude_m
        self._altitude_m = forecaster.terrain.altitude_m if altitude_m is None else altitude_m

    def best_from(self, start: complex) -> list[Array]:
        """The corners of the few best routes to the goal. There may be none."""
        ground, weight = self._ground, 0.0
        sigma_m = np.array([self._forecaster.vehicle.start_sigma_m])
        first = self._model.start(ground.pixels(np.array([start])), sigma_m)
        beam = _Beam(np.array([[start]]), np.zeros(1), first, np.zeros(1))
        arrivals: list[tuple[float, Array]] = []
        for leg in range(1, self._legs):
            if not len(beam.cost_m2):
                break
            beam = self._branched(beam, self._legs - leg)
            share = min(_FIRST_WEIGHT + (1 - _FIRST_WEIGHT) * 2 * leg / self._legs, 1)
            weight += share * self._steps_a_leg
            beam = self._flown(beam, share)
            error_m2 = self._model.error_m2(beam.gaussians)
            here = beam.corners[-1]
            near = np.flatnonzero(np.abs(ground.goal - here) <= self._leg)
            near = near[ground.is_clear(here[near], np.full(len(near), ground.goal))]
            means_m2 = (beam.cost_m2 + self._steps_a_leg * error_m2) / (weight + self._steps_a_leg)
            for one in near[np.argsort(means_m2[near])[:2]]:
                arrivals.append((means_m2[one], np.r_[beam.corners[:, one], ground.goal]))
            horizon = min(_HORIZON, (self._legs - leg) * self._steps_a_leg)
            score = beam.cost_m2 + horizon * error_m2
            score[near] = np.inf  # they have arrived
            beam = self._thinned(beam, score)
        return [corners for _, corners in sorted(arrivals, key=lambda one: one[0])[:_FINALISTS]]

    def _branched(self, beam: _Beam, legs_left: int) -> _Beam:
        """Each route with each next leg that is clear, gains ground and keeps the goal in reach."""
        ground, here = self._ground, beam.corners[-1]
        is_seen = ground.remaining(here) <= LATTICE_STRETCH * np.abs(ground.goal - here) + 1
        aim = np.where(is_seen, ground.goal, ground.ahead(here, math.ceil(self._leg / 2)))
        homeward_rad = np.angle((aim - here) * np.exp(-1j * beam.heading_rad))
        if len(beam.corners) == 1:
            turns_rad = (
                homeward_rad + np.arange(_FIRST_HEADINGS)[:, None] * math.tau / _FIRST_HEADINGS
            )
        else:
            fan_rad = np.repeat(self._turn_rad * _TURNS[:, None], len(here), axis=1)
            turns_rad = np.vstack([fan_rad, np.clip(homeward_rad, -self._turn_rad, self._turn_rad)])
        heading_rad = (beam.heading_rad + turns_rad).ravel()
        parent = np.tile(np.arange(len(here)), len(turns_rad))
        there = here[parent] + self._leg * np.exp(1j * heading_rad)
        remaining = ground.remaining(there)
        least = np.maximum(np.abs(ground.goal - there), (remaining - 2) / LATTICE_STRETCH)
        gains = remaining <= ground.remaining(here)[parent] - _LEAST_PROGRESS * self._leg
        kept = np.flatnonzero(gains & (least <= legs_left * self._leg))
        kept = kept[ground.is_clear(here[parent[kept]], there[kept])]
        beam = beam.take(parent[kept])
        corners = np.vstack([beam.corners, there[kept]])
        return beam._replace(corners=corners, heading_rad=heading_rad[kept])

    def _flown(self, beam: _Beam, weight: float) -> _Beam:
        """With the covariance and the cost carried along the last leg."""
        model = self._model
        for first in range(0, len(beam.cost_m2), _BLOCK):
            block = beam.take(slice(first, first + _BLOCK))
            points = np.linspace(block.corners[-2], block.corners[-1], self._steps_a_leg + 1)
            pixels = self._ground.pixels(points).swapaxes(0, 1)
            chord_m = (points[1] - points[0]) * self._ground.cell_m
            chord_m = np.array([chord_m.imag, -chord_m.real])
            for start, end in zip(pixels, pixels[1:], strict=False):
                model.move(block.gaussians, chord_m)
                model.read(block.gaussians, start, end, self._altitude_m)
                block.cost_m2[:] += weight * model.error_m2(block.gaussians)
        return beam

    def _thinned(self, beam: _Beam, score: Array) -> _Beam:
        """The best route in each bin of place and heading, with bins as fine as the beam allows."""
        order = np.argsort(score)[: np.isfinite(score).sum()]
        here, size = beam.corners[-1, order], self._leg / 8
        heading = np.rint(beam.heading_rad[order] * _HEADING_BINS / math.tau) % _HEADING_BINS
        while True:
            bins = (here.real // size * 2**20 + here.imag // size) * _HEADING_BINS + heading
            best = np.unique(bins, return_index=True)[1]
            if len(best) <= self._width:
                return beam.take(order[best])
            size *= max(math.sqrt(len(best) / self._width), 1.1)


def plan_route(
    forecaster: Forecaster,
    start: Place,
    end: Place,
    max_detour: float,
    avoid: Sequence[Polygon] = (),
    *,
    cross_gaps: bool = False,
) -> Plan:
    """The best route found that is at most `max_detour` times as long as the straight line."""
    if not 1 <= max_detour <= _MOST_DETOUR:
        raise InputError(
            f"--max-detour must be from 1 to {_MOST_DETOUR:g}, not {max_detour:g}; it is the "
            "route's length over the straight line's, so 1.2 allows 20% more."
        )
    field_map = forecaster.field_map
    obstacles = Obstacles(field_map, avoid, allows_gaps=cross_gaps)
    for what, place in (("The start (--from)", start), ("The end (--to)", end)):
        require_on_map(what, field_map, *place)
        if obstacles.enclose(place):
            raise InputError(f"{what} is inside a polygon to avoid; move it, or the polygon.")
    if np.hypot(*offset_m(*start, *end)) < 1e-3:
        raise InputError("--from and --to are the same place; plan a round trip in two parts.")
    straight = Waypoints.through(start, end)
    straight.require_on(field_map)
    longest_m = min(max_detour * straight.length_m, _LONGEST_M)
    forecaster.steps_in(longest_m)

    routes = [straight] * obstacles.spare(straight)
    is_straight_clear = bool(routes)
    ways = _Ways(forecaster, obstacles, (start, end), longest_m)
    routes += [
        route
        for route in ways.shortest() * (not routes) + ways.searched()
        if route.length_m <= _ROOM * longest_m and obstacles.spare(route)
    ]
    if not routes:
        raise ways.refusal(max_detour)
    forecasts = [forecaster.along(_with_short_legs(route)) for route in routes]
    direct = forecasts[0] if is_straight_clear else forecaster.along(straight)
    shortest, *detours = forecasts
    fair = [shortest, *(one for one in detours if one.rms_error_m < _WORTH * shortest.rms_error_m)]
    best = min(fair, key=lambda one: one.rms_error_m**2 + np.mean(one.error_m**2))
    return Plan(best, direct, is_straight_clear)


class _Ways:
    """Routes over the open ground, joined to ends that may lie just outside it."""

    def __init__(
        self, forecaster: Forecaster, obstacles: Obstacles, ends: Sequence[Place], longest_m: float
    ) -> None:
        self._forecaster, self._obstacles = forecaster, obstacles
        self._ends, self._longest_m = ends, longest_m
        start, end = ends
        self._ground = ground = OpenGround(forecaster.field_map, obstacles, start, end, longest_m)
        self._first, last = ground.gate(start), ground.gate(end)
        if self._first is not None and last is not None:
            ground.aim_at(last)
        if last is None or self._first is None or np.isinf(ground.remaining(np.array(self._first))):
            self._first = None

    def shortest(self) -> list[Waypoints]:
        return [] if self._first is None else [self._route(self._ground.shortest_way(self._first))]

    def searched(self) -> list[Waypoints]:
        if self._first is None:
            return []
        ground = self._ground
        latitude, longitude = np.transpose(self._ends)
        gates = ground.places(np.array([self._first, ground.goal]))
        to_gates_m = np.hypot(*offset_m(latitude, longitude, *gates)).sum()
        if (between_m := _ROOM**2 * self._longest_m - to_gates_m) <= 0:
            return []
        search = RouteSearch(self._forecaster, ground, between_m)
        return [self._route(corners) for corners in search.best_from(self._first)]

    def refusal(self, max_detour: float) -> InputError:
        """Why there is no route within the limit, and what would give one."""
        forecaster, obstacles = self._forecaster, self._obstacles
        straight, found = Waypoints.through(*self._ends), self.shortest()
        further = max(_FURTHER, max_detour)
        if not found and further > max_detour:
            longest_m = min(further * straight.length_m, _LONGEST_M)
            found = _Ways(forecaster, obstacles, self._ends, longest_m).shortest()
        has_gaps = not (obstacles.allows_gaps or Obstacles(forecaster.field_map).spare(straight))
        what = ["the map's gaps"] * (not obstacles.allows_gaps)
        what += ["the polygons"] * bool(obstacles.polygons)
        remedy = "move an end"
        if found and (needed := found[0].length_m / straight.length_m) < _MOST_DETOUR:
            enough = math.ceil(100 * max(needed, max_detour) + 1) / 100
            remedy = f"give --max-detour {enough:g} or more"
        else:
            max_detour = further
        return InputError(
            f"No route within {max_detour:g} times the straight line avoids {' and '.join(what)}; "
            f"{remedy}{', or add --cross-gaps' * has_gaps}."
        )

    def _route(self, corners: Array) -> Waypoints:
        start, end = self._ends
        return Waypoints.through(start, *np.transpose(self._ground.places(corners)), end)


def _with_short_legs(route: Waypoints) -> Waypoints:
    longest_m = route.length_m / _LEAST_LEGS
    return Waypoints(*route.at(route.stations_m(longest_m)))
