"""Maps as GeoTIFF, which `open_map` and any GIS read."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from rasterio.io import MemoryFile

from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.formats.raster import VECTOR_BANDS, VECTOR_UNCERTAINTY_BANDS
from qmag_nav.storage import atomic_path


def write_geotiff(
    field_map: FieldMap, path: str | Path, *, tags: Mapping[str, str] | None = None
) -> None:
    """Write the anomaly as band 1, any uncertainty as band 2, and any altitude as a tag.

    Band 1 of a local map is the total field. Any vector follows, and then its uncertainty.
    """
    grid = field_map.grid
    bands = {"anomaly_nt": field_map.anomaly_nt}
    if grid.is_local:
        bands = {"total_nt": field_map.anomaly_nt + np.float32(local.LEVEL_NT)}
    if field_map.uncertainty_nt is not None:
        bands["uncertainty_nt"] = field_map.uncertainty_nt
    if field_map.vector_nt is not None:
        bands |= zip(VECTOR_BANDS, field_map.vector_nt, strict=True)
    if field_map.vector_uncertainty_nt is not None:
        bands |= zip(VECTOR_UNCERTAINTY_BANDS, field_map.vector_uncertainty_nt, strict=True)
    profile = {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": len(bands),
        "dtype": "float32",
        "crs": local.STORED_WKT if grid.is_local else grid.crs.to_wkt(),
        "transform": grid.transform,
        "nodata": np.nan,
        "compress": "deflate",
        "predictor": 3,
        "tiled": max(grid.shape) > 1024,
        "interleave": "band",
        "bigtiff": "if_safer",
    }
    with MemoryFile() as memory:  # GDAL only logs a write that fails as it closes a file
        with memory.open(**profile) as file:
            for band, (name, values) in enumerate(bands.items(), 1):
                file.write(values, band)
                file.set_band_description(band, name)
                file.set_band_unit(band, "nT")
            file.update_tags(**(tags or {}))
            if field_map.altitude_m is not None:
                file.update_tags(altitude_m=repr(field_map.altitude_m))
            if field_map.altitude_span_m is not None:
                low_m, high_m = field_map.altitude_span_m
                file.update_tags(altitude_low_m=repr(low_m), altitude_high_m=repr(high_m))
        with atomic_path(path) as scratch:
            scratch.write_bytes(memory.getbuffer())
