"""The real recordings as arrays, the tracker run on them, and the scores of their scripts."""

import contextlib
import io
import json
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from platformdirs import user_cache_path
from pyproj import Geod

from qmag_nav import FieldMap, FieldReading, OdometrySample, StartGuess, Tracker, open_map
from qmag_nav.arrays import Array
from qmag_nav.cli.main import main as qmag_nav
from qmag_nav.localization.estimate import Estimate
from qmag_nav.localization.inputs import GnssFix

sys.path.append(str(Path(__file__).resolve().parents[1]))
from real_data import DATA  # noqa: E402

sys.path.append(str(DATA.parent))
GEOD = Geod(ellps="WGS84")
BUILDINGS = ("loop-square", "loop-library", "loop-cross", "mall")
TRIALS = ("rio-west", "wisconsin", "dykes", "osborne-west", *BUILDINGS)
MISSIONS, MISSION_RUNS = ("orbit", "tide"), 32
VECTOR = ["mag_x", "mag_y", "mag_z"]
WORK = user_cache_path("qmag_nav") / "trial_maps"
warnings.simplefilter("ignore")


@dataclass(frozen=True, eq=False)
class Recording:
    time_s: Array
    field_nt: Array
    altitude_m: Array
    odometry: Array  # x, y, z and yaw
    truth: Array  # latitude and longitude
    guess: StartGuess
    far_m: float
    vector_nt: Array | None = None


class Score(NamedTuple):
    drms_m: float  # over the second half, as is the locked share
    locked: float
    first_lock_m: float
    squared: Array  # error over σ, squared, of the locked rows
    is_misled: bool
    times_real_time: float
    errors_m: Array  # of the locked rows, as are the protection levels
    levels_m: Array


