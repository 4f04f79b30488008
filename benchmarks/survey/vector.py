"""The vector of `map grid` against walks that the survey does not hold, and `calibrate` on them."""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.turns.fit import Turns, fit_compass
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.mapping.survey.gridding import GriddedSurvey, grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.recordings.surveys.files import read_survey

sys.path.append(str(Path(__file__).resolve().parents[1]))
from real_data import DATA  # noqa: E402

ADDED_NT = np.array([14_000.0, -22_000.0, 0.0])
ADDED_GAINS = np.array([[1.06, 0.03, 0.0], [0.03, 0.94, 0.0], [0.0, 0.0, 1.0]])


def table(path: Path) -> Array:
    return np.genfromtxt(path, delimiter=",", names=True)


def vectors_nt(log: Array) -> Array:
    return np.column_stack([log[f"mag_{axis}"] for axis in "xyz"])


def compared(gridded: GriddedSurvey, run: Path) -> Array:
    """Rows: the level size and the up that were read, the same from the map, and up's band.

    A run has no true heading, so east and north cannot be compared apart.
    """
    field_map, truth, iron = gridded.field_map, table(run.with_suffix(".truth.csv")), gridded.iron
    assert iron is not None and field_map.vector_uncertainty_nt is not None
    read_nt = np.linalg.solve(iron.gains, (vectors_nt(table(run)) - iron.offset_nt).T)
    place = truth["latitude"], truth["longitude"]
    mapped_nt = field_map.vector_at(*place)
    band_nt = bilinear(field_map.vector_uncertainty_nt[2], *field_map.grid.to_pixel(*place))
    rows = [np.hypot(*read_nt[:2]), read_nt[2], np.hypot(*mapped_nt[:2]), mapped_nt[2], band_nt]
    return np.array(rows)[:, np.isfinite(band_nt)]


def offsets_found_nt(run: Path) -> Array:
    """In the walk as it is, and with iron added; the second less what was added."""
    log = table(run)
    attitude_rad = np.column_stack([0 * log["time"], 0 * log["time"], log["yaw_rad"]])
    xy_m, own_nt = np.column_stack([log["odom_x_m"], log["odom_y_m"]]), vectors_nt(log)
    found_nt = [
        fit_compass(Turns(log["time"], read_nt, attitude_rad, xy_m)).calibration.offset_nt
        for read_nt in (own_nt, own_nt @ ADDED_GAINS.T + ADDED_NT)
    ]
    return np.array([found_nt[0], np.linalg.solve(ADDED_GAINS, found_nt[1] - ADDED_NT)])[:, :2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder for the maps, as TRIAL.tif")
    keep = parser.parse_args().keep
    trials = [*sorted(DATA.glob("trials/loop-*")), *DATA.glob("trials/mall")]
    if not trials:
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
    warnings.simplefilter("ignore")
    for trial in trials:
        cell_m = json.loads((trial / "trial.json").read_text())["cell_m"]
        survey, began_s = read_survey([trial / "survey.csv.gz"]), time.process_time()
        gridded = grid_survey(survey, GriddingSettings(cell_m=cell_m, workers=1))
        took_s, is_loop = time.process_time() - began_s, trial.name != "mall"
        if keep:
            write_geotiff(gridded.field_map, keep / f"{trial.name}.tif")
        runs = [trial / "run00.csv"] if is_loop else sorted(trial.glob("run??.csv"))
        rows = np.hstack([compared(gridded, run) for run in runs])
        misses_nt = np.abs(rows[:2] - rows[2:4])
        spreads_nt = np.abs(rows[:2] - np.median(rows[:2], axis=1, keepdims=True))
        assert gridded.iron is not None
        print(
            f"{trial.name:<14}{took_s:.0f} s; level size and up miss by "
            f"{np.median(misses_nt, axis=1).round()} nT (median) and vary by "
            f"{np.median(spreads_nt, axis=1).round()}; up within 2σ: "
            f"{np.mean(misses_nt[1] <= 2 * rows[4]):.0%}; offset {gridded.iron.offset_nt.round()}",
            flush=True,
        )
        if is_loop:
            own_nt, again_nt = offsets_found_nt(trial / "run04.csv").round()
            print(f"{'':<14}calibrate finds {own_nt} nT, and {again_nt} under added iron")


if __name__ == "__main__":
    main()
