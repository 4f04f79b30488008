"""Which reader a file needs, told from its bytes."""

import re
import tempfile
from contextlib import ExitStack
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats._zmap import is_zmap, open_zmap
from qmag_nav.fieldmap.formats.archives import copy_side_files, decompress, unzip
from qmag_nav.fieldmap.formats.gdal import NotForGdal, open_gdal
from qmag_nav.fieldmap.formats.geosoft import is_geosoft, open_geosoft
from qmag_nav.fieldmap.formats.raster import Raster
from qmag_nav.fieldmap.formats.xyz import open_xyz
from qmag_nav.text import PACKINGS, open_text

_HEAD_BYTES = 4096
_TEXT_HEAD_CHARACTERS = 32768  # a grid's header may follow a long history in comments
_MOST_WRAPPINGS = 3
_TABLE_SUFFIXES = (".xyz", ".csv", ".tsv", ".txt", ".dat")
_TEXT_GRID = re.compile(r"\s*(ncols|nrows|north:|DSAA)\s|.*^ *#POINTS", re.I | re.M | re.S)
_HEADER_ALONE = re.compile(r"\s*(DatasetHeader\s+Begin|ENVI\s*\n|BYTEORDER\s)", re.I)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def open_raster(path: Path, layer: str, most_cells: int, stack: ExitStack) -> Raster:
    """Open any map file. It can be read until `stack` closes."""
    name = path.name
    for _ in range(_MOST_WRAPPINGS):
        head = _head(path, name)
        if head.startswith(b"PK"):
            path, layer = unzip(path, name, layer, _scratch(stack))
            name = f"{path.name} in {name}"
        elif head.startswith(tuple(PACKINGS)):
            path = decompress(path, name, _scratch(stack))
        else:
            break
    if head.startswith((b"\x89HDF", b"MATLAB")):
        from qmag_nav.fieldmap.formats import magnav  # h5py is slow to import

        if head.startswith(b"MATLAB") or magnav.is_magnav_hdf5(path):
            return stack.enter_context(magnav.open_magnav(path, name, layer))
    if is_geosoft(head):
        return open_geosoft(path, name)
    text = "" if head.startswith((b"II*\0", b"MM\0*")) else _text_head(path)  # a TIFF has none
    if is_zmap(text):
        return open_zmap(path, name)
    if _TEXT_GRID.match(text):
        if not head.isascii() or b"\x00" in head or re.match(r"\s|DSAA[ \t]|north:", text):
            path = _as_plain_text(path, _scratch(stack))
    elif text and path.suffix.lower() in _TABLE_SUFFIXES:
        return open_xyz(path, name, layer, most_cells)
    try:
        return stack.enter_context(open_gdal(path.absolute(), name, layer))
    except NotForGdal as error:
        reason = str(error)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the map file in it.")
    if _HEADER_ALONE.match(text):
        raise InputError(
            f"{name} is only a header; keep its data file beside it, and give that for a .hdr."
        )
    if text and not _TEXT_GRID.match(text):
        return open_xyz(path, name, layer, most_cells)
    raise InputError(
        f"{name} is damaged, cut short or not a map in a known format"
        f"{f' ({reason})' if reason else ''}; give a GeoTIFF, netCDF, GXF, ESRI ASCII, ZMap, "
        "Geosoft, MagNav.jl or XYZ file."
    )


def _scratch(stack: ExitStack) -> Path:
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="qmag_nav_")))


def _head(path: Path, name: str) -> bytes:
    if path.is_dir():
        return b""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"The map {name} is empty; copy or download it again.")
    if re.match(rb"\s*<(!doctype html|html)|version https://git-lfs", head, re.IGNORECASE):
        raise InputError(f"{name} is a web page or a link to a map, not one; download it again.")
    return head


def _text_head(path: Path) -> str:
    """The start of a text file; empty for any other."""
    if path.is_dir():
        return ""
    with open_text(path) as file:
        text = file.read(_TEXT_HEAD_CHARACTERS)
    # A bare array that starts with gaps may hold no control character, but has no lines either.
    has_lines = "\n" in text[:_HEAD_BYTES] or text.isascii()
    return text if has_lines and not _CONTROL.search(text) else ""


def _as_plain_text(path: Path, folder: Path) -> Path:
    """A copy for GDAL, which takes no UTF-16, byte-order mark or spaces round a keyword."""
    with open_text(path) as source, (folder / path.name).open("w", encoding="utf-8") as copy:
        lines = (f"{line.strip()}\n" for line in source)
        first = next(lines, "")
        is_grass = first.startswith("north:")  # whose mark for a gap GDAL reads as 0
        copy.write(first)
        copy.writelines((line.replace("*", "nan") for line in lines) if is_grass else lines)
    copy_side_files(path, folder)
    return folder / path.name
