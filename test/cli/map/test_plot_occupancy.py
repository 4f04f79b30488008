"""`map plot --occupancy`, against places worked out by hand from Nav2's format."""

import numpy as np
import pytest
import yaml
from map_files import write
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.writing import write_geotiff
from qmag_nav.report.occupancy import FREE, OCCUPIED, UNKNOWN, draw_occupancy, read_occupancy

SAVED = {
    "resolution": 0.1,
    "origin": [10, 20, 0],
    "negate": 0,
    "occupied_thresh": 0.65,
    "free_thresh": 0.196,
}
SHADES = np.array([[0, 89, 90, 205, 206, 255]], np.uint8)
KINDS = [OCCUPIED, OCCUPIED, UNKNOWN, UNKNOWN, FREE, FREE]
ROOM = np.full((40, 60), 254, np.uint8)
ROOM[:10, 50:] = 0  # the top right square metre: 5 to 6 m along the image, and 3 to 4 m up it


def saved(folder, pixels=ROOM, name="floor.png", **changes):
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(folder / name)
    values = {"image": name} | SAVED | changes
    path = folder / "floor.yaml"
    path.write_text(yaml.safe_dump({k: v for k, v in values.items() if v is not None}))
    return path


def drawn(occupancy, xlim, ylim):
    """The picture's brightness, as a function of rows of x and y."""
    canvas = FigureCanvasAgg(Figure())
    axes = canvas.figure.subplots(subplot_kw={"xlim": xlim, "ylim": ylim})
    draw_occupancy(axes, occupancy)
    canvas.draw()
    red = np.asarray(canvas.buffer_rgba())[::-1, :, 0]
    return lambda xy_m: red.T[tuple(axes.transData.transform(xy_m).astype(int).T)].tolist()


@pytest.fixture
def hall(tmp_path):
    """From x 10 to 16 m, and y 20 to 24 m."""
    grid = Grid(local.PLANE, (0.25, 0, 10, 0, -0.25, 24), (16, 24))
    anomaly_nt = np.random.default_rng(0).normal(0, 1000, grid.shape)
    write_geotiff(FieldMap(anomaly_nt, grid, altitude_m=0), tmp_path / "hall.tif")
    return tmp_path / "hall.tif"


@pytest.mark.parametrize(
    ("yaw_rad", "wall", "floor", "outside"),
    [
        (0, (15.1, 23.1), (14.9, 23.1), (16.1, 23.1)),
        (np.pi / 2, (6.9, 25.1), (7.1, 25.1), (5.9, 25.1)),
        (np.arctan2(3, 4), (12.22, 25.54), (12.06, 25.42), (13.02, 26.14)),
    ],
)
def test_a_wall_lands_where_it_is(tmp_path, yaw_rad, wall, floor, outside):
    occupancy = read_occupancy(saved(tmp_path, origin=[10, 20, float(yaw_rad)]))
    places_m = np.array([wall, floor, outside, (9.95, 19.95)])
    assert occupancy.at(places_m).tolist() == [OCCUPIED, FREE, UNKNOWN, UNKNOWN]
    assert drawn(occupancy, (5, 17), (19, 28))(places_m) == [0, 255, 191, 191]
    close_up = drawn(occupancy, np.add(wall[0], (-1.5, 2)), np.add(wall[1], (-1.5, 2)))
    assert close_up(places_m[:3]) == [0, 255, 191]


def test_thin_walls_of_a_large_image_are_all_drawn(tmp_path):
    pixels = np.full((3000, 3000), 254, np.uint8)
    pixels[:, 100::293] = 0
    brightness = drawn(read_occupancy(saved(tmp_path, pixels)), (10, 310), (20, 320))
    for x_m in 10 + 0.1 * np.arange(100, 3000, 293):
        assert min(brightness([(x_m + step_m, 100) for step_m in np.linspace(-1.5, 1.5, 9)])) == 0


