"""How well the stored, seeded flights are tracked."""

import csv
import gzip

import numpy as np
from pyproj import Geod
from released.command_interface import run
from released.pins import STORED

from qmag_nav.resources import shipped_file

FOLDER = STORED / "822e734"
# Each is NAME.csv.gz, with NAME.truth.csv.gz. {start} is the first true place.
FLIGHTS = {
    "cold": "--map {map}",
    "outage": "--map {map} --start {start}",
    "storm": "--map {map} --start {start}",
    "wheels": "--map {map} --start {start}",
    "hand_over": "--map {map}",
    "magnetic": "--map {map} --start {start} --learn-calibration {scratch}/learnt.json",
    "hall": "--map {folder}/hall.tif",
}


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def positions(rows):
    names = ("x_m", "y_m") if "x_m" in rows[0] else ("latitude", "longitude")
    return np.array([[row[name] or "nan" for name in names] for row in rows], dtype=float)


def track(name, scratch, flags=None):
    """The rows of the track, and the error of each."""
    truth = rows_of(FOLDER / f"{name}.truth.csv.gz")
    true = positions(truth)
    run(
        f"localize {{folder}}/{name}.csv.gz --out {{scratch}}/track.csv {flags or FLIGHTS[name]}",
        folder=FOLDER,
        scratch=scratch,
        map=shipped_file("maps/synthetic.tif"),
        start="{},{}".format(*true[0]),
    )
    rows = rows_of(scratch / "track.csv")
    if "x_m" in truth[0]:
        return rows, np.linalg.norm(positions(rows) - true, axis=1)
    return rows, Geod(ellps="WGS84").inv(*true.T[::-1], *positions(rows).T[::-1])[2]


def figures(name, scratch, flags=None):
    """The errors are those of the locked rows."""
    rows, error_m = track(name, scratch, flags)
    is_locked = np.array([row["status"] == "locked" for row in rows])
    sigma_m = np.sqrt([float(row["cov_ee"] or 0) + float(row["cov_nn"] or 0) for row in rows])
    return {
        "rms_m": round(float(np.sqrt(np.mean(error_m[is_locked] ** 2))), 3),
        "locked": round(float(is_locked.mean()), 3),
        "worst_sigmas": round(float(np.max(error_m[is_locked] / sigma_m[is_locked])), 2),
    }
