import re

import pytest
from map_files import transform_about, write
from matplotlib.image import imread


@pytest.mark.parametrize(
    ("crs", "place", "step"), [(4326, (-17, 180), 0.01), (3031, (-90, 0), 900)]
)
def test_the_picture_is_drawn_and_the_bound_scales_with_the_noise(cli, tmp_path, crs, place, step):
    transform = transform_about(crs, place, (step, 0), (0, -step))
    path = write(tmp_path / "a$_$.tif", None, f"EPSG:{crs}", transform)
    outcome = cli(
        "map", "plot", path, "--out", tmp_path / "a.png", "--sigma-nt", 3, "--map-error-nt", 4
    )
    gradient, across, corners = map(
        float, re.findall(r"(\S+) (?:nT/km|m)\n", outcome.out.replace(",", ""))
    )
    assert (outcome.code, outcome.err) == (0, "")
    assert corners > across == pytest.approx(5e3 / gradient, rel=0.01)
    assert imread(tmp_path / "a.png").std() > 0.1


@pytest.mark.parametrize(
    "flags", [("--out", "a.doc"), ("--sigma-nt", 0), ("--budget", 1, "--sigma-nt", 1)]
)
def test_bad_flags_are_refused(cli, tmp_path, flags):
    outcome = cli("map", "plot", write(tmp_path / "a.tif"), *flags)
    assert outcome.code == 1 and flags[0].removeprefix("--out") in outcome.err


def test_the_map_is_never_overwritten(cli, tmp_path):
    path = write(tmp_path / "a.tif")
    assert "also an input" in cli("map", "plot", path, "--out", path).err
