"""Fit the constants of the map's error by likelihood along the true paths of real surveys.

With --left-out, each survey in turn is left out of the fit and then tracked with its result.
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np
import runs
from scipy import ndimage
from scipy.optimize import minimize

from qmag_nav import Tracker
from qmag_nav.arrays import Array
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants, scales
from qmag_nav.localization.tracking.blocks.bias import Bias
from qmag_nav.localization.tracking.blocks.map_error import DETAIL, Detail, MapError
from qmag_nav.localization.tracking.measurements.channel import Channel
from qmag_nav.localization.tracking.state_space import StateSpace
from qmag_nav.localization.tracking.terrain import Terrain

# Each with its weight in the fit, by how much independent ground it has.
SURVEYS = {"britain": 3, "rio-west": 1.5, "wisconsin": 1.5, "dykes": 1.5}
SURVEYS |= {"loop-square": 0.7, "loop-library": 0.7, "loop-cross": 0.3, "mall": 0.5}
# Where every fit begins: round numbers, the same whichever survey is left out.
FIRST = {
    "ERROR_PER_DETAIL": 2.0,
    "SLOPE_SHARE": 0.01,
    "NEARBY_SHARE": 0.3,
    "TYPICAL_SHARE": 0.3,
    "BAND_POWER": 0.5,
    "WHITE_SHARE": 0.1,
    "LEAST_BAND": 0.3,
    "ERROR_LENGTH": 1.0,
    "LENGTH_LEARNING": 2.0,
    "LEVELLING_SHARE": 0.003,
    "SIZE_SPREAD": 2.0,
    "SIZE_LEARNING": 3.0,
    "SIZE_KEPT": 0.5,
    "SIZE_JUMP": 1.0,
    "PRIOR_STEPS": 5.0,
    "DETAIL_SIGMA": 0.5,
}
STEPS = 70  # paths are cut into pieces this long, and all pieces run at once


def steps_along(name: str) -> list[Array]:
    """For each run: a row for each step, of its distance, time, miss, detail, band and signs."""
    field_map, found = runs.field_map(name), []
    chosen = runs.recordings(name)[:: 5 if "loop" in name else 2 if name[0] in "br" else 1]
    terrain = Terrain(field_map, chosen[0].time_s[0])
    *signs, typical = scales.error_signs(field_map.anomaly_nt, terrain.resolution_cells)
    band = field_map.uncertainty_nt
    for run in chosen:
        pixel = np.array(field_map.grid.to_pixel(*run.truth.T))
        rows = zip(pixel.T, np.nan_to_num(run.altitude_m), run.time_s, strict=True)
        both = np.array(
            [
                terrain.field_and_detail_nt(p[:, None], h)[0] + terrain.core_shift_nt(p, h, t)
                for p, h, t in rows
            ]
        )
        gone = np.cumsum([0, *np.hypot(*np.diff(pixel))]) / terrain.resolution_cells
        local = [
            gone * np.nan
            if one is None
            else ndimage.map_coordinates(one, pixel, order=0, mode="nearest")
            for one in (band, *signs)
        ]
        miss_nt = run.field_nt - terrain.level_nt - both.real
        table = np.column_stack([gone, run.time_s, miss_nt, both.imag, *local, 0 * gone + typical])
        ends = [1]
        for row in range(1, len(gone)):
            if gone[row] - gone[ends[-1] - 1] >= terrain.step_m / terrain.resolution_m:
                ends.append(row + 1)
        steps = np.array([part.mean(axis=0) for part in np.split(table, ends)[:-1]])
        found.append(steps[np.isfinite(steps[:, 2])])
    return found


@cache
def pieces() -> tuple[Array, Array, Array]:
    """The columns by step and piece, which steps are real, and each piece's survey."""
    cut = [
        (number, steps[first : first + STEPS])
        for number, name in enumerate(SURVEYS)
        for steps in steps_along(name)
        for first in range(0, len(steps) - 10, STEPS)
    ]
    table = np.array([np.pad(part, ((0, STEPS - len(part)), (0, 0)), "edge") for _, part in cut]).T
    is_real = np.arange(STEPS)[:, None] < [len(part) for _, part in cut]
    return table, is_real, np.array([number for number, _ in cut])


def log_likelihoods(values: dict[str, float]) -> Array:
    """Each survey's mean for a step, with these constants."""
    vars(constants).update(values)
    (gone, time_s, miss_nt, detail_nt, band_nt, *signs), is_real, survey = pieces()
    error_nt2 = scales.blended_nt2(tuple(signs), band_nt)
    distance = np.maximum(np.diff(gone, axis=0, prepend=gone[:1]), constants.STEP / 3)
    hours = np.diff(time_s, axis=0, prepend=time_s[:1]) / 3600
    channel, start = Channel(None, Bias("bias", 30, 0), MapError("error"), 0), Waypoint(0, 0, 0, 0)
    space = StateSpace([channel.bias, channel.error, Detail()])
    state, total = space.prior(len(survey), start, is_fresh=1), np.zeros(len(survey))
    channel.bias.widen(state, 30 * error_nt2[0])
    for k in range(STEPS):
        F = channel.error.fading(state, distance[k])
        state.predict({("error", "error"): F}, {("bias", "bias"): 6**2 * hours[k, :, None, None]})
        channel.error.change_size(state)
        noise = channel.map_noise(state, distance[k], error_nt2[k], 0.0)
        H = channel.jacobian() | {DETAIL: detail_nt[k, :, None]}
        innovation = np.where(
            is_real[k], miss_nt[k] - (state.mean * state.dense(H)).sum(axis=1), np.nan
        )
        is_fresh = channel.is_fresh(state)
        density = channel.update(state, innovation, H, 0.0, noise, distance[k], is_fresh)
        total += np.nan_to_num(density) * (k > 0)
        state["is_fresh"] *= ~is_real[k]
    return np.bincount(survey, total) / np.bincount(survey, is_real[1:].sum(axis=0))


def fit(left_out: str = "") -> dict[str, float]:
    weights = np.array([weight * (name != left_out) for name, weight in SURVEYS.items()])
    first = np.log(list(FIRST.values()))

    def values(logs: Array) -> dict[str, float]:
        return dict(zip(FIRST, np.exp(logs).tolist(), strict=True))

    def cost(logs: Array) -> float:
        mean = log_likelihoods(values(logs)) @ weights / weights.sum()
        return -10 * mean + 0.01 * np.sum((logs - first) ** 2)

    bounds = [(None, 0 if name in ("BAND_POWER", "SIZE_KEPT") else None) for name in FIRST]
    options = {"maxiter": 12, "eps": 1e-3}
    return values(minimize(cost, first, method="L-BFGS-B", bounds=bounds, options=options).x)


def tracked_left_out(name: str) -> str:
    vars(constants).update(fit(name))
    tracker, scores = Tracker(runs.field_map(name)), []
    for run in runs.recordings(name):
        tracker.reset()
        tracker.set_start(run.guess)
        began_s = time.process_time()
        scores.append(runs.score(run, runs.track(tracker, run), began_s))
    return runs.line(name, scores)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--left-out", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    runs.require_data()
    if not arguments.left_out:
        shipped = {name: getattr(constants, name) for name in FIRST}
        for name, value in fit().items():
            print(f"{name:18}{value:8.3g}  (shipped: {shipped[name]:g})")
        return
    for name in SURVEYS:
        runs.field_map(name)
    print(runs.HEADING)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for line in pool.map(tracked_left_out, SURVEYS):
            print(line, flush=True)


if __name__ == "__main__":
    main()
