"""Every command that writes, on a disk with no room for its largest file."""

import shlex

import pytest
from full_disk import file_size_limit, tree
from released.command_interface import commands, run
from released.pins import STORED

from qmag_nav.resources import shipped_file

STUDY = "--map {old}/prepared.qmap --site A=47,8 --runs 1 --budget 0.05 --jobs 1 --out study"
WRITERS = [
    "calibrate {new}/turns.csv.gz --out compass.json",
    "calibrate {inputs}/box.csv --out vehicle.json",
    "calibrate-head --driver simulated-head --duration-s 10 --out head.json",
    "demo --duration-s 3 --out demo.png",
    "localize {inputs}/log.csv --map {map} --start 47.038,8.051 --start-trusted --out t.csv "
    "--report r.html --learn-calibration learnt.json",
    "localize {new}/hand_over.csv.gz --map {map} --truth {new}/hand_over.truth.csv.gz --out t.csv "
    "--geojson t.geojson --tum t.tum --truth-tum true.tum",
    "map align {new}/hall.tif --point 0,0,1,1 --point 9,0,1,10 --point 0,9,-8,1 --out m.tif",
    "map update {new}/hall.tif {new}/hall.csv.gz --out m.tif",
    "map grid {old}/survey.csv --cell-m 20 --workers 1 --out m.tif",
    "map plot {old}/surveyed.tif --out m.pdf",
    "map prepare {old}/surveyed.tif --out m.qmap",
    "map slam {new}/laps.csv.gz --cell-m 0.5 --config {inputs}/small.yaml --out m.tif "
    "--track t.csv",
    "plan --map {map} --route {new}/route.gpx --out r.csv --out r.gpx --out r.geojson",
    "plan --map {new}/hall.tif --from 1,1 --to 2,2 --out r.csv --plot r.jpg",
    "rehearse {inputs}/log.csv --map {map} --truth {inputs}/log.truth.csv --outage 5 --out t.csv "
    "--report r.html",
    "sense --field-nt 50000 --budget 0.02 --out s.csv",
    "simulate --duration-s 3 --out log.csv --base-station-out base.csv",
    "simulate --duration-s 1 --out bag",
    "simulate --duration-s 1 --storage sqlite3 --out bag --base-station-out base.csv",
    "simulate --manoeuvres --interference-nt 50 --out box.csv",
    "simulate --hall --survey --out survey.csv",
    "study array --map {old}/prepared.qmap --sensors 2 --spacing-m 5 --runs 1 --jobs 1 --out study",
    "study crlb --out crlb.svg",
    f"study localization {STUDY}",
    f"study runtime {STUDY}",
    "study sensing --runs 1 --budget 0.02 --policy analytic --out s.png",
    "train --config {inputs}/small.yaml --out w.npz",
]
READERS = ["fix", "map info", "map sample", "measure-sensor", "settings"]
SMALL = """
training: {classifier_steps: 2, bins: 8, subranges: 1, rounds: 1, decisions: 16}
gridding: {workers: 1}
"""


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    inputs = tmp_path_factory.mktemp("inputs")
    (inputs / "small.yaml").write_text(SMALL)
    run("simulate --manoeuvres --interference-nt 50 --out {to}/box.csv", to=inputs)
    run("simulate --duration-s 10 --seed 1 --interference-nt 50 --out {to}/log.csv", to=inputs)
    stored = {"old": STORED / "aecdda8", "new": STORED / "822e734"}
    return stored | {"inputs": inputs, "map": shipped_file("maps/synthetic.tif")}


def test_no_command_is_left_out():
    """`map fetch` needs a server, so test_map_fetch.py fills its disk."""
    tried = {line.split(" -")[0].split(" {")[0] for line in WRITERS} | {"map fetch"}
    every = {name.removeprefix("qmag-nav").strip() for name in commands()} - {"", "map", "study"}
    assert every == tried | set(READERS)


@pytest.mark.parametrize("line", WRITERS, ids=lambda line: line[:40])
def test_it_fails_names_the_file_and_keeps_every_old_one(cli, places, tmp_path, monkeypatch, line):
    if line.startswith("train"):
        pytest.importorskip("torch")
    monkeypatch.setattr("qmag_nav.studies.array._STEPS", 3)
    monkeypatch.chdir(tmp_path)
    words = [word.format(**places) for word in shlex.split(line)]
    assert cli(*words).code == 0
    sizes = {path: len(data) for path, data in tree(tmp_path).items() if data}
    for path in sizes:  # so that the same file written again would show
        path.write_bytes(path.read_bytes() + b"\n")
    old, most_bytes = tree(tmp_path), max(sizes.values()) // 2

    with file_size_limit(most_bytes):
        outcome = cli(*words)
    assert outcome.code == 1 and "Wrote" not in outcome.out
    assert tree(tmp_path) == old
    _, name, cause = outcome.err.splitlines()[-1].split(": ")
    named = tmp_path / name
    assert any(named in (path, path.parent) and sizes[path] > most_bytes for path in sizes)
    assert "left as it was" in cause
