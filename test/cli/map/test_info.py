import json

import pytest
from map_files import values_on, write


def test_info_gives_extent_crs_cell_size_range_and_gaps(cli, tmp_path):
    values = values_on().clip(-50, 70)
    values[:10] = float("nan")
    path = write(tmp_path / "{map}.tif", values)
    facts = json.loads(cli("map", "info", path, "--json").out)
    assert (facts["crs"], facts["altitude_m"], facts["gap_fraction"]) == ("EPSG:4326", None, 0.25)
    assert (facts["south"], facts["east"]) == pytest.approx((39.805, -99.705))
    assert (facts["row_spacing_m"], facts["col_spacing_m"]) == pytest.approx((1110, 854), abs=1)
    assert facts["min_nt"] == pytest.approx(values[10:].min())
    assert "25.0%" in cli("map", "info", path).out


def test_flags_and_the_config_file_settle_what_the_map_leaves_out(cli, tmp_path):
    path = write(tmp_path / "map.tif", crs=None)
    refused = cli("map", "info", path)
    assert (refused.code, refused.err.count("\n")) == (1, 1) and "--map-crs" in refused.err
    (tmp_path / "c.yaml").write_text("map:\n  crs: EPSG:4326\n  altitude_m: 10\n")
    flags = ["--config", tmp_path / "c.yaml", "--map-altitude-m", -20, "--box", "40,-100,41,-99"]
    facts = json.loads(cli("map", "info", path, *flags, "--json").out)
    assert (facts["altitude_m"], facts["rows"], facts["cols"]) == (-20, 21, 31)
