"""Updates of an exact map, against the building's true field."""

import dataclasses
import json

import numpy as np
import pytest
from buildings import (
    drive_through,
    exact_map,
    laps,
    rack,
    round_of,
    save_drive,
    steel,
    warehouse,
    with_more,
)
from released.pins import STORED

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.writing import write_geotiff

RING = laps(1, 20, 10)[:5]
ROUTE = [20 + 10j, 10j, 0, 20, 20 + 10j, 10j]
FIELD = steel([-5 - 5j, 45 + 15j], 3)
MOVED = with_more(FIELD, rack(3 + 0.6j, 17 + 0.6j, 3, anomaly_nt=7000))
AISLE = np.arange(4, 16, 0.1) + 0j


@pytest.fixture
def update(cli, tmp_path):
    write_geotiff(exact_map(FIELD, RING, reach_m=1.5), tmp_path / "old.tif")

    def run(*logs, old=tmp_path / "old.tif"):
        outcome = cli("map", "update", old, *logs, "--out", tmp_path / "new.tif", "--json")
        outcome.facts = json.loads(outcome.out or "{}")
        return outcome

    return run


def logged(path, field, route=ROUTE, seed=1, day=0):
    robot = {"rate_hz": 5, "drift": 1, "noise_nt": 150, "iron_nt": (7000, -9000, 4000)}
    drive, _ = drive_through(route, seed, field=field, **robot)
    return save_drive(path, dataclasses.replace(drive, time_s=drive.time_s + 1.7e9 + 86_400 * day))


def vectors(path, place_m):
    return open_map(path).vector_at(*local.FRAME.to_geodetic(place_m.real, place_m.imag)).T


def error_nt(path, field, place_m):
    return np.sqrt(np.mean((vectors(path, place_m) - field(place_m)) ** 2))


def is_unchanged(folder):
    old, new = (open_map(folder / name) for name in ("old.tif", "new.tif"))
    layers = ((layer, new.layers[name]) for name, layer in old.layers.items())
    return all(np.array_equal(*pair, equal_nan=True) for pair in layers)


def test_a_moved_rack_is_named_and_then_replaced_and_the_rest_stays(cli, update, tmp_path):
    old, new, later = (
        tmp_path / "old.tif",
        tmp_path / "new.tif",
        logged(tmp_path / "b.csv", MOVED, seed=2),
    )

    def localized(field_map, *more):
        outputs = "--out", tmp_path / "track.csv", "--json"
        return json.loads(cli("localize", later, "--map", field_map, *outputs, *more).out)

    stale = localized(old, "--residual", "--report", tmp_path / "report.html")["stale"]
    assert stale and all(one["is_confirmed"] for one in stale)
    assert all(0 < x < 20 and abs(y) < 1 for one in stale for x, y in (one["start"], one["end"]))
    assert "Map disagrees" in (tmp_path / "report.html").read_text()
    track = np.genfromtxt(tmp_path / "track.csv", delimiter=",", names=True)
    assert (
        np.nanmedian(np.abs(track["residual_nt"]))
        < 1000
        < 5000
        < np.nanmax(np.abs(track["residual_nt"]))
    )

    [changed] = update(logged(tmp_path / "a.csv", MOVED)).facts["changed"]
    assert changed["from_m"] == pytest.approx([2, 0], abs=2.5) and changed["length_m"] > 12
    assert error_nt(new, MOVED, AISLE) < error_nt(old, MOVED, AISLE) / 3
    assert np.array_equal(vectors(old, AISLE + 10j), vectors(new, AISLE + 10j))
    assert open_map(new).grid.transform == open_map(old).grid.transform
    assert (tmp_path / "new.update.png").read_bytes().startswith(b"\x89PNG")
    after = localized(new)
    assert not after["stale"] and after["statuses"]["locked"] > 0.9 * after["rows"]


def test_a_new_wing_is_added_in_the_old_frame(update, tmp_path):
    route = [10j, 20 + 10j, 35 + 10j, 35, 20, 0]
    [added] = update(logged(tmp_path / "log.csv", FIELD, route)).facts["added"]
    wing_m = 35 + 1j * np.arange(2, 8, 0.1)
    assert 33 < added["length_m"] < 40 and np.isnan(vectors(tmp_path / "old.tif", wing_m)).all()
    drifts_m = added["sigma_m"] * np.ravel(
        np.linspace(-1, 1, 9) + 1j * np.linspace(-1, 1, 9)[:, None]
    )
    errors_nt = [
        error_nt(tmp_path / "new.tif", lambda z, by=by: FIELD(z + by), wing_m) for by in drifts_m
    ]
    assert added["sigma_m"] < 0.7 and min(errors_nt) < FIELD(wing_m).std(axis=0).mean() / 3
    assert vectors(tmp_path / "new.tif", AISLE) == pytest.approx(
        vectors(tmp_path / "old.tif", AISLE)
    )


