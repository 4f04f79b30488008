import json
import shutil
import time

import numpy as np
import pytest
from released import flights, restarts, stored_content
from released.pins import STORED, assert_kept, each_pinned, pinned

from qmag_nav import SnapshotMatcher, Status, open_map
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.dates import parse_date
from qmag_nav.fieldmap.frames import offset_m
from qmag_nav.resources import shipped_file

quietly = pytest.mark.filterwarnings("error::qmag_nav.errors.InputWarning")


@pytest.fixture(autouse=True)
def nothing_stored_changes():
    def snapshot():
        return {path: path.read_bytes() for path in STORED.rglob("*") if path.is_file()}

    before = snapshot()
    yield
    assert snapshot() == before


@quietly
@pytest.mark.parametrize(("release", "name"), each_pinned("stored"))
def test_it_opens_with_the_same_content(release, name):
    read = stored_content.READERS[release][name]
    assert_kept(pinned(release, "stored")[name], read(STORED / release / name))


@quietly
@pytest.mark.parametrize(("release", "name"), each_pinned("readings"))
def test_a_bag_gives_the_same_readings(release, name):
    pins = pinned(release, "readings")[name]
    now = stored_content.readings_of(STORED / release / name)
    assert len(now) == len(pins) > 0
    if name.startswith("ramsey"):  # estimated again, perhaps by a better estimator
        for pin, reading in zip(pins, now, strict=True):
            sigma_nt = pin.pop("variance_nt2") ** 0.5
            assert reading["field_nt"] == pytest.approx(pin.pop("field_nt"), abs=2 * sigma_nt)
            assert reading["time_s"] == pytest.approx(pin.pop("time_s"), abs=0.02)
    assert_kept(pins, now)


@pytest.mark.parametrize(("release", "name"), each_pinned("readings"))
def test_a_bag_is_localized_whole(cli, tmp_path, release, name):
    map_path, track = shipped_file("maps/synthetic.tif"), tmp_path / "track.csv"
    assert cli("localize", STORED / release / name, "--map", map_path, "--out", track).code == 0
    times_s = {reading["time_s"] for reading in pinned(release, "readings")[name]}
    assert len(track.read_text().splitlines()) == 1 + len(times_s)


def test_the_index_of_the_prepared_map_finds_a_cell():
    prepared, time_s = open_map(STORED / "aecdda8/prepared.qmap"), parse_date("2026-01-01")
    places = prepared.grid.to_geodetic(np.array([4, 4, 3, 3]), np.array([6, 7, 6, 7]))
    estimate = SnapshotMatcher(prepared).match_corners(
        prepared.total_at(*places, time_s), 1e-4, time_s
    )
    best = estimate.candidates[0]
    assert (best.latitude, best.longitude) == pytest.approx(np.mean(places, axis=1), abs=1e-7)


def test_the_weights_drive_the_estimator(cli):
    weights = "--policy", "two-stage", "--weights", STORED / "aecdda8/weights.npz"
    outcome = cli("sense", "--field-nt", 50_000, "--budget", 0.3, *weights)
    assert outcome.out.startswith("estimate_nt") and outcome.code == 0


@pytest.mark.parametrize("name", restarts.STOPS)
def test_a_saved_state_gives_the_lock_back_at_once(tmp_path, name):
    path, rows = tmp_path / "state.json", 8
    assert restarts.start_again(name, path, rows)[-1].status is not Status.LOCKED
    saved = json.loads((flights.FOLDER / f"{name}.state.json").read_text())
    assert (saved["format_version"], saved["tracker"]["version"]) == (1, 2)
    path.write_text(json.dumps(saved | {"wall_s": time.time()}))

    last = restarts.start_again(name, path, rows)[-1]
    truth = flights.positions(flights.rows_of(flights.FOLDER / f"{name}.truth.csv.gz"))
    true = truth[restarts.STOPS[name][1] + rows - 1]
    true = local.FRAME.to_geodetic(*true) if name == "hall" else true
    error_m = np.hypot(*offset_m(*true, last.latitude, last.longitude))
    assert last.status is Status.LOCKED
    assert error_m < 3 * pinned("822e734", "accuracy")[name]["rms_m"]


def test_a_learnt_calibration_serves_a_cold_start_and_is_learnt_on(tmp_path):
    shutil.copy(flights.FOLDER / "learnt.json", tmp_path)
    flags = "--calibration {scratch}/learnt.json --learn-calibration {scratch}/learnt.json"
    now = flights.figures("magnetic", tmp_path, "--map {map} " + flags)
    assert now["locked"] > 0.3
    assert now["rms_m"] < 1.5 * pinned("822e734", "accuracy")["magnetic"]["rms_m"]


def test_the_compass_calibration_and_the_prepared_local_map_serve_a_drive(tmp_path):
    flags = "--map {folder}/hall.qmap --calibration {folder}/compass.json"
    now = flights.figures("hall", tmp_path, flags)
    assert now["locked"] > 0.3
    assert now["rms_m"] < 1.5 * pinned("822e734", "accuracy")["hall"]["rms_m"]
