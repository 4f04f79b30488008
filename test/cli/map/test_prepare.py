import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from snapshot_cases import TIME_S, altered, centre, corners_nt, in_degrees, rough_map

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.prepared import open_prepared
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.localization.estimate import Status
from qmag_nav.localization.snapshot import preparing
from qmag_nav.localization.snapshot.map_index import MapIndex
from qmag_nav.localization.snapshot.matcher import SnapshotMatcher

MAP = altered(rough_map(), uncertainty_nt=np.linspace(0, 0.2, 48 * 60).reshape(48, 60))
BOX = (46.97, 7.95, 47.04, 8.06)
# rough_map(shape=(10, 12)), prepared for 2025-06-01 in format version 1.
VERSION_1 = Path(__file__).parents[1] / "data" / "version_1.qmap"


@pytest.fixture
def prepare(cli, tmp_path):
    def run(*extra, field_map=MAP):
        write_geotiff(field_map, tmp_path / "map.tif")
        return cli("map", "prepare", tmp_path / "map.tif", "--out", tmp_path / "out", *extra)

    return run


def assert_finds(field_map, truth, row, col, time_s=TIME_S):
    estimate = SnapshotMatcher(field_map).match_corners(
        corners_nt(truth, row, col, time_s), 0.04, time_s
    )
    assert estimate.status is Status.LOCKED
    assert (estimate.latitude, estimate.longitude) == pytest.approx(
        centre(truth, row, col), abs=1e-8
    )


def test_keeps_the_map_and_serves_other_dates(prepare, tmp_path):
    assert "2,773 cells at 300 m" in prepare("--date", "2001-01-01").out
    prepared = open_map(tmp_path / "out")
    assert np.array_equal(prepared.anomaly_nt, MAP.anomaly_nt)
    assert np.array_equal(prepared.uncertainty_nt, MAP.uncertainty_nt)
    assert prepared.altitude_m == 300
    assert not prepared.anomaly_nt.flags.writeable  # mapped, not copied
    assert MapIndex.of(prepared).features is not None
    assert_finds(prepared, MAP, 20, 30)


def test_keeps_the_altitudes_of_a_draped_map(tmp_path):
    draped = FieldMap(MAP.anomaly_nt, MAP.grid, altitude_m=300, altitude_span_m=(250, 900))
    preparing.prepare(draped, tmp_path / "out")
    assert open_map(tmp_path / "out").altitude_span_m == (250, 900)


def test_derived_maps_do_not_use_the_old_index(prepare, tmp_path):
    prepare()
    assert_finds(open_map(tmp_path / "out", MapSettings(box=BOX)), MAP, 20, 30)
    assert_finds(open_map(tmp_path / "out").at_altitude(500), MAP.at_altitude(500), 20, 30)


def test_continues_before_it_clips(prepare, tmp_path):
    prepare("--box", ",".join(map(str, BOX)), "--altitude-m", 800)
    prepared, expected = open_map(tmp_path / "out"), MAP.at_altitude(800).clip(BOX)
    assert prepared.altitude_m == 800
    assert prepared.grid.shape == expected.grid.shape < MAP.grid.shape
    assert prepared.anomaly_nt == pytest.approx(expected.anomaly_nt, abs=0.01)


def test_polygon(prepare, tmp_path):
    triangle = [[7.9, 46.95], [8.1, 46.95], [8.0, 47.08], [7.9, 46.95]]
    (tmp_path / "area.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [triangle]})
    )
    prepare("--polygon", tmp_path / "area.geojson")
    prepared = open_map(tmp_path / "out")
    assert prepared.anomaly_at(47.0, 8.0) == pytest.approx(MAP.anomaly_at(47.0, 8.0))
    assert np.isnan(prepared.anomaly_at(47.07, 7.91))
    assert_finds(prepared, MAP, 20, 30)


@pytest.mark.parametrize(
    "extra, field_map, words",
    [
        (("--altitude-m", 100), MAP, "only be continued upward"),
        (("--altitude-m", 900), in_degrees(MAP, 8, 47, 0.01), "--map-altitude-m"),
        (("--box", "0,0,1,1"), MAP, "off the map"),
        ((), altered(MAP, np.where(np.arange(60) % 2, np.nan, MAP.anomaly_nt)), "four corners"),
    ],
)
def test_refusals_write_nothing(prepare, tmp_path, extra, field_map, words):
    outcome = prepare(*extra, field_map=field_map)
    assert outcome.code == 1
    assert words in outcome.err
    assert [path.name for path in tmp_path.iterdir()] == ["map.tif"]


def test_never_replaces_its_input(prepare, cli, tmp_path):
    prepare()
    assert "also an input" in cli("map", "prepare", tmp_path / "out", "--out", tmp_path / "out").err


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:15],
        lambda data: data[:200],
        lambda data: data[:-100],
        lambda data: data.replace(b"\r\n", b"\n"),
        lambda data: data.replace(b"300.0", b"900.0", 1),
    ],
)
def test_damaged_file(tmp_path, damage):
    (tmp_path / "bad").write_bytes(damage(VERSION_1.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        open_map(tmp_path / "bad")


def test_newer_format(tmp_path):
    header = json.dumps({"kind": "prepared map", "format_version": 99}).encode()
    prefix = VERSION_1.read_bytes()[:12] + struct.pack("<II", len(header), zlib.crc32(header))
    (tmp_path / "new").write_bytes(prefix + header)
    with pytest.raises(InputError, match="upgrade"):
        open_prepared(tmp_path / "new")


def test_version_1_keeps_opening():
    stored = open_map(VERSION_1)
    assert MapIndex.of(stored).features is not None
    for row, col in [(0, 0), (4, 7), (8, 10)]:
        assert_finds(stored, stored, row, col, TIME_S + 1e8)
