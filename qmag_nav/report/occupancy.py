"""A Nav2 occupancy map, read as Jazzy's `map_server` reads it, and drawn with other data."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.transforms import Affine2D
from PIL import Image

from qmag_nav.arrays import Array
from qmag_nav.config_file import read_flat
from qmag_nav.errors import InputError

UNKNOWN, FREE, OCCUPIED = range(3)
_KEYS = {
    "image": ("the image's file name", lambda value: value.strip()),
    "resolution": ("a cell's side in metres, such as 0.05", lambda one: 1e-6 < float(one) < 1e6),
    "origin": ("[x, y, yaw]", lambda value: list(abs(np.array(value, float)) < 1e9) == [True] * 3),
    "negate": ("0 or 1", lambda value: int(value) in (0, 1)),
    "occupied_thresh": ("a number from 0 to 1", lambda value: 0 <= float(value) <= 1),
    "free_thresh": ("a number from 0 to 1", lambda value: 0 <= float(value) <= 1),
    "mode": ("trinary, scale or raw", lambda value: value.lower() in ("trinary", "scale", "raw")),
}


class Occupancy(NamedTuple):
    cells: Array  # the lowest row first
    to_xy: Affine2D  # from column and row, counted from the outer corner, to metres
    image_path: Path

    def at(self, xy_m: Array) -> Array:
        """The cell under each row of x and y; unknown off the image."""
        index = self.to_xy.inverted().transform(xy_m)[:, ::-1].clip(-1, self.cells.shape) + 1
        return np.pad(self.cells, 1)[tuple(index.astype(int).T)]


def read_occupancy(path: Path) -> Occupancy:
    given: dict[str, Any] = {"mode": "trinary"} | read_flat(path)
    for key, (form, is_valid) in _KEYS.items():
        with suppress(KeyError, TypeError, ValueError, AttributeError, OverflowError):
            if is_valid(given[key]):
                continue
        found = f"{key}: {given[key]!r:.60}" if key in given else f"no {key}"
        raise InputError(f"{path} has {found}; a Nav2 map needs '{key}:' with {form}.")
    try:
        with warnings.catch_warnings():  # Pillow only warns of an image too large to draw quickly
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            image: Image.Image = Image.open(image_path := path.parent / given["image"])
        if image.mode.startswith("I"):  # Pillow would clip 16 bits, not scale them
            image = image.convert("I").point(lambda shade: shade / 257 + 0.5)
        grey, alpha = np.array(image.convert("LA")).transpose(2, 0, 1)[:, ::-1]
    except (OSError, ValueError, SyntaxError, Warning, Image.DecompressionBombError) as error:
        remedy = "name a whole PGM, PNG or BMP of under 89 million pixels, from that file's folder"
        raise InputError(f"The image of {path} cannot be read ({error}); {remedy}.") from error
    shade = np.arange(256, dtype=np.float32)
    share, least_alpha = (shade / 255 if int(given["negate"]) else 1 - shade / 255), 255
    if given["mode"].lower() == "raw":  # the shade is a percentage; negate and alpha do not count
        share, least_alpha = np.where(shade > 100, np.nan, shade / 100), 0
    tests = [share <= float(given["free_thresh"]), share >= float(given["occupied_thresh"])]
    by_shade = np.select(tests, [FREE, OCCUPIED], UNKNOWN).astype(np.uint8)
    x_m, y_m, yaw_rad = map(float, given["origin"])
    to_xy = Affine2D().scale(float(given["resolution"])).rotate(yaw_rad).translate(x_m, y_m)
    return Occupancy(by_shade[grey] * (alpha >= least_alpha), to_xy, image_path)


def draw_occupancy(axes: Axes, occupancy: Occupancy) -> None:
    """White floor under what is drawn, and black walls over it. Call it once the limits are set."""
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim(), aspect=1, facecolor="0.75")
    seen = occupancy.to_xy.inverted().transform(axes.viewLim.corners())
    (col, row), (right, top) = np.maximum([seen.min(axis=0), seen.max(axis=0) + 1], 0).astype(int)
    if not (cells := occupancy.cells[row:top, col:right]).size:
        return
    # Blocks of over a pixel, each a wall if any of its cells is, or thin walls would drop out.
    step = 1 + int(1.5 * max(np.linalg.norm(seen[[2, 1]] - seen[0], axis=1) / axes.bbox.size))
    for axis in (0, 1):
        cells = np.maximum.reduceat(cells, np.arange(0, cells.shape[axis], step), axis)
    extent = col, col + step * cells.shape[1], row, row + step * cells.shape[0]
    style: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
    for kind, colour, zorder in ((FREE, "white", 0), (OCCUPIED, "black", 1.5)):
        image = axes.imshow(np.ma.masked_not_equal(cells, kind), ListedColormap([colour]), **style)
        image.set(transform=occupancy.to_xy + axes.transData, zorder=zorder)
