"""The band of `map grid` against passes that the survey does not hold, on each trial's data."""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
from real_data import DATA

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.core_field import core_field_nt
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.interpolation import bilinear
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.survey.gridding import grid_survey
from qmag_nav.fieldmap.survey.settings import GriddingSettings
from qmag_nav.logs.surveys.files import read_survey


def gridded(trial: Path) -> FieldMap:
    cell_m = json.loads((trial / "trial.json").read_text())["cell_m"]
    survey = read_survey([trial / "survey.csv.gz"])
    return grid_survey(survey, GriddingSettings(cell_m=cell_m)).field_map


def sigmas(field_map: FieldMap, run: Path) -> Array:
    """The size of each reading's miss at its true place, in the band's σ there."""
    log, truth = (
        np.genfromtxt(path, delimiter=",", names=True)
        for path in (run, run.with_suffix(".truth.csv"))
    )
    place = truth["latitude"], truth["longitude"]
    altitude_m = log["altitude_m"] if "altitude_m" in log.dtype.names else 0.0
    anomaly_nt = log["field_nt"] - core_field_nt(*place, altitude_m, log["time"][0])
    band_nt = bilinear(field_map.uncertainty_nt, *field_map.grid.to_pixel(*place))
    misses = np.abs(anomaly_nt - field_map.anomaly_at(*place)) / band_nt
    return misses[np.isfinite(misses)]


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
