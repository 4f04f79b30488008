import json

import numpy as np
import pytest
from snapshot_cases import DATE, altered, centre, corners_nt, rough_map

from qmag_nav.fieldmap.opening import open_map
from qmag_nav.fieldmap.writing import write_geotiff

MAP = rough_map()
TRUE_NT = corners_nt(MAP, 20, 30)


def listed(values):
    return ",".join("" if np.isnan(value) else f"{value:.3f}" for value in values)


@pytest.fixture
def fix(cli, tmp_path):
    write_geotiff(MAP, tmp_path / "map.tif")

    def run(*extra, corners=TRUE_NT, sigma=0.3, date=DATE, path=tmp_path / "map.tif"):
        corners = corners if isinstance(corners, str) else listed(corners)
        return cli(
            "fix", "--map", path, "--date", date, "--corners", corners, "--sigma-nt", sigma, *extra
        )

    return run


@pytest.mark.parametrize("extra", [(), ("--metric", "gradient"), ("--search", "scan")])
def test_locks(fix, extra):
    answer = json.loads(fix("--json", *extra).out)
    assert answer["status"] == "locked"
    assert (answer["latitude"], answer["longitude"]) == pytest.approx(centre(MAP, 20, 30), abs=1e-9)
    assert answer["candidates"][0].keys() == {"latitude", "longitude", "probability"}


def test_it_warns_where_neither_error_is_stated(fix, tmp_path):
    bare = fix("--json")
    assert "Neither error is stated" in bare.err and json.loads(bare.out)["status"] == "locked"
    (tmp_path / "stated.yaml").write_text("matching:\n  map_error_nt: 1\n")
    write_geotiff(altered(MAP, uncertainty_nt=np.ones(MAP.grid.shape)), tmp_path / "band.tif")
    for outcome in (
        fix("--map-error-nt", 0),
        fix("--offset-sigma-nt", 30),
        fix("--config", tmp_path / "stated.yaml"),
        fix(path=tmp_path / "band.tif"),
    ):
        assert (outcome.code, outcome.err) == (0, "")


def test_ambiguous_and_lost_are_answers(fix):
    one_corner = json.loads(
        fix("--json", corners=[np.nan, TRUE_NT[1], np.nan, np.nan], sigma=3).out
    )
    assert one_corner["status"] == "ambiguous"
    assert len(one_corner["candidates"]) > 1
    lost = fix("--json", corners=TRUE_NT + 5000)
    assert lost.code == 0
    assert json.loads(lost.out) == {
        "latitude": None,
        "longitude": None,
        "status": "lost",
        "covariance_en_m2": None,
        "candidates": [],
        "protection_m": None,
    }
    assert "Check the date" in fix(corners=TRUE_NT + 5000).out


def test_flags_reach_the_matcher(fix, tmp_path):
    config = tmp_path / "settings.yaml"
    config.write_text("matching:\n  offset_sigma_nt: 30\n")
    assert fix(corners=TRUE_NT + 25).out.startswith("lost")
    for outcome in (
        fix("--offset-sigma-nt", 30, corners=TRUE_NT + 25),
        fix("--config", config, corners=TRUE_NT + 25),
        fix("--map-error-nt", 1, corners=TRUE_NT + [1.5, -1.5, -1, 1]),
        fix(corners=TRUE_NT + [9, 0, 0, 0], sigma="10,0.1,0.1,0.1"),
        fix("--altitude-m", 600, corners=corners_nt(MAP, 20, 30, altitude_m=600)),
        fix("--region", "46.9,7.9,47.1,8.1"),
    ):
        assert outcome.out.startswith("locked at {:.6f},{:.6f}".format(*centre(MAP, 20, 30)))


@pytest.mark.parametrize(
    "extra, options, words",
    [
        ((), {"corners": "1,2,3"}, "LL,LR,UL,UR"),
        ((), {"corners": "48000,nan,48000,48000"}, "LL,LR,UL,UR"),
        ((), {"corners": "-12,30,4,5"}, "looks like an anomaly"),
        ((), {"corners": ",,,"}, "at least 1"),
        (("--metric", "gradient"), {"corners": "48000,,,"}, "at least 2"),
        (("--metric", "slope"), {}, "must be one of"),
        ((), {"sigma": 0}, "above 0"),
        ((), {"sigma": "0,3"}, "--sigma-nt"),
        ((), {"date": "1870-01-01"}, "1900"),
        ((), {"path": "absent.tif"}, "does not exist"),
        (("--region", "-10,-10,-9,-9"), {}, "off the map"),
        (("--altitude-m", "nan"), {}, "--altitude-m"),
    ],
)
def test_bad_input(fix, extra, options, words):
    outcome = fix(*extra, **options)
    assert (outcome.code, outcome.out) == (1, "")
    assert words in outcome.err
    assert outcome.err.count("\n") == 1


def test_kansas_with_the_core_field_from_ppigrf(fix, real_data):
    from datetime import datetime

    import ppigrf

    path = real_data / "maps/kansas.tif"
    kansas, row, col = open_map(path), np.array([71, 71, 70, 70]), np.array([12, 13, 12, 13])
    latitude, longitude = kansas.grid.to_geodetic(row, col)
    vector = ppigrf.igrf(longitude, latitude, 0.305, datetime(2025, 6, 1))
    corners = np.linalg.norm(vector, axis=0)[0] + kansas.anomaly_nt[row, col]
    answer = json.loads(fix("--json", path=path, corners=corners, sigma=0.01).out)
    assert answer["status"] == "locked"
    assert (answer["latitude"], answer["longitude"]) == pytest.approx(centre(kansas, 70, 12))
