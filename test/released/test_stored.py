import numpy as np
import pytest
from released import stored_content
from released.pins import STORED, assert_kept, pinned

from qmag_nav import SnapshotMatcher, open_map
from qmag_nav.fieldmap.dates import parse_date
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
@pytest.mark.parametrize("name", stored_content.contents())
def test_it_opens_with_the_same_content(name):
    assert_kept(pinned("stored")[name], stored_content.contents()[name]())


@quietly
@pytest.mark.parametrize("name", stored_content.BAGS)
def test_a_bag_gives_the_same_readings(name):
    pins, now = pinned("readings")[name], stored_content.readings_of(name)
    assert len(now) == len(pins) > 0
    if name.startswith("ramsey"):  # estimated again, perhaps by a better estimator
        for pin, reading in zip(pins, now, strict=True):
            sigma_nt = pin.pop("variance_nt2") ** 0.5
            assert reading["field_nt"] == pytest.approx(pin.pop("field_nt"), abs=2 * sigma_nt)
            assert reading["time_s"] == pytest.approx(pin.pop("time_s"), abs=0.02)
    assert_kept(pins, now)


@pytest.mark.parametrize("name", stored_content.BAGS)
def test_a_bag_is_localized_whole(cli, tmp_path, name):
    map_path, track = shipped_file("maps/synthetic.tif"), tmp_path / "track.csv"
    assert cli("localize", STORED / name, "--map", map_path, "--out", track).code == 0
    times_s = {reading["time_s"] for reading in pinned("readings")[name]}
    assert len(track.read_text().splitlines()) == 1 + len(times_s)


def test_the_index_of_the_prepared_map_finds_a_cell():
    prepared, time_s = open_map(STORED / "prepared.qmap"), parse_date("2026-01-01")
    places = prepared.grid.to_geodetic(np.array([4, 4, 3, 3]), np.array([6, 7, 6, 7]))
    estimate = SnapshotMatcher(prepared).match_corners(
        prepared.total_at(*places, time_s), 1e-4, time_s
    )
    best = estimate.candidates[0]
    assert (best.latitude, best.longitude) == pytest.approx(np.mean(places, axis=1), abs=1e-7)


def test_the_weights_drive_the_estimator(cli):
    weights = "--policy", "two-stage", "--weights", STORED / "weights.npz"
    outcome = cli("sense", "--field-nt", 50_000, "--budget", 0.3, *weights)
    assert outcome.out.startswith("estimate_nt") and outcome.code == 0
