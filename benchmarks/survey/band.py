"""The band of `map grid` against passes that the survey does not hold, on each trial's data."""

import argparse
import json
import sys
import warnings
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import parse_date
from qmag_nav.mapping.survey.gridding import grid_survey
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.recordings.surveys.files import read_survey

sys.path.append(str(Path(__file__).resolve().parents[1]))
from real_data import DATA  # noqa: E402


def gridded(trial: Path) -> FieldMap:
    cell_m = json.loads((trial / "trial.json").read_text())["cell_m"]
    survey = read_survey([trial / "survey.csv.gz"])
    return grid_survey(survey, GriddingSettings(cell_m=cell_m)).field_map


def misses_nt(field_map: FieldMap, run: Path) -> Array:
    """Two rows: each reading less the map at its true place, and the band there, if any."""
    log, truth = (
        np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
        for path in (run, run.with_suffix(".truth.csv"))
    )
    place = truth["latitude"], truth["longitude"]
    altitude_m = log["altitude_m"] if "altitude_m" in log.dtype.names else 0.0
    start = log["time"][0]
    time_s = parse_date(start) if isinstance(start, str) else float(start)
    anomaly_nt = log["field_nt"] - core_field_nt(*place, altitude_m, time_s)
    miss_nt, band_nt = anomaly_nt - field_map.anomaly_at(*place), field_map.uncertainty_nt
    pixel = field_map.grid.to_pixel(*place)
    return np.array([miss_nt, miss_nt * np.nan if band_nt is None else bilinear(band_nt, *pixel)])


def sigmas(field_map: FieldMap, run: Path) -> Array:
    miss_nt, band_nt = misses_nt(field_map, run)
    return np.abs(miss_nt / band_nt)[np.isfinite(miss_nt)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=Path, help="a folder of TRIAL.tif, gridded already")
    maps = parser.parse_args().maps
    trials = sorted(path.parent for path in DATA.glob("trials/*/trial.json"))
    if not trials:
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
    warnings.simplefilter("ignore")
    for trial in trials:
        field_map = open_map(maps / f"{trial.name}.tif") if maps else gridded(trial)
        runs = [sigmas(field_map, run) for run in sorted(trial.glob("run??.csv"))]
        shares = [np.mean(run <= 2) for run in runs if run.size]
        pooled = np.concatenate(runs)
        print(
            f"{trial.name:<14}within 2σ: {np.mean(pooled <= 2):.0%}, the worst run "
            f"{min(shares):.0%}; median miss {np.median(pooled):.2f}σ",
            flush=True,
        )


if __name__ == "__main__":
    main()
