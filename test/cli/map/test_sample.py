import json
from datetime import datetime

import numpy as np
import ppigrf
import pytest
from map_files import field_nt, values_on, write


@pytest.fixture
def sample(cli, tmp_path):
    values = values_on()
    values[:5] = np.nan
    path = write(tmp_path / "map.tif", values)
    return lambda *flags, at="40,-100", date="2024-05-10": cli(
        "map", "sample", path, "--at", at, "--date", date, "--json", *flags
    )


def test_the_total_is_igrf_plus_the_anomaly(sample):
    result = json.loads(sample("--altitude-m", 2000).out)
    core = np.linalg.norm(ppigrf.igrf(-100, 40, 2, datetime(2024, 5, 10)))
    assert result["anomaly_nt"] == pytest.approx(field_nt(40, -100), abs=0.1)
    assert result["total_nt"] == pytest.approx(core + result["anomaly_nt"], abs=0.01)


def test_above_the_map_it_is_continued_and_below_it_is_warned_of(sample):
    level, above, below = (
        sample("--map-altitude-m", 900, "--altitude-m", h) for h in (900, 3e3, 0)
    )
    anomaly = json.loads(level.out)["anomaly_nt"]
    assert abs(json.loads(above.out)["anomaly_nt"] - anomaly) > 1
    assert level.err == above.err == "" and "900 m below" in below.err
    assert json.loads(below.out)["error_below_nt"] > 0


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"at": "-22.1,-43.2"}, "outside"),
        ({"at": "40.18,260"}, "gap"),
        ({"date": "1870-01-01"}, "1900"),
    ],
)
def test_no_value_is_an_error_and_never_zero(sample, given, message):
    outcome = sample(**given)
    assert (outcome.code, outcome.out) == (1, "") and message in outcome.err


def test_a_map_past_the_size_limit_is_sampled_without_a_box(cli, tmp_path):
    path = write(tmp_path / "wide.tif", np.pad(values_on(), [(0, 0), (0, 3000)], "reflect"))
    flags = ["--map-max-cells", 50_000, "--json"]
    assert cli("map", "info", path, *flags).code == 1
    outcome = cli("map", "sample", path, "--at", "40,-100", "--date", "2024-05-10", *flags)
    assert json.loads(outcome.out)["anomaly_nt"] == pytest.approx(field_nt(40, -100), abs=0.1)
