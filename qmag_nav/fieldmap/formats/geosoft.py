"""Geosoft binary grids (.grd, version 2), plain or compressed, with the CRS of their .xml."""

import html
import math
import re
import struct
import zlib
from functools import cache
from pathlib import Path

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats.raster import Raster, crs_beside, node_transform
from qmag_nav.text import head_of, open_text

_HEADER = struct.Struct("<5i7d")
_HEADER_BYTES = 512
_COMPRESSED = 1024
_BLOCK_PREFIX_BYTES = 16
_COLOUR = 3
# (bytes an element, sign flag): (type, the value that marks a gap).
_ELEMENTS = {
    (1, 0): ("u1", 255),
    (1, 1): ("i1", -127),
    (2, 0): ("<u2", 65535),
    (2, 1): ("<i2", -32767),
    (4, 0): ("<u4", 4294967295),
    (4, 1): ("<i4", -2147483647),
    (4, 2): ("<f4", -1e32),
    (8, 2): ("<f8", -1e32),
}


def is_geosoft(head: bytes) -> bool:
    if len(head) < _HEADER_BYTES:
        return False
    size, sign, elements, vectors, order = _HEADER.unpack_from(head)[:5]
    is_element = 0 < size < 2 * _COMPRESSED and (size % _COMPRESSED, sign) in _ELEMENTS
    return (is_element or sign == _COLOUR) and order in (1, -1) and min(elements, vectors) > 0


def open_geosoft(path: Path, name: str) -> Raster:
    header = _HEADER.unpack(head_of(path, _HEADER.size))
    size, sign, elements, vectors, order, along, between, x, y, rotation, base, divisor = header
    if sign == _COLOUR:
        raise InputError(
            f"{name} is a colour picture, not values of the field; get the data grid instead."
        )
    dtype, dummy = _ELEMENTS[size % _COMPRESSED, sign]

    @cache
    def stored() -> Array:
        try:
            if size < _COMPRESSED:
                return np.memmap(path, dtype, "r", _HEADER_BYTES, (vectors, elements))
            data = _decompressed(path.read_bytes())
            return np.frombuffer(data, dtype, vectors * elements).reshape(vectors, elements)
        except (ValueError, zlib.error, struct.error) as error:
            raise InputError(
                f"{name} is damaged, cut short or packed in an old way; export it again."
            ) from error

    def read(rows: slice, cols: slice) -> Array:
        part = np.array(stored()[rows, cols])
        return np.where(part == part.dtype.type(dummy), np.nan, part).astype(np.float32)

    cosine, sine = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
    element_axis, vector_axis = np.array([[cosine, sine], [-sine, cosine]])[::order]
    return Raster(
        (vectors, elements),
        node_transform((x, y), along * element_axis, between * vector_axis),
        _crs_in_xml(path) or crs_beside(path),
        read,
        scale=1 / (divisor or 1),
        offset=base,
    )


def _decompressed(data: bytes) -> bytes:
    (blocks,) = struct.unpack_from("<i", data, _HEADER_BYTES + 8)
    table = struct.unpack_from(f"<{blocks}q{blocks}i", data, _HEADER_BYTES + 16)
    return b"".join(
        zlib.decompress(data[start + _BLOCK_PREFIX_BYTES : start + length])
        for start, length in zip(table[:blocks], table[blocks:], strict=True)
    )


def _crs_in_xml(path: Path) -> str | None:
    for sidecar in (Path(f"{path}.xml"), Path(f"{path}.XML"), path.with_suffix(".xml")):
        if sidecar.is_file():
            with open_text(sidecar) as file:
                text = file.read()
            if code := re.search(r'<projection [^>]*wellknown_epsg="([1-9]\d+)"', text):
                return f"EPSG:{code[1]}"
            if wkt := re.search(r"CharacterString>((?:PROJCS|GEOGCS)\[[^<]+)<", text):
                return html.unescape(wkt[1])
    return None
