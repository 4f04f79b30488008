"""What each band of a raster holds, by its name or by its tags as in AFIT's MagNav maps."""

import re

from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader

from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap.formats.raster import VECTOR_BANDS, VECTOR_UNCERTAINTY_BANDS, choose_layer
from qmag_nav.fieldmap.map_settings import unit_symbol

_UNCERTAINTY = re.compile(r"uncert|sigma|error|std", re.IGNORECASE)
_ALTITUDE = re.compile(r"(?<![a-z])alt(itude)?(?![a-z])", re.IGNORECASE)
# A height above the ground, or in feet, is not the map's altitude.
_METRES = re.compile(r"alt(itude)?([ _()]|m|met(er|re)s?|a?msl)*", re.IGNORECASE)


def choose_bands(file: DatasetReader, name: str, layer: str) -> tuple[int, int, int]:
    """The anomaly's band, and its uncertainty's and its altitude's or 0."""
    colours = set(file.colorinterp) & {ColorInterp.red, ColorInterp.palette, ColorInterp.cyan}
    is_whole = "int" in file.dtypes[0]
    if not layer and is_whole and (colours or (file.count >= 3 and file.dtypes[0] == "uint8")):
        raise InputError(
            f"{name} is a colour picture (RGB or a palette), not values of the field; get the data "
            "grid that it was drawn from, or if one band does hold values, name it with "
            "--map-layer (map.layer)."
        )
    bands = [i for i in file.indexes if file.colorinterp[i - 1] != ColorInterp.alpha]
    of_vector = (*VECTOR_BANDS, *VECTOR_UNCERTAINTY_BANDS)
    if not (bands := [i for i in bands if file.descriptions[i - 1] not in of_vector]):
        raise InputError(f"{name} has only components of the field; keep the map's first band too.")
    roles = {i: _role(file, i) for i in bands}
    names = [file.descriptions[i - 1] or roles[i] for i in bands]
    if len(set(names)) < len(names):
        names = [str(i) for i in bands]
    units = {i: unit_symbol(unit_of(file, i)) for i in bands}
    sigmas = [i for i in bands[1:] if _UNCERTAINTY.search(roles[i])]
    heights = [i for i in bands if _ALTITUDE.search(roles[i])]
    height = next((i for i in heights if _METRES.fullmatch(f"{roles[i]} {units[i]}")), 0)
    fields = [i for i in bands if roles[i] == "F"] or sorted({*bands} - {*sigmas, height})
    is_plain = len(fields) == 1 and not layer
    band = fields[0] if is_plain else bands[choose_layer(names, layer, name, "band")]
    is_own = fields == [band] and len(sigmas) == 1 and units[sigmas[0]] in ("", units[band] or "nT")
    sigma = sigmas[0] if is_own else 0
    if unused := sorted({*sigmas, *heights} - {band, sigma, height}):
        listed = ", ".join(f"{i} ({roles[i]} {units[i]}".strip() + ")" for i in unused)
        warn(
            f"{name} has bands that are not used: {listed}. An altitude must be in m above sea "
            "level, or given with --map-altitude-m; a 1σ must be the anomaly's, in its unit."
        )
    return band, sigma, 0 if height == band else height


def _role(file: DatasetReader, band: int) -> str:
    if (kind := _tag(file, band, "type").upper()) in ("F", "ALT", "STD"):
        return kind
    return file.descriptions[band - 1] or _tag(file, band, "netcdf_varname") or str(band)


def unit_of(file: DatasetReader, band: int) -> str:
    return file.units[band - 1] or _tag(file, band, "units")


def _tag(file: DatasetReader, band: int, key: str) -> str:
    return next((value for one, value in file.tags(band).items() if one.lower() == key), "")
