"""Whatever GDAL opens: GeoTIFF, netCDF, GXF, ESRI ASCII, ER Mapper, Surfer and the rest."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError, RasterioIOError
from rasterio.io import DatasetReader

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats._bands import choose_bands, unit_of
from qmag_nav.fieldmap.formats._text_values import check_text_grid
from qmag_nav.fieldmap.formats.gxf import apply_gxf_header
from qmag_nav.fieldmap.formats.netcdf import Axes, read_axes
from qmag_nav.fieldmap.formats.raster import (
    VECTOR_BANDS,
    VECTOR_UNCERTAINTY_BANDS,
    Raster,
    Reader,
    choose_layer,
    crs_beside,
)

_OPTIONS = {
    "GDAL_CACHEMAX": 64 << 20,  # or it keeps up to a twentieth of the machine's memory
    "GDAL_ONE_BIG_READ": "NO",  # or a bare array that is cut short ends in zeros
    "AAIGRID_DATATYPE": "Float32",  # or a nan among whole numbers is 0
    "GRASSASCIIGRID_DATATYPE": "Float32",
}
_FAILURES = (RasterioError, RasterioIOError)  # before rasterio 1.4, the second is not of the first
_LEAST_MARK = 999  # a declared nodata nearer to 0 may be a value, and overridden on purpose


class NotForGdal(Exception):
    """GDAL does not know the file, or takes it for XYZ text, which it misreads too easily."""


@contextmanager
def open_gdal(path: str | Path, name: str, layer: str) -> Iterator[Raster]:
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(**_OPTIONS))
        file = stack.enter_context(_open(path))
        if file.driver == "XYZ":
            raise NotForGdal
        if file.count == 0 and file.subdatasets:
            variables = [address.rpartition(":")[2].strip("/") for address in file.subdatasets]
            grids = [i for i, v in enumerate(variables) if not v.endswith(("_bnds", "_bounds"))]
            chosen = choose_layer([variables[i] for i in grids], layer, name, "variable")
            file, layer = stack.enter_context(_open(file.subdatasets[grids[chosen]])), ""
        if file.count == 0:
            raise InputError(f"{name} holds no grid of values; give a gridded anomaly map.")
        _check_length(file, name)
        axes, transform = Axes(), None
        if file.driver == "netCDF":
            axes = read_axes(Path(path), file.tags(1).get("NETCDF_VARNAME", ""), name)
            if file.transform.is_identity and (transform := axes.stored_transform(name)):
                with rasterio.Env(GDAL_NETCDF_BOTTOMUP="NO"):
                    file = stack.enter_context(_open(file.name))
        raster = _describe(file, name, layer)
        raster.transform = axes.with_x_east(transform or raster.transform)
        if not transform and (file.transform.is_identity or file.transform.determinant == 0):
            raise InputError(
                f"{name} does not say where its cells are (it has no geotransform); georeference "
                "it, or resample it with gdalwarp."
            )
        if file.driver == "GXF":
            apply_gxf_header(raster, Path(path))
        check_text_grid(raster, Path(path), file.driver, name)
        raster.crs = raster.crs or crs_beside(Path(path))
        yield raster


def _open(path: str | Path) -> DatasetReader:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotGeoreferencedWarning)
        try:
            return rasterio.open(path)
        except _FAILURES as error:
            raise NotForGdal("" if "not recognized" in str(error) else str(error)) from error


def _check_length(file: DatasetReader, name: str) -> None:
    """GDAL takes a short ENVI file for a sparse one, and ends it with zeros however it is read."""
    header = file.tags(ns="ENVI")
    if file.driver != "ENVI" or header.get("file_compression", "0") != "0":
        return
    value_bytes = sum(np.dtype(dtype).itemsize for dtype in file.dtypes)
    wanted = int(header.get("header_offset", 0)) + file.width * file.height * value_bytes
    if (size := Path(file.files[0]).stat().st_size) < wanted:
        raise InputError(
            f"{name} is cut short: it has {size:,} of {wanted:,} bytes; copy or fetch it again."
        )


def _gap_marks(file: DatasetReader, band: int) -> list[float]:
    """The declared nodata, and the file's own too where a side file has replaced it."""
    marks = [file.nodatavals[band - 1]]
    if any(each.endswith(".aux.xml") for each in file.files):
        with rasterio.Env(GDAL_PAM_ENABLED="NO"), _open(file.name) as bare:
            own = bare.nodatavals[band - 1]
        marks += [own] * (abs(own or 0) >= _LEAST_MARK)
    return [mark for mark in marks if mark is not None]


