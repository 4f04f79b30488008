"""The file of a prepared map: a JSON header and plain arrays, which open by memory map.

Layout: the magic bytes; the header's length and CRC-32 as little-endian uint32; the header in
UTF-8; then each array, little-endian in C order. An array's offset counts from the first
multiple of 64 bytes after the header.
"""

import json
import mmap
import struct
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from pyproj import CRS

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.field_map import LAYERS, FieldMap
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.storage import atomic_path, check_format
from qmag_nav.text import head_of

SUFFIX = ".qmap"
_KIND = "prepared map"
_VERSION = 1
_MAGIC = b"\x89QMAGMAP\r\n\x1a\n"  # a transfer that rewrites line ends breaks it
_PREFIX = struct.Struct(f"<{len(_MAGIC)}sII")
_ALIGNMENT = 64
_INDEX = "index."


class PreparedMap(FieldMap):
    """A map with the arrays of its search index. Maps derived from it are plain ones."""

    index_arrays: Mapping[str, Array]


def is_prepared(path: str | Path) -> bool:
    """Whether the file starts as a prepared map does, whatever its name."""
    return head_of(path, 8) == _MAGIC[:8]


def write_prepared(
    field_map: FieldMap, index_arrays: Mapping[str, Array], path: str | Path
) -> None:
    """Store a map, with its altitude, uncertainty and vector, and the arrays of its index."""
    arrays = field_map.layers | {_INDEX + name: array for name, array in index_arrays.items()}
    layout, offset = {}, 0
    for name, array in arrays.items():
        arrays[name] = array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        layout[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": offset}
        offset = _aligned(offset + array.nbytes)
    header = json.dumps(
        {
            "kind": _KIND,
            "format_version": _VERSION,
            "name": field_map.name,
            "crs": CRS.from_user_input(field_map.grid.crs).to_wkt(),
            "transform": list(field_map.grid.transform)[:6],
            "altitude_m": field_map.altitude_m,
            "altitude_span_m": field_map.altitude_span_m,
            "arrays": layout,
        }
    ).encode()
    prefix = _PREFIX.pack(_MAGIC, len(header), zlib.crc32(header))
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        for part in (
            memoryview(prefix + header),
            *(a.reshape(-1).view("u1").data for a in arrays.values()),
        ):
            file.write(part)
            file.write(bytes(_aligned(len(part)) - len(part)))


def open_prepared(path: str | Path) -> PreparedMap:
    """Open a prepared map. Only the parts that are used are ever read."""
    if not is_prepared(path):
        raise InputError(f"{path} is not a prepared map; make one with `qmag-nav map prepare`.")
    with Path(path).open("rb") as file:
        memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        header, start = _header(memory)
        check_format(header, path, kind=_KIND, version=_VERSION)
        arrays = {name: _array(memory, start, **each) for name, each in header["arrays"].items()}
        shape = arrays["anomaly_nt"].shape
        grid = Grid(CRS.from_wkt(header["crs"]), Affine(*header["transform"]), shape)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, struct.error) as error:
        raise InputError(
            f"The prepared map {path} is damaged or cut short; copy it or prepare it again."
        ) from error
    layers: dict[str, Any] = {name: arrays.get(name) for name in LAYERS}
    prepared = PreparedMap(
        grid=grid,
        altitude_m=header["altitude_m"],
        altitude_span_m=header.get("altitude_span_m"),
        name=header["name"],
        **layers,
    )
    prepared.index_arrays = {
        name.removeprefix(_INDEX): array
        for name, array in arrays.items()
        if name.startswith(_INDEX)
    }
    return prepared


def _header(memory: mmap.mmap) -> tuple[dict[str, Any], int]:
    """The header, and where the arrays start."""
    magic, length, checksum = _PREFIX.unpack_from(memory)
    text = memory[_PREFIX.size : _PREFIX.size + length]
    if magic != _MAGIC or zlib.crc32(text) != checksum:
        raise ValueError("the header fails its checksum")
    return json.loads(text), _aligned(_PREFIX.size + length)


def _array(memory: mmap.mmap, start: int, *, dtype: str, shape: list[int], offset: int) -> Array:
    return np.frombuffer(memory, dtype, int(np.prod(shape)), start + offset).reshape(shape)


def _aligned(size: int) -> int:
    return -(-size // _ALIGNMENT) * _ALIGNMENT