@pytest.mark.parametrize(
    ("name", "image"),
    [
        *((f"a.{ending}", Image.fromarray(SHADES)) for ending in ("pgm", "png", "bmp")),
        *(("a.png", Image.fromarray(SHADES).convert(mode)) for mode in ("RGB", "RGBA", "P")),
        ("a.png", Image.fromarray(SHADES.astype(np.uint16) * 257)),
        ("a.pgm", Image.fromarray(SHADES.astype(np.int32) * 257)),
    ],
)
def test_every_kind_of_image_gives_the_same_cells(tmp_path, name, image):
    assert read_occupancy(saved(tmp_path, image, name)).cells.tolist() == [KINDS]


@pytest.mark.parametrize(
    ("pixels", "changes", "kinds"),
    [
        (255 - SHADES, {"negate": True, "resolution": "5e-2"}, KINDS),
        (SHADES, {"mode": "Scale"}, KINDS),
        ([[205]], {"free_thresh": 0.25}, [FREE]),
        ([[0, 50, 100, 101]], {"mode": "raw", "negate": 1}, [FREE, UNKNOWN, OCCUPIED, UNKNOWN]),
        ([[(0, 255), (0, 254), (255, 0)]], {}, [OCCUPIED, UNKNOWN, UNKNOWN]),
        ([[(255, 0, 0), (0, 255, 0), (255, 255, 0)]], {}, [OCCUPIED, UNKNOWN, FREE]),
    ],
)
def test_shades_mean_what_they_do_to_nav2(tmp_path, pixels, changes, kinds):
    path = saved(tmp_path, np.array(pixels, np.uint8), **changes)
    assert read_occupancy(path).cells.tolist() == [kinds]


@pytest.mark.parametrize(("x_m", "words"), [(10, ""), (15, "Only 17%"), (-500, "map align")])
def test_maps_that_do_not_overlap_get_a_warning(cli, hall, tmp_path, x_m, words):
    path, out = saved(tmp_path, origin=[x_m, 20, 0]), tmp_path / "out.png"
    outcome = cli("map", "plot", hall, "--occupancy", path, "--out", out)
    assert outcome.code == 0 and out.exists()
    assert words in outcome.err if words else not outcome.err


@pytest.mark.parametrize(
    "changes",
    [
        *({key: None} for key in ("image", *SAVED)),
        *({"resolution": value} for value in (0, -0.05, "0,05", float("nan"))),
        *({"origin": value} for value in ([1, 2], "1 2 0", 3, [1, None, 0], [[1, 2], 3, 4])),
        *({"image": value} for value in ("", "absent.pgm", "floor.yaml", ".")),
        {"occupied_thresh": 65},
        {"negate": "never"},
        {"mode": "binary"},
    ],
    ids=str,
)
def test_a_bad_value_is_named_in_one_line(cli, hall, tmp_path, changes):
    path = saved(tmp_path, **changes)
    outcome = cli("map", "plot", hall, "--occupancy", path, "--out", tmp_path / "out.png")
    assert outcome.code == 1 and outcome.err.count("\n") == 1
    assert next(iter(changes)) in outcome.err.replace(str(tmp_path), "")


@pytest.mark.parametrize(
    "content", [b"P5 60 40 255 abc", b"P5 12000 12000 255 abc", b"P5 90000 90000 255 abc"]
)
def test_a_cut_or_huge_image_is_refused(cli, hall, tmp_path, content):
    path = saved(tmp_path, name="floor.pgm")
    (tmp_path / "floor.pgm").write_bytes(content)
    outcome = cli("map", "plot", hall, "--occupancy", path, "--out", tmp_path / "out.png")
    assert outcome.code == 1 and outcome.err.count("\n") == 1 and "cannot be read" in outcome.err


def test_the_image_is_never_overwritten(cli, hall, tmp_path):
    flags = "--occupancy", saved(tmp_path), "--out", tmp_path / "floor.png"
    assert "also an input" in cli("map", "plot", hall, *flags).err


def test_a_map_of_the_earth_is_refused(cli, tmp_path):
    flags = "--occupancy", saved(tmp_path), "--out", tmp_path / "out.png"
    assert "needs a local one" in cli("map", "plot", write(tmp_path / "a.tif"), *flags).err