def test_a_forklift_is_no_change_unless_it_stays(update, tmp_path):
    parked = with_more(FIELD, rack(10 + 1.2j, 10 + 1.2j, 1, anomaly_nt=30_000))
    first, second = (logged(tmp_path / f"{k}.csv", parked, seed=k, day=k) for k in (1, 2))
    facts = update(first).facts
    assert facts["unconfirmed"] and not facts["changed"] and is_unchanged(tmp_path)
    assert update(first, second).facts["changed"]
    errors_nt = [error_nt(tmp_path / name, parked, AISLE) for name in ("old.tif", "new.tif")]
    assert errors_nt[1] < errors_nt[0] / 3


def test_the_later_date_wins_in_whichever_order_the_logs_come(update, tmp_path):
    today = logged(tmp_path / "today.csv", FIELD, seed=2, day=1)
    assert not update(today, logged(tmp_path / "before.csv", MOVED)).facts["changed"]
    assert is_unchanged(tmp_path)


def test_a_change_that_no_lock_ends_is_not_written(update, tmp_path):
    facts = update(logged(tmp_path / "log.csv", MOVED, [20 + 10j, 10j, 0, 16])).facts
    assert facts["unsure"] and is_unchanged(tmp_path)


def test_no_wing_is_added_by_a_drive_that_comes_back_from_it_to_ground_that_differs(
    update, tmp_path
):
    def lifted(place_m):
        return FIELD(place_m + 4j * (place_m.imag < 6))

    facts = update(logged(tmp_path / "log.csv", lifted, [10j, 28 + 10j, 28, 0])).facts
    assert facts["unsure"] and is_unchanged(tmp_path)


def test_a_drive_of_another_building_is_named_and_alone_writes_nothing(update, tmp_path):
    other = logged(tmp_path / "other.csv", steel(RING, 9))
    outcome = update(other)
    assert outcome.code == 1 and "other.csv" in outcome.err and not (tmp_path / "new.tif").exists()
    outcome = update(other, logged(tmp_path / "log.csv", FIELD))
    assert outcome.code == 0 and "Left out" in outcome.err and is_unchanged(tmp_path)


@pytest.mark.parametrize("stock_nt", [1, 1000])
def test_nothing_is_written_from_like_aisles_that_the_map_lacks(update, tmp_path, stock_nt):
    field = warehouse(4, stock_nt=stock_nt)
    write_geotiff(exact_map(field, round_of((0, 1, 2)), reach_m=1), tmp_path / "old.tif")
    assert update(logged(tmp_path / "log.csv", field, round_of((4, 5)))).code == 1


def test_a_true_lock_does_not_vouch_for_one_in_a_like_aisle_beyond_new_ground(update, tmp_path):
    field = warehouse(28)
    write_geotiff(exact_map(field, round_of((0, 1, 2)), reach_m=1), tmp_path / "old.tif")
    facts = update(logged(tmp_path / "log.csv", field, round_of((1, 4, 3)), seed=29)).facts
    assert facts["added"] and facts["unsure"] and not facts["changed"]
    between_m = np.arange(2, 27, 0.25) + 10j  # no aisle runs here
    assert np.isnan(vectors(tmp_path / "new.tif", between_m)).all()


@pytest.mark.parametrize("name", ["hall.tif", "hall.qmap", "hall_on_earth.tif"])
def test_a_released_map_comes_through_whole(update, tmp_path, name):
    stored = STORED / "822e734"
    assert update(stored / "hall.csv.gz", old=stored / name).facts["drives"][0]["locked_m"] > 20
    old, new = open_map(stored / name), open_map(tmp_path / "new.tif")
    assert new.grid.transform == old.grid.transform and new.grid.is_local == old.grid.is_local
    for layer, values in old.layers.items():
        assert np.allclose(new.layers[layer], values, atol=0.01, equal_nan=True)


def test_bad_input_is_refused_with_its_cause(cli, update, tmp_path):
    log, old = logged(tmp_path / "log.csv", FIELD), tmp_path / "old.tif"
    assert "also an input" in cli("map", "update", old, log, "--out", old).err
    assert "given twice" in update(log, log).err
    assert "for buildings" in update(log, old=STORED / "aecdda8/surveyed.tif").err
    size_only, _ = drive_through(ROUTE, 1, field=FIELD, vector=False)
    assert "only its size" in update(save_drive(log, size_only)).err
