"""ASEG-GDF2: a .dfn file that defines the fields of a .dat file, and a .met or .prj file."""

import itertools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from qmag_nav.errors import InputError, warn
from qmag_nav.recordings.tables.layouts.sheet import Rows, Sheet
from qmag_nav.text import open_text

_DEFINITION = re.compile(r"DEFN.*?RT\s*=\s*(\w*)\s*;(.*)", re.IGNORECASE)
_FIELD = re.compile(r"\s*([^:]+?)\s*:\s*(\d*)([AIFEDL])(\d+)(?:\.\d+)?\s*(.*)", re.IGNORECASE)
_NUMBER = r"\s+([-+]?[\d.]+)"
# The Geocentric Datums of Australia, and others on GRS80, are WGS84 to a metre or two.
_MERCATOR = re.compile(rf"PROJ.*\s6378137(?:\.0*)?\s.*Transverse Mercator{_NUMBER * 5}")
_OTHER_RECORDS = ("COMM", "PROJ", "TRNS")
_SUFFIXES = (".dat", ".dfn", ".des", ".met", ".prj")
_MOST_FIELDS = 20_000


class _Field(NamedTuple):
    name: str
    width: int
    attributes: dict[str, str]


def aseg_files(path: str | Path) -> dict[str, Path]:
    """By suffix, the files of the set that `path` belongs to; none if it is no such set."""
    path = Path(path)
    if path.suffix.lower() not in _SUFFIXES:
        return {}
    names = ((end, path.with_suffix(case)) for end in _SUFFIXES for case in (end.upper(), end))
    files = {end: name for end, name in names if name.is_file()}
    if path.suffix.lower() == ".dfn" and path.is_file() and ".dat" not in files:
        raise InputError(f"{path} defines ASEG-GDF2 data; put its .dat file beside it.")
    return files if ".dfn" in files and path.is_file() else {}


def read_aseg(files: dict[str, Path], lines: Iterable[str]) -> Sheet:
    fields = _fields(files[".dfn"])
    sheet = Sheet([one.name for one in fields], _rows(files[".dat"], lines, fields), "ASEG-GDF2")
    for place, (name, _, attributes) in enumerate(fields):
        sheet.units[place] = attributes.get("UNIT", attributes.get("UNITS", ""))
        sheet.long_names[place] = attributes.get("NAME", "")
        try:
            sheet.nulls[place] = float(attributes.get("NULL", "nan"))
        except ValueError:
            if attributes["NULL"].strip("*"):
                message = f"{files['.dfn']} gives {name} a NULL that is no number."
                warn(message, stacklevel=1)
    if beside := files.get(".met", files.get(".prj")):
        with open_text(beside) as file:
            if match := _MERCATOR.search(file.read(20_000)):
                terms = "+lat_0={} +lon_0={} +k={} +x_0={} +y_0={}".format(*match.groups())
                sheet.crs = f"+proj=tmerc {terms} +datum=WGS84"
    return sheet


def _fields(path: Path) -> list[_Field]:
    fields: list[_Field] = []
    with open_text(path) as file:
        records = [match for line in file if (match := _DEFINITION.match(line.strip()))]
    for record in records:
        if record[1].upper() in _OTHER_RECORDS:
            continue
        for match in filter(None, map(_FIELD.fullmatch, record[2].split(";"))):
            name, count, _, width, rest = match.groups()
            pairs = re.findall(r"(\w+)\s*=\s*([^,:]*)", rest)
            attributes = {key.upper(): value.strip() for key, value in pairs}
            if len(fields) + int(count or 1) > _MOST_FIELDS:
                raise InputError(f"{path} defines over {_MOST_FIELDS:,} fields; export fewer.")
            names = [f"{name}[{index}]" for index in range(int(count))] if count else [name]
            fields += [_Field(one, int(width), attributes) for one in names if name != "RT"]
    if not fields:
        raise InputError(f"{path} defines no fields; ASEG-GDF2 has a DEFN line for each.")
    return fields


def _rows(path: Path, lines: Iterable[str], fields: list[_Field]) -> Rows:
    """Fields have fixed widths and may touch, but many files separate them and ignore widths."""
    ends = list(itertools.accumulate(one.width for one in fields))
    for number, line in enumerate(lines, 1):
        if not line.strip() or line.startswith(_OTHER_RECORDS):
            continue
        text = line.removeprefix("DATA").rstrip("\n")
        cells = text.strip(" ").split("\t") if "\t" in text else text.split()
        cells = cells[:-1] if cells[len(fields) :] in (["*"], [""]) else cells
        if (
            len(cells) != len(fields)
            and "\t" not in text
            and len(text) > ends[-1] - fields[-1].width
        ):
            cells = [text[end - one.width : end] for one, end in zip(fields, ends, strict=True)]
        if len(cells) == len(fields):
            yield number, cells
        elif line.endswith("\n"):
            raise InputError(
                f"{path}, line {number}, has {len(cells)} values, and its .dfn file defines "
                f"{len(fields)}; check that the two belong together."
            )
        else:
            message = f"{path} ends in the middle of line {number}, which is left out."
            warn(message, stacklevel=1)
