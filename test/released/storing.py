"""Writes `stored/822e734/`: a file of each kind that is new in it, and the logs behind them."""

import gzip

import numpy as np
from buildings import drive_through, laps, save_drive
from compasses import CHEAP, GAINS, ROUTE, Drive, circles, lawn, write_log, write_table
from released import restarts
from released.command_interface import run
from released.flights import FOLDER, rows_of

from qmag_nav.resources import shipped_file

_SIMULATED = {
    "cold": "--rate-hz 1 --seed 1",
    "outage": "--rate-hz 1 --seed 2 --outage 120,40",
    "storm": "--rate-hz 1 --seed 3 --storm-nt 100",
    "wheels": "--rate-hz 0.5 --seed 4 --scenario robot --duration-s 800",
    "hand_over": "--rate-hz 1 --seed 5 --duration-s 150",
    "magnetic": "--rate-hz 2 --seed 6 --duration-s 200 --interference-nt 200 --load-nt 30",
}
_FIXES = 30
_COMMANDS = [
    "map grid {to}/lawn.csv.gz --cell-m 0.25 --out {to}/hall.tif",
    "map grid {to}/lawn.csv.gz --cell-m 0.5 --no-vector --out {to}/hall_magnitude.tif",
    "map grid {to}/lawn.csv.gz --cell-m 0.5 --datum 47,8,300 --out {to}/hall_on_earth.tif",
    "map prepare {to}/hall.tif --out {to}/hall.qmap",
    "map slam {to}/laps.csv.gz --cell-m 0.5 --plot {scratch}/slam.png --out {to}/laps.tif",
    "calibrate {to}/turns.csv.gz --plot {scratch}/compass.png --out {to}/compass.json",
    "calibrate-head --driver simulated-head --duration-s 20 --out {to}/head.json",
    "localize {to}/magnetic.csv.gz --map {map} --start {start} --extra motor_current_a "
    "--learn-calibration {to}/learnt.json",
    "plan --map {map} --from 46.99,7.98 --to 47.01,8.02 --altitude-m 300 --out {to}/route.gpx "
    "--out {to}/route.geojson --out {to}/route.csv",
    *(
        f"simulate --scenario aircraft --duration-s 0.4 --readings ramsey --storage {storage} "
        f"--out {{to}}/head_{storage}"
        for storage in ("mcap", "sqlite3")
    ),
]


def _add_first_fixes(log, truth):
    head, *lines = log.read_text().splitlines()
    noise = np.random.default_rng(0).normal(0, 2e-5, (_FIXES, 2))
    fixes = [
        f",{float(row['latitude']) + north:.7f},{float(row['longitude']) + east:.7f},3"
        for row, (north, east) in zip(rows_of(truth), noise, strict=False)
    ]
    fixes += [",,,"] * (len(lines) - _FIXES)
    lines = [line + fix for line, fix in zip(lines, fixes, strict=True)]
    log.write_text("\n".join([f"{head},gnss_latitude,gnss_longitude,gnss_sigma_m", *lines, ""]))


def _write_logs(folder):
    for name, flags in _SIMULATED.items():
        run(f"simulate {flags} --out {{folder}}/{name}.csv", folder=folder)
    _add_first_fixes(folder / "hand_over.csv", folder / "hand_over.truth.csv")
    survey = Drive(lawn()[::2], np.array([-9000.0, 5000.0, 0.0]), GAINS, tilt_rad=0.05)
    drive = Drive(ROUTE, **CHEAP)
    write_table(folder / "lawn.csv", survey.columns())
    write_log(folder / "hall.csv", drive)
    true = {"time": drive.time_s, "x_m": ROUTE[:, 0], "y_m": ROUTE[:, 1]}
    write_table(folder / "hall.truth.csv", true)
    write_log(folder / "turns.csv", Drive(circles(0.0, count=200), **CHEAP))
    save_drive(folder / "laps.csv", drive_through(laps(2, 8, 5), 1, rate_hz=4, drift=3)[0])
    for path in folder.glob("*.csv"):
        (FOLDER / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))


def write_stored(scratch):
    FOLDER.mkdir()
    (scratch / "logs").mkdir()
    _write_logs(scratch / "logs")
    start = "{latitude},{longitude}".format(**rows_of(FOLDER / "magnetic.truth.csv.gz")[0])
    for line in _COMMANDS:
        run(line, to=FOLDER, scratch=scratch, start=start, map=shipped_file("maps/synthetic.tif"))
    for name in restarts.STOPS:
        restarts.stop(name, FOLDER / f"{name}.state.json")
