"""Gridding methods on six squares of the Britain survey, with every fifth line left out.

Verde and Harmonica run where they are installed, each with the best of several settings on the
lines left out, which favours them. `map grid` runs with its defaults.
"""

import itertools
import sys
import time
import warnings
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import bilinear
from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.points import Points, average_along_lines
from qmag_nav.mapping.survey.readings import Survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.recordings.surveys.files import read_survey

sys.path.append(str(Path(__file__).resolve().parents[1]))
from real_data import DATA  # noqa: E402

SURVEY = DATA / "surveys/britain_flight_lines.csv.xz"
SQUARES = {
    "Grampians": (56.9, -4.2),
    "Sutherland": (58.2, -4.6),
    "Borders": (55.5, -3.2),
    "Lakes": (54.6, -3.0),
    "Wales": (52.6, -3.6),
    "Midlands": (52.8, -1.3),
}
HALF_M, MARGIN_M, CELL_M = 22_000.0, 4000.0, 500.0
OURS = "map grid"


def as_points(survey: Survey, frame: MapFrame) -> Points:
    xy_m = np.column_stack(frame.to_map(survey.latitude, survey.longitude))
    return Points(xy_m, survey.altitude_m, survey.field_nt, survey.line)


def peers(kept: Points, asked: Points):
    """The method, its settings and its predictions."""
    yield "Linear", "", griddata(kept.xy_m, kept.anomaly_nt, asked.xy_m)
    mean_nt = kept.anomaly_nt.mean()
    if find_spec("verde"):
        import verde

        for damping in (1e-8, 1e-6, 1e-4):
            spline = verde.Spline(damping=damping).fit(
                tuple(kept.xy_m.T), kept.anomaly_nt - mean_nt
            )
            yield (
                "Verde spline",
                f"damping {damping}",
                spline.predict(tuple(asked.xy_m.T)) + mean_nt,
            )
    if find_spec("harmonica"):
        import harmonica

        for depth, damping in itertools.product((1000, 2000, 4000, 8000), (0.01, 0.1, 1)):
            sources = harmonica.EquivalentSources(depth=depth, damping=damping, parallel=False)
            sources.fit((*kept.xy_m.T, kept.height_m), kept.anomaly_nt - mean_nt)
            found_nt = sources.predict((*asked.xy_m.T, asked.height_m)) + mean_nt
            yield "Harmonica sources", f"depth {depth} m, damping {damping}", found_nt


def as_the_tracker_reads(field_map: FieldMap, asked: Survey) -> Array:
    """Continued to each reading's altitude, to the nearest 50 m."""
    found_nt, levels_m = np.empty(len(asked.field_nt)), 50 * np.round(asked.altitude_m / 50)
    for level_m in np.unique(levels_m):
        at = levels_m == level_m
        found_nt[at] = field_map.at_altitude(level_m).anomaly_at(
            asked.latitude[at], asked.longitude[at]
        )
    return found_nt


def main() -> None:
    if not SURVEY.exists():
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
        return
    warnings.simplefilter("ignore")
    whole = read_survey([SURVEY])
    errors_nt, sigmas, cpu_s = defaultdict(list), [], 0.0
    for centre in SQUARES.values():
        frame = MapFrame(*centre)
        reach_m = np.abs(as_points(whole, frame).xy_m).max(axis=1)
        square, reach_m = whole.take(reach_m < HALF_M), reach_m[reach_m < HALF_M]
        left_out = np.unique(square.line, return_inverse=True)[1] % 5 == 2
        kept, asked = square.take(~left_out), square.take(left_out & (reach_m < HALF_M - MARGIN_M))

        start_s = time.process_time()
        draped = grid_survey(kept, GriddingSettings(cell_m=CELL_M, gap_m=8000)).field_map
        cpu_s += time.process_time() - start_s
        level = grid_survey(
            kept, GriddingSettings(cell_m=CELL_M, gap_m=8000, altitude_m=draped.altitude_m)
        ).field_map
        found = [
            (OURS, "", as_the_tracker_reads(draped, asked)),
            (OURS, "level at the median height", as_the_tracker_reads(level, asked)),
            *peers(average_along_lines(as_points(kept, frame), CELL_M), as_points(asked, frame)),
        ]
        usable = np.isfinite([values for *_, values in found]).all(axis=0)
        for method, settings, found_nt in found:
            errors_nt[method, settings].append(np.abs(found_nt - asked.field_nt)[usable])
        pixel = draped.grid.to_pixel(asked.latitude, asked.longitude)
        sigmas += list(errors_nt[OURS, ""][-1] / bilinear(draped.uncertainty_nt, *pixel)[usable])

    def means(key: tuple[str, str]) -> Array:
        return np.array([square.mean() for square in errors_nt[key]])

    def ratio(key: tuple[str, str]) -> float:
        return float(np.exp(np.log(means(key) / means(("Linear", ""))).mean()))

    print(f"Mean error in nT in {', '.join(SQUARES)}; then its geometric mean against linear")
    for key in errors_nt:
        if key[0] == OURS or key == min((k for k in errors_nt if k[0] == key[0]), key=ratio):
            each = "".join(f"{mean:7.1f}" for mean in means(key))
            print(f"{', '.join(filter(None, key)):<48}{each}{ratio(key):8.2f}")
    within = [np.mean(np.array(sigmas) <= limit) for limit in (1, 2, 3)]
    print(f"{len(sigmas)} readings within 1, 2 and 3σ of the band:", *(f"{w:.1%}" for w in within))
    print(f"(a Gaussian gives 68.3% 95.4% 99.7%); map grid took {cpu_s:.0f} s of CPU")


if __name__ == "__main__":
    main()
