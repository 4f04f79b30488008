"""Slides the recent path over the whole map, and seeds the places where it fits best.

This only picks the seeds. Their odds come from running the full model over the same steps.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import HEADING_OVERLAP, seeds
from qmag_nav.localization.tracking.blocks.map_error import REGISTRATION
from qmag_nav.localization.tracking.blocks.terms import Priors
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step, Trace

_HEADINGS = 48
_MOST_AUTO_SEEDS = 3_000_000  # places × headings
_MOST_WHEEL_SEEDS = 200_000_000
_CHUNK = 1 << 15
_LEAST_NEW_GROUND = 0.1
_RARE_EVERY = 5  # the best fifth of the seeds are tried with a rarer grade of odometry too


class _Read(NamedTuple):
    """A trace, less the vehicle's field. The arrays are by channel, in the odom frame."""

    trace: Trace
    time_s: float
    place_m: complex  # from the middle of the path
    change_nt: Array  # since the lane's last trace; NaN if it has only one
    doubt_nt2: Array  # that its offset has gained since then


class MapSearch:
    def __init__(self, model: Model) -> None:
        self.model = model
        terrain = model.terrain
        self._spacing = max(1, round(constants.SEED_SPACING * terrain.resolution_cells))
        known = np.isfinite(terrain.map.anomaly_nt[:: self._spacing, :: self._spacing])
        self.pixels = (np.argwhere(known) * self._spacing).astype(np.float32)
        if model.settings.region:
            self.pixels = self.pixels[self._in_region()]
        self.places = len(self.pixels)
        wheels, count = model.grades.wheel_share, len(self.pixels) * _HEADINGS
        if wheels == 1 and count > _MOST_WHEEL_SEEDS:
            raise InputError(
                "The map is too large to search at every heading; set tracker.region or clip it."
            )
        self.tries_headings = wheels == 1 or (wheels > 0 and count <= _MOST_AUTO_SEEDS)
        gap = math.tau / _HEADINGS
        self._headings = [(0.0, 0.0, 1 - wheels)] * (wheels < 1)  # with their σ and prior
        if self.tries_headings:
            ring = (HEADING_OVERLAP * gap, wheels / _HEADINGS)
            self._headings += [(k * gap, *ring) for k in range(_HEADINGS)]

    def seeds(self, steps: Sequence[Step], terms: Priors = ()) -> GaussianSum:
        """GaussianSum at the first step, each with its share of a prior that sums to 1.

        `terms` help to pick the places. The seeds' own are left empty.
        """
        reads = _reads(steps, terms)
        headings, middle = self._headings, steps[len(steps) // 2].waypoint
        most = int(
            np.clip(3 * math.sqrt(len(self.pixels) * len(headings) ** 0.5), *constants.SEEDS)
        )
        wanted = min(most, 4 * most // len(headings))
        fits = [
            self._best_places(reads, heading, sigma, wanted if sigma else most)
            for heading, sigma, _ in headings
        ]
        scores = [fit[1] + math.log(one[2]) for fit, one in zip(fits, headings, strict=True)]
        ranked = np.sort(np.concatenate([[-np.inf], *scores]))
        least, good = ranked[-most:][0], ranked[-most // _RARE_EVERY :][0]

        parts = []
        grades = self.model.grades
        priors = grades.prior * grades.plausible(middle.speed_mps)
        for (pixels, _), score, (heading, sigma, prior) in zip(fits, scores, headings, strict=True):
            # The likeliest grade of the family, and the likeliest on the other side of poor.
            family = priors * (grades.has_north != bool(sigma))
            usual = family.argmax()
            rare = (family * (grades.is_poor != grades.is_poor[usual]) + 1e-9 * family).argmax()
            for grade, bar, share in ((usual, least, 0.75), (rare, good, 0.25)):
                if len(chosen := pixels[score >= bar]):
                    parts.append(seeds(self.model, chosen, grade, middle, heading, sigma))
                    parts[-1].log_weight[:] = math.log(share * prior / len(self.pixels))
        found = GaussianSum.joined([self.model.nothing(), *parts])
        # What a seed knows is the matched position, so the true one has the registration error too.
        registration = found.covariance_of(REGISTRATION)
        found.covariance_of(POSITION)[:] = (0.5 * self._spacing) ** 2 * np.eye(2) + registration
        found.covariance_of(POSITION, REGISTRATION)[:] = -registration
        found.covariance_of(REGISTRATION, POSITION)[:] = -registration
        self.model.predict(found, Leg(middle, steps[0].waypoint))
        return found

    def _best_places(
        self, reads: list[_Read], heading: float, sigma: float, wanted: int
    ) -> tuple[Array, Array]:
        """The best places for the middle of the path, with their scores."""
        chunks = -(-len(self.pixels) // _CHUNK)
        # Interleaved chunks each sample the whole map, so each can drop its worst on its own.
        kept = 2 * wanted // chunks + 1
        turn = cmath.rect(1, heading)
        fits = [
            self._slide(self.pixels[k::chunks], reads, turn, sigma, kept) for k in range(chunks)
        ]
        return np.concatenate([f[0] for f in fits]), np.concatenate([f[1] for f in fits])

    def _slide(
        self, places: Array, reads: list[_Read], turn: complex, sigma: float, kept: int
    ) -> tuple[Array, Array]:
        """Score a rigid path with a scalar filter on each offset, halving the places as it goes."""
        model, (first, time_s, *_) = self.model, reads[0]
        lanes = {one.trace.lane: model.lanes[one.trace.lane] for one in reads}
        state = np.zeros((7 + 2 * sum(map(len, lanes.values())), len(places)), np.float32)
        state[:2] = places.T
        state[2:6] = model.terrain.pixels_per_metre(places).T.reshape(4, -1)
        rows: dict[object, int] = {}  # of each channel's offset, and of the first on each terrain
        for number, (trace, _, place_m, changes_nt, doubts_nt2) in enumerate(reads):
            along_m, score = place_m * turn, state[6]
            pixel = state[:2] + state[2:4] * along_m.real + state[4:6] * along_m.imag
            # A seed is up to half a resolution out, which costs a part of the field's change.
            out = math.hypot(0.25, sigma * abs(trace.arms_m[0]) / model.terrain.step_m)
            for channel, read_nt, change_nt, doubt_nt2 in zip(
                lanes[trace.lane],
                _turned(trace.linear[:, 0], turn),
                _turned(changes_nt, turn),
                doubts_nt2.tolist(),
                strict=True,
            ):
                terrain = channel.terrain
                if is_first := channel.error not in rows:
                    row = rows[channel.error] = max(rows.values(), default=5) + 2
                    if (shared := rows.setdefault(terrain, row)) < row:
                        state[row : row + 2] = state[shared : shared + 2]
                    else:
                        state[row] = terrain.core_shift_nt(state[:2].T, first.altitude_m, time_s)
                    bias = channel.loose if shared < row else channel.bias
                    state[row + 1] += bias.sigma_nt**2
                offset_nt, offset_nt2 = state[rows[channel.error] :][:2]
                miss_nt = read_nt - terrain.level_nt - offset_nt
                miss_nt -= terrain.field_and_detail_nt(pixel, trace.altitude_m).real
                change_nt = terrain.typical_change_nt if math.isnan(change_nt) else change_nt
                noise_nt2 = terrain.error_variance_nt2(pixel, trace.altitude_m)
                noise_nt2 += (out * change_nt) ** 2 + trace.variance_nt2
                offset_nt2 += doubt_nt2
                variance = offset_nt2 + noise_nt2
                off_map = np.isnan(miss_nt)
                miss_nt[off_map] = 0
                squared = miss_nt * miss_nt / variance + np.float32(6) * off_map
                cost = 0.5 * np.log(variance) + 2.5 * np.log1p(squared / 4)
                score -= trace.contrast.new_ground * cost
                gain = offset_nt2 / variance
                if is_first and len(lanes) > 1:  # few steps follow, in which to forget a large bias
                    gain = 1 - noise_nt2 / (variance + miss_nt * miss_nt)
                offset_nt += gain * miss_nt
                offset_nt2[:] = (gain + 0.15) * noise_nt2
            is_last, count = number == len(reads) - 1, state.shape[1]
            wanted = kept if is_last else max(kept, count // 2)
            if wanted < count and (number % 2 or is_last):
                state = state.take(np.argpartition(score, -wanted)[-wanted:], axis=1)
        return state[:2].T, state[6]

    def _in_region(self) -> Array:
        south, west, north, east = self.model.settings.region
        latitude, longitude = self.model.terrain.grid.to_geodetic(*self.pixels.T.astype(float))
        width = 360 if east - west >= 360 else (east - west) % 360
        inside = (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= width)
        if not inside.any():
            raise InputError(
                "tracker.region holds no part of the map; give south, west, north, east in degrees."
            )
        return inside


def _reads(steps: Sequence[Step], terms: Priors) -> list[_Read]:
    """Of the traces that cover new ground, in their order."""
    middle_m = steps[len(steps) // 2].waypoint.place_m
    likeliest = max(terms, key=lambda one: one[0])[1].mean if terms else np.zeros(0)
    pairs = [
        (step.waypoint, one.without(likeliest))
        for step in steps
        for one in step.traces
        if one.contrast.new_ground > _LEAST_NEW_GROUND
    ]
    reads, last = [], dict[int, Trace]()
    for number, (end, trace) in enumerate(pairs):
        later = (one for _, one in pairs[number + 1 :] if one.lane == trace.lane)
        beside = last.get(trace.lane) or next(later, None)
        change = trace.linear - (beside.linear if beside else np.nan)
        turned = (change if trace.lane in last else trace.linear)[:, 1:]
        doubt_nt2 = np.zeros(len(change))
        for share, one in terms if turned.size else ():
            doubt_nt2 += share * ((turned @ one.covariance) * turned).sum(axis=1)
        place_m = end.place_m + trace.centre_m - middle_m
        reads.append(_Read(trace, end.time_s, place_m, change[:, 0], doubt_nt2))
        last[trace.lane] = trace
    return reads


def _turned(values_nt: Array, turn: complex) -> list[float]:
    """From the odom frame to up, east and north."""
    first, *level = values_nt.tolist()
    level_nt = complex(*level) * turn
    return [first, level_nt.real, level_nt.imag][: len(values_nt)]
