"""The commands on a map in metres, with no place on the Earth and no date."""

import json

import numpy as np
import pytest
from scipy import ndimage

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.resources import shipped_file

SYNTHETIC = shipped_file("maps/synthetic.tif")

# Nodes at x 100 to 119.5 m and y -20 to -34.5 m.
GRID = Grid("local", (0.5, 0, 99.75, 0, -0.5, -19.75), (30, 40))
TOTAL_NT = 45e3 + 2e4 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(30, 40)), 1.5)


@pytest.fixture
def hall(tmp_path):
    write_geotiff(FieldMap(TOTAL_NT - local.LEVEL_NT, GRID, altitude_m=0), tmp_path / "hall.tif")
    return tmp_path / "hall.tif"


def test_info_and_box_are_in_metres(cli, hall):
    text = cli("map", "info", hall).out
    assert "x 100 to 119.5 m, y -34.5 to -20 m" in text and f"{TOTAL_NT.max():.1f} nT" in text
    assert "x 102 to 110 m, y -30 to -25 m" in cli("map", "info", hall, "--box=102,-30,110,-25").out
    assert "100,-34.5,119.5,-20" in cli("map", "info", hall, "--box", "0,0,5,5").err


def test_sample_takes_x_and_y_and_no_date(cli, hall):
    answer = json.loads(cli("map", "sample", hall, "--at", "103,-22", "--json").out)
    assert answer == {"total_nt": pytest.approx(TOTAL_NT[4, 6], abs=0.01), "altitude_m": 0}
    assert "100,-34.5,119.5,-20" in cli("map", "sample", hall, "--at", "3,4").err


def test_prepare_and_fix(cli, hall, tmp_path):
    out = tmp_path / "hall.qmap"
    for extra in (("--altitude-m", 1), ()):
        written = cli("map", "prepare", hall, "--box=102,-30,110,-21", "--out", out, *extra).out
        assert "in 102,-30,110,-21" in written
    corners = ",".join(map(str, TOTAL_NT[[5, 5, 4, 4], [6, 7, 6, 7]]))
    fix = "fix", "--map", out, "--corners", corners, "--sigma-nt", 1
    assert cli(*fix, "--region=102,-25,106,-21").out.startswith("locked at 103.250,-22.250")
    answer = json.loads(cli(*fix, "--json").out)
    assert (answer["x_m"], answer["y_m"]) == pytest.approx((103.25, -22.25), abs=1e-3)
    assert "latitude" not in answer


def test_a_map_of_the_earth_still_needs_its_date(cli):
    corners = "--corners", "48000,48000,48000,48000", "--sigma-nt", 1
    assert "give --date" in cli("fix", "--map", SYNTHETIC, *corners).err
    assert "give --date" in cli("map", "sample", SYNTHETIC, "--at", "47,8").err
