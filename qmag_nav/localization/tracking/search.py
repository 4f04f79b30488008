"""Slides the recent path over the whole map, and seeds the places where it fits best.

This only picks the seeds. Their odds come from running the full model over the same steps.
"""

import math
from collections.abc import Sequence

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.hypotheses import PIXEL, WARP, Hypotheses
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.seeding import HEADING_OVERLAP, seeds
from qmag_nav.localization.tracking.steps import Step

_HEADINGS = 48
_MOST_AUTO_SEEDS = 3_000_000  # places × headings
_MOST_WHEEL_SEEDS = 200_000_000
_CHUNK = 1 << 15
_ORDINARY_INS, _POOR_INS, _WHEELS, _POOR_WHEELS = 1, 2, 5, 6
_POOR_EVERY = 5  # the best fifth of the seeds are tried with poor odometry too


class MapSearch:
    def __init__(self, model: Model) -> None:
        self.model = model
        terrain = model.terrain
        self._spacing = max(1, round(0.85 * terrain.resolution_cells))
        known = np.isfinite(terrain.map.anomaly_nt[:: self._spacing, :: self._spacing])
        self._places = (np.argwhere(known) * self._spacing).astype(np.float32)
        if model.settings.region:
            self._places = self._places[self._in_region()]
        self.places = len(self._places)
        odometry, count = model.settings.odometry, len(self._places) * _HEADINGS
        if odometry == "wheel" and count > _MOST_WHEEL_SEEDS:
            raise InputError(
                "The map is too large to search at every heading; set tracker.region or clip it."
            )
        self.tries_headings = odometry == "wheel" or (
            odometry == "auto" and count <= _MOST_AUTO_SEEDS
        )
        north = float(model.motion.prior @ model.motion.has_north)
        gap = math.tau / _HEADINGS
        self._headings = [(0.0, 0.0, north)] * (odometry != "wheel")  # with their σ and prior
        if self.tries_headings:
            ring = (HEADING_OVERLAP * gap, (1 - north) / _HEADINGS)
            self._headings += [(k * gap, *ring) for k in range(_HEADINGS)]

    def seeds(self, steps: Sequence[Step]) -> Hypotheses:
        """Hypotheses at the first step, each with its share of a prior that sums to 1."""
        headings, middle = self._headings, steps[len(steps) // 2].waypoint
        most = int(
            np.clip(3 * math.sqrt(len(self._places) * len(headings) ** 0.5), *constants.SEEDS)
        )
        wanted = min(most, 4 * most // len(headings))
        fits = [
            self._best_places(steps, middle.place_m, heading, wanted if sigma else most)
            for heading, sigma, _ in headings
        ]
        scores = [fit[1] + math.log(one[2]) for fit, one in zip(fits, headings, strict=True)]
        ranked = np.sort(np.concatenate([[-np.inf], *scores]))
        least, good = ranked[-most:][0], ranked[-most // _POOR_EVERY :][0]

        parts = []
        for (pixels, _), score, (heading, sigma, prior) in zip(fits, scores, headings, strict=True):
            usual, poor = (_WHEELS, _POOR_WHEELS) if sigma else (_ORDINARY_INS, _POOR_INS)
            for grade, bar, share in ((usual, least, 0.75), (poor, good, 0.25)):
                if len(chosen := pixels[score >= bar]):
                    parts.append(seeds(self.model, chosen, grade, middle, (heading, sigma)))
                    parts[-1].log_odds = math.log(share * prior / len(self._places))
        found = Hypotheses.joined([Hypotheses.zeros(0), *parts])
        found.covariance[:, PIXEL, PIXEL] = (0.5 * self._spacing) ** 2 * np.eye(2)
        warp = self.model.motion.warp_variance(np.exp(found.log_size))
        found.covariance[:, WARP, WARP] = warp[:, None, None] * np.eye(2)
        self.model.motion.move(found, middle, steps[0].waypoint)
        return found

    def _best_places(
        self, steps: Sequence[Step], middle_m: complex, heading: float, wanted: int
    ) -> tuple[Array, Array]:
        """The best places for the middle of the path, with their scores."""
        path_m = np.array([step.centre_m - middle_m for step in steps]) * np.exp(1j * heading)
        chunks = -(-len(self._places) // _CHUNK)
        # Interleaved chunks each sample the whole map, so each can drop its worst on its own.
        kept = 2 * wanted // chunks + 1
        fits = [self._slide(self._places[k::chunks], steps, path_m, kept) for k in range(chunks)]
        return np.concatenate([f[0] for f in fits]), np.concatenate([f[1] for f in fits])

    def _slide(
        self, places: Array, steps: Sequence[Step], path_m: Array, kept: int
    ) -> tuple[Array, Array]:
        """Score a rigid path with a scalar filter on the offset, halving the places as it goes."""
        terrain = self.model.terrain
        state = np.zeros((9, len(places)), np.float32)
        state[:2] = places.T
        state[2:6] = terrain.pixels_per_metre(places).T.reshape(4, -1)
        state[6] = terrain.core_shift_nt(places, steps[0].altitude_m, steps[0].waypoint.time_s)
        state[7] = self.model.bias_sigma_nt**2
        last_nt = steps[1].field_nt
        for number, (step, along_m) in enumerate(zip(steps, path_m.tolist(), strict=True)):
            pixel = state[:2] + state[2:4] * along_m.real + state[4:6] * along_m.imag
            offset_nt, offset_nt2, score = state[6:]
            miss_nt = step.field_nt - terrain.level_nt - offset_nt
            miss_nt -= terrain.field_and_detail_nt(pixel, step.altitude_m).real
            # A seed is up to half a resolution out, which costs a part of the field's change.
            noise_nt2 = terrain.error_variance_nt2(pixel, step.altitude_m)
            noise_nt2 += (0.25 * (step.field_nt - last_nt)) ** 2 + step.variance_nt2
            last_nt = step.field_nt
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
        return state[:2].T, state[8]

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
