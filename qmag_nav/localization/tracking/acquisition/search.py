"""Slides the recent path over the whole map, and seeds the places where it fits best.

This only picks the seeds. Their odds come from running the full model over the same steps.
"""

import math
from collections.abc import Sequence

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
from qmag_nav.localization.tracking.steps import Step

_HEADINGS = 48
_MOST_AUTO_SEEDS = 3_000_000  # places × headings
_MOST_WHEEL_SEEDS = 200_000_000
_CHUNK = 1 << 15
_RARE_EVERY = 5  # the best fifth of the seeds are tried with a rarer grade of odometry too


class MapSearch:
    def __init__(self, model: Model) -> None:
        self.model = model
        terrain = model.terrain
        self._spacing = max(1, round(constants.SEED_SPACING * terrain.resolution_cells))
        known = np.isfinite(terrain.map.anomaly_nt[:: self._spacing, :: self._spacing])
        self._places = (np.argwhere(known) * self._spacing).astype(np.float32)
        if model.settings.region:
            self._places = self._places[self._in_region()]
        self.places = len(self._places)
        wheels, count = model.grades.wheel_share, len(self._places) * _HEADINGS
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
        doubts_nt2 = np.zeros((len(self.model.channels), len(steps)))
        if terms:
            likeliest = max(terms, key=lambda one: one[0])[1]
            steps = [step.without(likeliest.mean) for step in steps]
            changes = np.diff([step.regressors for step in steps], axis=0, prepend=0)
            for share, one in terms:
                doubts_nt2 += share * ((changes @ one.covariance) * changes).sum(axis=2).T
        headings, middle = self._headings, steps[len(steps) // 2].waypoint
        most = int(
            np.clip(3 * math.sqrt(len(self._places) * len(headings) ** 0.5), *constants.SEEDS)
        )
        wanted = min(most, 4 * most // len(headings))
        fits = [
            self._best_places(steps, doubts_nt2, heading, wanted if sigma else most)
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
                    parts[-1].log_weight[:] = math.log(share * prior / len(self._places))
        found = GaussianSum.joined([self.model.nothing(), *parts])
        # What a seed knows is the matched position, so the true one has the registration error too.
        registration = found.covariance_of(REGISTRATION)
        found.covariance_of(POSITION)[:] = (0.5 * self._spacing) ** 2 * np.eye(2) + registration
        found.covariance_of(POSITION, REGISTRATION)[:] = -registration
        found.covariance_of(REGISTRATION, POSITION)[:] = -registration
        self.model.predict(found, Leg(middle, steps[0].waypoint))
        return found

    def _best_places(
        self, steps: Sequence[Step], doubts_nt2: Array, heading: float, wanted: int
    ) -> tuple[Array, Array]:
        """The best places for the middle of the path, with their scores."""
        turn, middle_m = np.exp(1j * heading), steps[len(steps) // 2].waypoint.place_m
        path_m = np.array([step.centre_m - middle_m for step in steps]) * turn
        level_nt = np.array([step.level_nt for step in steps]) * turn
        reads_nt = np.array([[step.field_nt for step in steps], level_nt.real, level_nt.imag])
        reads = np.stack([reads_nt[: len(doubts_nt2)], doubts_nt2], axis=-1)
        chunks = -(-len(self._places) // _CHUNK)
        # Interleaved chunks each sample the whole map, so each can drop its worst on its own.
        kept = 2 * wanted // chunks + 1
        fits = [
            self._slide(self._places[k::chunks], steps, path_m, reads, kept) for k in range(chunks)
        ]
        return np.concatenate([f[0] for f in fits]), np.concatenate([f[1] for f in fits])

    def _slide(
        self, places: Array, steps: Sequence[Step], path_m: Array, reads: Array, kept: int
    ) -> tuple[Array, Array]:
        """Score a rigid path with a scalar filter on each offset, halving the places as it goes.

        `reads` has, by channel and step, the reading and the variance that its offset gains.
        """
        terrain, channels = self.model.terrain, self.model.channels
        state = np.zeros((7 + 2 * len(channels), len(places)), np.float32)
        state[:2] = places.T
        state[2:6] = terrain.pixels_per_metre(places).T.reshape(4, -1)
        state[7] = terrain.core_shift_nt(places, steps[0].altitude_m, steps[0].waypoint.time_s)
        state[8::2] = [[channel.bias.sigma_nt**2] for channel in channels]
        for number, (step, along_m) in enumerate(zip(steps, path_m.tolist(), strict=True)):
            pixel, score = (
                state[:2] + state[2:4] * along_m.real + state[4:6] * along_m.imag,
                state[6],
            )
            for (terrain, *_), read, offset_nt, offset_nt2 in zip(
                channels, reads.tolist(), state[7::2], state[8::2], strict=True
            ):
                (read_nt, doubt_nt2), last_nt = read[number], read[abs(number - 1)][0]
                miss_nt = read_nt - terrain.level_nt - offset_nt
                miss_nt -= terrain.field_and_detail_nt(pixel, step.altitude_m).real
                # A seed is up to half a resolution out, which costs a part of the field's change.
                noise_nt2 = terrain.error_variance_nt2(pixel, step.altitude_m)
                noise_nt2 += (0.25 * (read_nt - last_nt)) ** 2 + step.variance_nt2
                offset_nt2 += doubt_nt2
                variance = offset_nt2 + noise_nt2
                off_map = np.isnan(miss_nt)
                miss_nt[off_map] = 0
                squared = miss_nt * miss_nt / variance + np.float32(6) * off_map
                score -= 0.5 * np.log(variance) + 2.5 * np.log1p(squared / 4)
                gain = offset_nt2 / variance
                offset_nt += gain * miss_nt
                offset_nt2[:] = (gain + 0.15) * noise_nt2
            is_last, count = number == len(steps) - 1, state.shape[1]
            wanted = kept if is_last else max(kept, count // 2)
            if wanted < count and (number % 2 or is_last):
                state = state.take(np.argpartition(score, -wanted)[-wanted:], axis=1)
        return state[:2].T, state[6]

    def _in_region(self) -> Array:
        south, west, north, east = self.model.settings.region
        latitude, longitude = self.model.terrain.grid.to_geodetic(*self._places.T.astype(float))
        width = 360 if east - west >= 360 else (east - west) % 360
        inside = (south <= latitude) & (latitude <= north) & ((longitude - west) % 360 <= width)
        if not inside.any():
            raise InputError(
                "tracker.region holds no part of the map; give south, west, north, east in degrees."
            )
        return inside
