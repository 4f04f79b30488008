"""Accuracy, CPU time and memory of maps: core field, continuation, and regions of a huge raster."""

import contextlib
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from real_data import DATA
from scipy import ndimage
from scipy.io import loadmat

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.core_lattice import CoreField
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.grid import Grid, bilinear
from qmag_nav.fieldmap.opening import MapSettings, open_map
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.core_field import core_field_nt
from qmag_nav.geo.dates import parse_date

DATE_S = parse_date("2025-06-01")
CONTINENT = Grid(4326, (1 / 120, 0, -120, 0, -1 / 120, 65), (3000, 4400))
EARTH = Grid(4326, (1 / 30, 0, 0, 0, -1 / 30, 90), (5400, 10800))
START_UP = """
from qmag_nav.fieldmap.core_field import CoreField
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.resources import shipped_file
CoreField(open_map(shipped_file("maps/synthetic.tif")).grid, 1.7e9, 0)
"""


def cpu_s(work: Callable[[], Any], repeats: int = 1) -> float:
    start = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - start) / repeats


def show(label: str, figure: str, target: str = "") -> None:
    print(f"{label:<60}{figure:<24}{target and f'target {target}'}", flush=True)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def kansas() -> None:
    if not (DATA / "maps/kansas_continued.mat").exists():
        print("Kansas is skipped: the real data is absent; QMAG_NAV_DATA names its folder.")
        return
    stored = loadmat(DATA / "maps/kansas_continued.mat", simplify_cells=True)["map_data"]
    continued = open_map(DATA / "maps/kansas.tif").at_altitude(405).anomaly_nt
    error = (continued - stored["map_out"][::-1])[15:-15, 15:-15]
    figure = f"{np.abs(error).max():.2f} nT (rms {np.sqrt(np.mean(error**2)):.2f})"
    show("Kansas 100 m up, most difference from MagNav.jl", figure, "0.5 nT")


def beside_gaps() -> None:
    """Continue the middle of a real map, with ragged gaps cut from it, and the whole of it."""
    rng = np.random.default_rng(0)
    for name in ("kansas.tif", "australia_409.nc", "blanca.gxf", "wittichica_rtf.grd"):
        if not (DATA / "maps" / name).exists():
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            whole = open_map(DATA / "maps" / name, MapSettings(altitude_m=0))
        middle = tuple(slice(size // 5, -(size // 5)) for size in whole.grid.shape)
        values = whole.anomaly_nt[middle].copy()
        blobs = ndimage.gaussian_filter(rng.normal(size=values.shape), 8)
        values[blobs / blobs.std() + 0.15 * rng.normal(size=values.shape) > 1] = np.nan
        rows, cols = (
            slice(*part.indices(n)) for part, n in zip(middle, whole.grid.shape, strict=True)
        )
        part = FieldMap(values, whole.grid.window(rows, cols), altitude_m=0)
        inward = ndimage.distance_transform_edt(np.pad(np.isfinite(values), 1))[1:-1, 1:-1]
        for cells in (0.5, 2, 8):
            rise_m = cells * whole.grid.cell_size_m
            high = part.at_altitude(rise_m)
            error = np.abs(high.anomaly_nt - whole.at_altitude(rise_m).anomaly_nt[middle])
            sigmas = (error / high.stated_error_nt)[(inward > 0) & (inward <= 3)]
            figure = (
                f"{np.nanmax(error):.0f} nT, {np.mean(sigmas < 2):.0%}, {np.median(sigmas):.2f}"
            )
            show(f"{name}, {cells:g} cells up: worst, in 2σ, median/σ", figure)


def core_field() -> None:
    for name, grid in (("a continent", CONTINENT), ("the whole Earth", EARTH)):
        pixels = np.random.default_rng(0).uniform(0, np.subtract(grid.shape, 1), (20_000, 2)).T
        start = time.process_time()
        core = CoreField(grid, DATE_S, 0)
        built_s = time.process_time() - start
        error = core.at_pixel(*pixels) - core_field_nt(*grid.to_geodetic(*pixels), 0, DATE_S)
        figure = f"{np.abs(error).max():.3f} nT, {built_s:.2f} s"
        show(f"Core field lattice over {name}: most error, build", figure, "0.05 nT")
    subprocess.run([sys.executable, "-c", START_UP], check=True)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    show("Start Python, open the map, build its core field", f"{sum(usage[:2]):.2f} s", "2 s")


def sampling() -> None:
    field_map = synthetic_map(np.random.default_rng(0), shape=(2000, 2000), cell_m=500)
    grid, values = field_map.grid, field_map.anomaly_nt
    row, col = np.random.default_rng(0).uniform(0, 1999, (2, 1_000_000))
    for name, function in (
        ("bilinear", lambda row, col: bilinear(values, row, col)),
        ("CoreField.at_pixel", CoreField(grid, DATE_S, 0).at_pixel),
        ("Grid.pixels_per_metre", grid.pixels_per_metre),
    ):
        many = cpu_s(lambda call=function: call(row, col), 3)
        few = cpu_s(lambda call=function: call(row[:50], col[:50]), 500)
        show(f"{name}: a million points, 50 points", f"{many * 1e3:.0f} ms, {few * 1e6:.0f} µs")


def continuation() -> None:
    values = synthetic_map(np.random.default_rng(0), shape=CONTINENT.shape).anomaly_nt
    values[500:1500, 300:2000] = values[:, -400:] = np.nan
    low = FieldMap(values, CONTINENT, altitude_m=0)
    spent_s = cpu_s(lambda: low.at_altitude(3000))
    figure = f"{spent_s:.1f} s, {peak_mb():.0f} MB"
    show("Continue 13 million cells with gaps by 3 km", figure, "10 s, 1000 MB")
    spent_s = cpu_s(lambda: low.at_altitude(3000).stated_error_nt)
    show("And find the error of that", f"{spent_s:.1f} s, {peak_mb():.0f} MB")


def write_earth(path: Path) -> None:
    """Laid out as EMAG2 is reported to be: longitudes 0 to 360, in rows."""
    rows, cols = EARTH.shape
    strip = synthetic_map(np.random.default_rng(0), shape=(200, cols)).anomaly_nt
    place = {"crs": "EPSG:4326", "transform": EARTH.transform}
    with rasterio.open(path, "w", "GTiff", cols, rows, 1, dtype="float32", **place) as file:
        for top in range(0, rows, len(strip)):
            file.write(strip, 1, window=((top, top + len(strip)), (0, cols)))


def region(path: Path) -> None:
    def refuse() -> None:
        with contextlib.suppress(InputError):
            open_map(path)

    show("Refuse 58 million cells", f"{cpu_s(refuse) * 1e3:.0f} ms")
    region_s = cpu_s(lambda: open_map(path, MapSettings(box=(50, -5, 60, 5))))
    show("Open 10 by 10 degrees of them", f"{region_s * 1e3:.0f} ms, {peak_mb():.0f} MB")
    whole_s = cpu_s(lambda: open_map(path, MapSettings(max_cells=60_000_000)))
    show("Open them all", f"{whole_s * 1e3:.0f} ms, {peak_mb():.0f} MB")
    show("The whole over the region, in time", f"{whole_s / region_s:.0f} times")


def in_new_process(work: Callable[..., None], *arguments: Path) -> None:
    """So that each peak of memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        pool.submit(work, *arguments).result()


if __name__ == "__main__":
    for part in (kansas, beside_gaps, core_field, sampling, continuation):
        in_new_process(part)
    with tempfile.TemporaryDirectory() as folder:
        for step in (write_earth, region):
            in_new_process(step, Path(folder, "earth.tif"))