def _describe(file: DatasetReader, name: str, layer: str) -> Raster:
    band, uncertainty_band, altitude_band = choose_bands(file, name, layer)
    tags = {key.rpartition("#")[2]: value for key, value in file.tags().items()} | file.tags(band)
    axis_units = {value.lower() for key, value in file.tags().items() if key.endswith("#units")}
    low, high = (_number(tags, f"altitude_{end}_m", name) for end in ("low", "high"))
    crs = file.crs.to_wkt(version="WKT2_2019") if file.crs else ""
    units = unit_of(file, band)
    if crs.startswith("COMPOUND") and f'LENGTHUNIT["{units}"' in crs:
        units = ""  # GDAL lends the band the unit of the CRS's heights

    def read_scaled(other: int, rows: slice, cols: slice) -> Array:
        stored = _read(file, other, _gap_marks(file, other), name, rows, cols)
        return stored * file.scales[other - 1] + file.offsets[other - 1]

    def readers(names: Sequence[str]) -> list[Reader]:
        """For the bands of these names, or none unless the file has them all."""
        if not set(names) <= set(file.descriptions):
            return []
        return [partial(read_scaled, file.descriptions.index(one) + 1) for one in names]

    return Raster(
        file.shape,
        tuple(file.transform)[:6],
        crs,
        partial(_read, file, band, _gap_marks(file, band), name),
        partial(read_scaled, uncertainty_band) if uncertainty_band else None,
        scale=file.scales[band - 1],
        offset=file.offsets[band - 1],
        units=units,
        altitude_m=_number(tags, "altitude_m", name),
        altitude_span_m=None if low is None or high is None else (low, high),
        is_bytes=file.dtypes[band - 1] == "uint8",
        in_degrees=bool(axis_units & {"degrees_east", "degree_east"}),
        vector_readers=readers(VECTOR_BANDS),
        vector_uncertainty_readers=readers(VECTOR_UNCERTAINTY_BANDS),
        read_altitude_m=partial(read_scaled, altitude_band) if altitude_band else None,
    )


def _number(tags: dict[str, str], key: str, name: str) -> float | None:
    if key not in tags:
        return None
    try:
        number = float(tags[key].strip().removesuffix("m"))
    except ValueError:
        raise InputError(f"{name} has the tag {key}={tags[key]}; make it a number.") from None
    return number if math.isfinite(number) else None


def _read(
    file: DatasetReader, band: int, marks: list[float], name: str, rows: slice, cols: slice
) -> Array:
    window = ((rows.start, rows.stop), (cols.start, cols.stop))
    flags = file.mask_flag_enums[band - 1]
    try:
        stored = file.read(band, window=window)
        missing = MaskFlags.per_dataset in flags and file.read_masks(band, window=window) == 0
    except _FAILURES as error:
        raise InputError(
            f"{name} is damaged or cut short ({error.__cause__ or error}); copy or fetch it again."
        ) from error
    with np.errstate(over="ignore"):
        for mark in marks:  # as text, the lowest float32 is rounded to a number beyond it
            missing |= stored == (np.float32(mark) if stored.dtype == np.float32 else mark)
        values = stored.astype(np.float32, copy=False)
    np.copyto(values, np.nan, where=missing)
    return values
