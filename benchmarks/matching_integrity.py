"""How often a locked snapshot fix is right, on the real map of Britain at 30 arc-seconds.

Readings are the map plus Gaussian noise of a 1.5 s budget, at places drawn evenly over its valid
cells. A fix is right if the truth is within its 99.9% ellipse or in its cell. An argument scales
the number of runs.
"""

import math
import sys
import time
from collections import Counter

import numpy as np
from real_data import DATA

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.localization.snapshot.matcher import MatchingSettings, SnapshotMatcher
from qmag_nav.localization.snapshot.total_field import CORNER_SHIFTS

TIME_S = parse_date("2025-06-01")
SIGMA_NT = 0.29
ELLIPSE_99_9 = -2 * math.log(0.001)
WIDE_M = np.array([(1500, 0), (-1200, 300), (100, 1400), (0, -1100), (250, 200)], float)


def on_corners(sensors=4, map_error_nt=0.0, offset_nt=0.0):
    def fix(matcher, pixel, rng):
        field_map = matcher.field_map
        field_nt = field_map.total_at(
            *field_map.grid.to_geodetic(*(pixel + CORNER_SHIFTS).T), TIME_S
        )
        field_nt += rng.normal(0, math.hypot(SIGMA_NT, map_error_nt), 4) + rng.normal(0, offset_nt)
        field_nt[sensors:] = np.nan
        return matcher.match_corners(field_nt, SIGMA_NT**2, TIME_S), pixel + 0.5

    return fix


def anywhere(offsets_m=None):
    """An array at any heading; or with no offsets, a cell's size and heading but off its nodes."""

    def fix(matcher, pixel, rng):
        field_map, pixel = matcher.field_map, pixel + rng.random(2)
        place = field_map.grid.to_geodetic(*pixel)
        yaw_rad, own_m = rng.uniform(-math.pi, math.pi), offsets_m
        if own_m is None:
            yaw_rad, own_m = 0.0, (CORNER_SHIFTS - 0.5) @ field_map.grid.metres_per_pixel(*pixel).T
        turned = (own_m @ (1, 1j)) * np.exp(1j * yaw_rad)
        fields_nt = field_map.total_at(*displace(*place, turned.real, turned.imag), TIME_S)
        readings = [
            FieldReading(TIME_S, rng.normal(field_nt, SIGMA_NT), SIGMA_NT**2, (*offset, 0.0))
            for field_nt, offset in zip(fields_nt, own_m, strict=True)
        ]
        return matcher.match(readings, yaw_rad=yaw_rad), pixel

    return fix


ERRORS = on_corners(map_error_nt=2, offset_nt=30), {"map_error_nt": 2, "offset_sigma_nt": 30}
# Name: runs, how the readings are made, the settings, and the share of steepest cells to draw from.
AS_STATED = {
    "corner": (4000, on_corners(), {}),
    "gradient": (1000, on_corners(), {"metric": "gradient"}),
    "three sensors": (500, on_corners(sensors=3), {}),
    "2 nT map error, 30 nT offset": (1000, *ERRORS),
    "the same, steepest tenth": (3000, *ERRORS, 0.1),
    "five sensors 3 km across": (60, anywhere(WIDE_M), {}),
    "cell-sized, off the nodes": (60, anywhere(), {"on_nodes": 0}),
}
NOT_AS_STATED = {
    "30 nT offset": (1000, on_corners(offset_nt=30), {}),
    "30 nT offset, doubt 0": (1000, on_corners(offset_nt=30), {"doubt": 0}),
    "2 nT map error": (1000, on_corners(map_error_nt=2), {}),
    "cell-sized, off the nodes": (100, anywhere(), {}),
}


def is_right(estimate, grid, pixel):
    miss_m = np.array(offset_m(*grid.to_geodetic(*pixel), estimate.latitude, estimate.longitude))
    same_cell = np.floor(grid.to_pixel(estimate.latitude, estimate.longitude)) == np.floor(pixel)
    inside = miss_m @ np.linalg.solve(estimate.covariance_en_m2, miss_m) <= ELLIPSE_99_9
    return bool(inside or same_cell.all())


def report(field_map, index, name, runs, fix, settings, share=1.0):
    matcher = SnapshotMatcher(field_map, MatchingSettings(**settings), index=index)
    rng, counts, start_s = np.random.default_rng(0), Counter(), time.process_time()
    slopes_nt = np.hypot(*index.features.features_nt[:, :2].T)
    cells = index.features.cells[slopes_nt >= np.quantile(slopes_nt, 1 - share)]
    levels_m = []
    for cell in rng.choice(np.sort(cells), runs):
        estimate, pixel = fix(matcher, np.array(divmod(int(cell), field_map.grid.shape[1])), rng)
        counts[estimate.status] += 1
        if estimate.status is Status.LOCKED:
            counts["right"] += is_right(estimate, field_map.grid, pixel)
            truth = field_map.grid.to_geodetic(*pixel)
            error_m = math.hypot(*offset_m(*truth, estimate.latitude, estimate.longitude))
            counts["exceeded"] += error_m > estimate.protection_m
            levels_m.append(estimate.protection_m)
    locked = counts[Status.LOCKED]
    print(
        f"  {name:<30}{runs:5} runs: locked {locked / runs:5.1%}, lost "
        f"{counts[Status.LOST] / runs:5.1%}; right {counts['right']} of {locked} "
        f"({counts['right'] / max(locked, 1):.1%}); protection level exceeded "
        f"{counts['exceeded']}, median {np.median(levels_m or [math.nan]):,.0f} m; "
        f"{1e3 * (time.process_time() - start_s) / runs:.0f} ms each",
        flush=True,
    )


def main():
    path = DATA / "maps/britain_30arcsec.tif"
    if not path.exists():
        print(f"skipped: {path} is absent; QMAG_NAV_DATA names the folder of real data")
        return
    scale = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
    field_map = open_map(path)
    index = MapIndex.build(field_map, TIME_S)
    for title, cases in (
        ("Errors as the settings state them (target: 99% of locks right)", AS_STATED),
        ("Errors that the settings do not state (no target)", NOT_AS_STATED),
    ):
        print(title)
        for name, (runs, *case) in cases.items():
            report(field_map, index, name, math.ceil(scale * runs), *case)


if __name__ == "__main__":
    main()
