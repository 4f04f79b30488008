"""What a script can rely on: the commands, their flags, and the columns and keys they write."""

import contextlib
import io
import json
import shlex

import typer
from released.pins import STORED

from qmag_nav.cli.main import app, main
from qmag_nav.logs.bags import open_bag
from qmag_nav.resources import shipped_file

_STUDY = "--map {stored}/aecdda8/prepared.qmap --site A=47,8 --runs 1 --budget 0.05 --jobs 1"
_HALL, _PLAN = "{stored}/822e734/hall.tif", "plan --json --out {run}.csv --out {run}.geojson"
# In this order, and in one folder. The files that a run writes are those named after it.
RUNS = {
    "flight": "simulate --duration-s 6 --rate-hz 2 --interference-nt 50 --out {run}.csv "
    "--base-station-out {run}.base.csv",
    "robot": "simulate --scenario robot --duration-s 2 --out {run}.csv",
    "array": "simulate --scenario array --duration-s 1 --out {run}.csv",
    "manoeuvres": "simulate --manoeuvres --interference-nt 50 --out {run}.csv",
    "calibrate": "calibrate {folder}/manoeuvres.csv --json --out {run}.json",
    "track": "localize {folder}/array.csv --method snapshot --map {map} --out {run}.csv "
    "--geojson {run}.geojson --tum {run}.tum",
    "tracked": "localize {folder}/flight.csv --map {map} --start 47,8 --start-sigma-m 5000 "
    "--out {run}.csv",
    "grid": "map grid {stored}/aecdda8/survey.csv --cell-m 20 --json --out {run}.tif",
    "info": "map info {stored}/aecdda8/surveyed.tif --json",
    "sample": "map sample {stored}/aecdda8/surveyed.tif --at 47,8 --date 2025-06-01 "
    "--altitude-m 295 --json",
    "fix": "fix --map {map} --date 2025-06-01 --sigma-nt 0.3 --json "
    "--corners 48279.3,48302.6,48268.3,48288.8",
    "sense": "sense --field-nt 50000 --budget 0.02 --status --out {run}.csv",
    "measure": "measure-sensor --driver simulated --budget 2 --json",
    "study": f"study localization {_STUDY} --out {{run}}",
    "runtime": f"study runtime {_STUDY} --out {{run}}",
    "aircraft": "simulate --scenario aircraft --duration-s 1 --out {run}.csv",
    "bag": "simulate --duration-s 1 --interference-nt 50 --out {run}",
    "hall": "simulate --hall --duration-s 2 --out {run}.csv",
    "lines": "simulate --hall --survey --out {run}.csv",
    "gnss": "localize {stored}/822e734/hand_over.csv.gz --map {map} --out {run}.csv",
    "indoors": f"localize {{stored}}/822e734/hall.csv.gz --map {_HALL} --out {{run}}.csv "
    "--tum {run}.tum",
    "compass": "calibrate {stored}/822e734/turns.csv.gz --json --out {run}.json",
    "head": "calibrate-head --driver simulated-head --duration-s 10 --json --out {run}.json",
    "slam": "map slam {stored}/822e734/laps.csv.gz --cell-m 0.5 --json --out {run}.tif "
    "--track {run}.csv",
    "local_grid": "map grid {stored}/822e734/lawn.csv.gz --cell-m 0.5 --json --out {run}.tif",
    "local_info": f"map info {_HALL} --json",
    "local_sample": f"map sample {_HALL} --at 4,4 --json",
    "local_plan": f"{_PLAN} --map {_HALL} --from 1,1 --to 3,2",
    "plan": f"{_PLAN} --out {{run}}.gpx --map {{map}} --route {{stored}}/822e734/route.gpx",
}


def commands(command=None, name="qmag-nav"):
    """For each command: its arguments in order, what each flag takes, and what must be given."""
    command = command or typer.main.get_command(app)
    options = [each for each in command.params if each.param_type_name == "option"]
    found = {
        name: {
            "arguments": [each.nargs for each in command.params if each not in options],
            "flags": {
                flag: "nothing" if each.is_flag else "a value"
                for each in options
                for flag in (*each.opts, *each.secondary_opts)
            },
            "repeatable": {flag: True for each in options if each.multiple for flag in each.opts},
            "required": [
                each.opts[0] if each in options else "an argument"
                for each in command.params
                if each.required
            ],
        }
    }
    for child in command.list_commands(None) if hasattr(command, "list_commands") else ():
        found |= commands(command.get_command(None, child), f"{name} {child}")
    return found


def run(line, **places):
    """Run a command line whose {places} are paths, and return what it prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([word.format(**places) for word in shlex.split(line)]) == 0, line
    return printed.getvalue()


def outputs(name, folder):
    """The layout of all that one of `RUNS` writes."""
    places = {"folder": folder, "stored": STORED, "map": shipped_file("maps/synthetic.tif")}
    printed = run(RUNS[name], run=folder / name, **places)
    found = {"printed": _keys(json.loads(printed))} if "--json" in RUNS[name] else {}
    for path in sorted([*folder.glob(f"{name}.*"), *folder.glob(f"{name}/*")]):
        if path.suffix == ".csv":
            found[path.name] = path.read_text(encoding="utf-8").splitlines()[0].split(",")
        elif path.suffix == ".tum":
            found[path.name] = len(path.read_text(encoding="utf-8").splitlines()[-1].split())
        elif path.suffix == ".geojson":
            found[path.name] = _keys(json.loads(path.read_text(encoding="utf-8")))
        elif path.suffix == ".mcap":
            with open_bag(path) as bag:
                found[path.name] = bag.types
        elif path.is_file():
            found[path.name] = "a file"
    return found


def _keys(value):
    if isinstance(value, dict):
        return {key: _keys(inner) for key, inner in value.items()}
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return [_keys(value[0])]
    return "a value"
