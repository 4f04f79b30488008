"""Both studies on a map, through the real estimator."""

import csv

import pytest
from snapshot_cases import centre, rough_map

from qmag_nav.fieldmap.writing import write_geotiff

MAP = rough_map(centre=(35.78, -78.64))  # Raleigh


@pytest.fixture
def study(cli, tmp_path):
    def run(name, *extra, field_map=MAP, out="out", jobs=1):
        write_geotiff(field_map, tmp_path / "map.tif")
        common = ("--map", tmp_path / "map.tif", "--out", tmp_path / out, "--jobs", jobs)
        return cli("study", name, *common, "--runs", 2, *extra)

    return run


def rows(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_localization_at_the_papers_city(study, tmp_path):
    assert study("localization", "--budget", 0.3, "--budget", 1.5).code == 0
    trials = rows(tmp_path / "out/errors.csv")
    assert {trial["site"] for trial in trials} == {"Raleigh"}
    assert len({(trial["search"], trial["metric"]) for trial in trials}) == 6
    assert {t["sensors"] for t in trials if t["budget_s"] == "1.5"} == {"1", "2", "3", "4"}
    exact = [
        t for t in trials if (t["search"], t["metric"], t["sensors"]) == ("exact", "corner", "4")
    ]
    assert [(trial["error_m"], trial["status"]) for trial in exact] == [("0", "locked")] * 4
    assert all(float(alias["distance_m"]) > 499 for alias in rows(tmp_path / "out/aliases.csv"))
    assert len(list((tmp_path / "out").glob("*.png"))) == 3


def test_runtime_does_not_depend_on_the_jobs(study, tmp_path):
    site = "Zürich, west={},{}".format(*centre(MAP, 2, 57))
    tables = []
    for jobs in (1, 2):
        assert study("runtime", "--site", site, "--budget", 0.3, jobs=jobs).code == 0
        tables.append([{**row, "time_s": ""} for row in rows(tmp_path / "out/runtime.csv")])
    assert tables[0] == tables[1]
    assert len(tables[0]) == 2 * 5 * 6
    assert {row["site"] for row in tables[0]} == {"Zürich, west"}
    assert max(int(row["cells"]) for row in tables[0]) == 47 * 59
    exact = [row for row in tables[0] if (row["search"], row["metric"]) == ("exact", "corner")]
    assert {row["error_m"] for row in exact} == {"0"}


def test_sites_are_spread_over_a_map_of_elsewhere(study, tmp_path):
    outcome = study("runtime", "--budget", 0.3, "--runs", 1, field_map=rough_map())
    assert "none of the paper's cities" in outcome.err
    assert len({row["site"] for row in rows(tmp_path / "out/runtime.csv")}) == 4


@pytest.mark.parametrize(
    "extra, out, words",
    [
        (("--site", "-22.1,-43.2"), "out", "no values at site 1"),
        (("--site", "=cmd=35.78,-78.64"), "out", "starts with a letter"),
        (("--budget", 0), "out", "budget_s"),
        ((), "map.tif", "give a folder"),
    ],
)
def test_bad_input(study, extra, out, words):
    outcome = study("localization", *extra, out=out)
    assert outcome.code == 1
    assert words in outcome.err