def require_data() -> None:
    if not (DATA / "trials").is_dir():
        print("Skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
        sys.exit()


@cache
def field_map(name: str, vector: bool = False) -> FieldMap:
    """A trial's survey, gridded once with default settings; for any other name, Britain."""
    if name not in TRIALS:
        return open_map(DATA / "maps/britain_500m.tif")
    path, folder = WORK / f"{name}{'-vector' * vector}.tif", DATA / "trials" / name
    if not path.exists():
        print(f"Gridding {name} into {WORK}", flush=True)
        WORK.mkdir(parents=True, exist_ok=True)
        survey = folder / "survey.csv.gz"
        if name in BUILDINGS and not vector:
            alone = pd.read_csv(survey).drop(columns=VECTOR)
            alone.to_csv(survey := path.with_suffix(".csv"), index=False)
        grid(survey, sizes(folder)["cell_m"], path)
    return open_map(path)


def sizes(folder: Path) -> dict[str, float]:
    return json.loads((folder / "trial.json").read_text())


def grid(survey: Path, cell_m: float, path: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        qmag_nav(["map", "grid", str(survey), "--cell-m", str(cell_m), "--out", str(path)])


@cache
def recordings(name: str, reverse: bool = False, seed: int = 0) -> list[Recording]:
    """A trial's runs, "britain", a case of `harder_flights.py` or one of `missions.py`."""
    import harder_flights
    import missions

    if name in MISSIONS:
        rngs = (np.random.default_rng([seed, number]) for number in range(MISSION_RUNS))
        flown = (missions.outdoors(name, rng, seed) for rng in rngs)
        return [_recording(log, truth, StartGuess(*guess), 2000) for log, truth, guess in flown]

    folder = DATA / ("trials/" + name if name in TRIALS else "flights/britain")
    far_m = sizes(folder)["far_m"] if name in TRIALS else 2000
    is_case = name in harder_flights.CASES
    rng = np.random.default_rng([seed, harder_flights.CASES.index(name) if is_case else 0])
    found = []
    for _, run, *guess in pd.read_csv(folder / "index.csv").itertuples():
        log, truth = (pd.read_csv(folder / f"{run}{kind}.csv") for kind in ("", ".truth"))
        if is_case:
            log, truth, guess = harder_flights.rewrite(log, truth, name, reverse, rng)
        found.append(_recording(log, truth, StartGuess(*guess), far_m))
    return found


def _recording(
    log: pd.DataFrame, truth: pd.DataFrame, guess: StartGuess, far_m: float
) -> Recording:
    if log.time.dtype.kind != "f":
        log["time"] = (pd.to_datetime(log.time) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    time_s, field_nt, altitude_m, yaw_rad = (
        log.reindex(columns=["time", "field_nt", "altitude_m", "yaw_rad"]).to_numpy(float).T
    )
    if "odom_x_m" in log:
        place_m = log[["odom_x_m", "odom_y_m"]].to_numpy()
    else:
        velocity = log[["vel_east_mps", "vel_north_mps"]].to_numpy()
        place_m = np.cumsum(velocity * np.diff(time_s, prepend=time_s[0])[:, None], axis=0)
    odometry = np.c_[place_m, 0 * time_s, yaw_rad]
    places = truth[["latitude", "longitude"]].to_numpy()
    vector_nt = log[VECTOR].to_numpy() if VECTOR[0] in log else None
    return Recording(time_s, field_nt, altitude_m, odometry, places, guess, far_m, vector_nt)


def track(tracker: Tracker, run: Recording, fixes: Iterable[GnssFix] = ()) -> list[Estimate]:
    """An estimate for each row."""
    by_time, estimates = {fix.time_s: fix for fix in fixes}, []
    rows = np.c_[run.time_s, run.field_nt, run.altitude_m, run.odometry].tolist()
    vectors = [None] * len(rows) if run.vector_nt is None else map(tuple, run.vector_nt.tolist())
    for (time_s, field_nt, altitude_m, *pose), vector_nt in zip(rows, vectors, strict=True):
        tracker.add_odometry(OdometrySample(time_s, *pose))
        if time_s in by_time:
            tracker.add_fix(by_time[time_s])
        tracker.add_reading(
            FieldReading(time_s, field_nt, altitude_m=altitude_m, vector_nt=vector_nt)
        )
        estimates += tracker.update() or estimates[-1:]
    return estimates


def errors(run: Recording, estimates: Sequence[Estimate]) -> tuple[Array, Array]:
    """In metres, and squared in σ."""
    latitude, longitude = np.array([(one.latitude, one.longitude) for one in estimates]).T
    azimuth, _, error_m = GEOD.inv(run.truth[:, 1], run.truth[:, 0], longitude, latitude)
    east, north = error_m * np.sin(np.radians(azimuth)), error_m * np.cos(np.radians(azimuth))
    (ee, en), (_, nn) = np.array([one.covariance_en_m2 for one in estimates]).transpose(1, 2, 0)
    squared = (nn * east**2 - 2 * en * east * north + ee * north**2) / (ee * nn - en**2)
    return np.nan_to_num(error_m, nan=np.inf), squared


def score(run: Recording, estimates: Sequence[Estimate], began_s: float) -> Score:
    speed = (run.time_s[-1] - run.time_s[0]) / (time.process_time() - began_s)
    (error_m, squared), (latitude, longitude) = errors(run, estimates), run.truth.T
    gone_m = np.cumsum(
        [0, *GEOD.inv(longitude[:-1], latitude[:-1], longitude[1:], latitude[1:])[2]]
    )
    locked, late = np.array([one.status == "locked" for one in estimates]), gone_m >= gone_m[-1] / 2
    return Score(
        float(np.sqrt(np.mean(error_m[late] ** 2))),
        float(locked[late].mean()),
        gone_m[locked.argmax()] if locked.any() else np.inf,
        squared[locked],
        bool(np.any(locked & (error_m > run.far_m) & ~(squared <= 25))),
        speed,
        error_m[locked],
        np.array([one.protection_m for one in estimates])[locked],
    )


HEADING = (
    f"{'':30}{'runs':>5}{'DRMS m':>9}{'90% m':>9}{'locked':>8}{'in 95%':>8}{'misled':>7}"
    f"{'lock':>6}{'first m':>9}{'least x':>9}{'PL/rms':>8}{'over PL':>8}"
)


def line(label: str, scores: Sequence[Score]) -> str:
    """`lock` counts the runs that ever lock, and `least x` is the slowest over real time.

    Last come the median protection level over the rms error, and the runs that exceed theirs.
    """
    drms_m, locked, first_m, squared, misled, speed, errors_m, levels_m = zip(*scores, strict=True)
    exceeded = sum(np.any(error > level) for error, level in zip(errors_m, levels_m, strict=True))
    ratio = np.median(np.concatenate(levels_m)) / np.sqrt(np.mean(np.concatenate(errors_m) ** 2))
    squared = np.concatenate(squared)
    median_m, worst_m = np.quantile(drms_m, [0.5, 0.9], method="higher")
    inside = f"{np.mean(squared <= 5.991):.1%}" if len(squared) else "-"
    return (
        f"{label:30}{len(scores):5}{median_m:9.4g}{worst_m:9.4g}{np.mean(locked):8.0%}{inside:>8}"
        f"{sum(misled):7}{np.isfinite(first_m).sum():6}"
        f"{np.quantile(first_m, 0.5, method='higher'):9.5g}{min(speed):9.0f}"
        f"{ratio:8.1f}{exceeded:8}"
    )
