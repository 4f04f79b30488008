"""What GDAL gets wrong in GXF: rotation, units, the scale of plain values, and a file cut short."""

import itertools
import math
import re
from pathlib import Path

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.formats._text_values import check_count, count_values
from qmag_nav.fieldmap.formats.raster import Raster, node_transform
from qmag_nav.text import open_text

_HEADER_CHARACTERS = 65536
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "ftus": 1200 / 3937}
_FALSE_ORIGIN = re.compile(r'(PARAMETER\["[^"]*(easting|northing)[^"]*",)([^,]+)', re.IGNORECASE)
_LENGTH_UNIT = re.compile(r'LENGTHUNIT\["[^"]*",[^][]*(ID\[[^]]*\])?\]')
_FIRST_DIGIT, _BASE, _REPEAT_MARK = 37, 90, '"'


def apply_gxf_header(raster: Raster, path: Path) -> None:
    with open_text(path) as file:
        header = re.split(r"(?im)^#GRID", file.read(_HEADER_CHARACTERS))[0]
    found = re.findall(r"^#(\w{4})\w*[ \t]*\n(.*)", header, re.MULTILINE)
    entries = {key.upper(): re.findall(r'"[^"]*"|[^\s,]+', line) for key, line in found}

    def numbers(key: str, *defaults: float, skip: int = 0) -> list[float]:
        words = entries.get(key[:4], [])[skip:][: len(defaults)]
        try:
            return [*map(float, words), *defaults[len(words) :]]
        except ValueError:
            raise InputError(f"In {path.name}, #{key} must be followed by numbers.") from None

    digits, dummy = int(numbers("GTYPE", 0)[0]), {word.lower() for word in entries.get("DUMM", [])}
    raster.check_before_reading(
        lambda: check_count(_count_values(path, digits, dummy), raster, path.name)
    )
    if digits == 0:
        raster.scale, raster.offset = numbers("TRANSFORM", 1, 0)
    raster.units = " ".join(entries.get("TRAN", [])[2:]).strip('"')
    if unit := entries.get("UNIT"):
        unit_name = unit[0].strip('"').lower()
        if not unit_name.startswith("deg"):
            (metres,) = numbers("UNIT_LENGTH", _METRES.get(unit_name, 0), skip=1)
            if not 0 < metres < math.inf:
                raise InputError(
                    f"In {path.name}, #UNIT_LENGTH must be followed by a unit and its length in "
                    "metres, such as km,1000."
                )
            raster.metres_per_unit = metres
    # The origin is the bottom left node whatever the order of storage, and GDAL gives the top
    # row first.
    angle = math.radians(numbers("ROTATION", 0)[0])
    cosine, sine = math.cos(angle), math.sin(angle)
    (across,), (up,) = numbers("PTSEPARATION", 1), numbers("RWSEPARATION", 1)
    height = up * (raster.shape[0] - 1)
    top_left = numbers("XORIGIN", 0)[0] - sine * height, numbers("YORIGIN", 0)[0] + cosine * height
    raster.transform = node_transform(
        top_left, (across * cosine, across * sine), (up * sine, -up * cosine)
    )
    if raster.crs and raster.metres_per_unit and raster.metres_per_unit != 1:
        raster.crs = _crs_in_metres(raster, raster.metres_per_unit)


def _crs_in_metres(raster: Raster, metres_per_unit: float) -> str:
    """A false origin may be in metres or in the grid's unit: the one nearer the grid counts.

    GDAL always takes the grid's unit, so 500000 beside kilometres would leave the Earth.
    """
    stated = {axis.lower(): float(value) for _, axis, value in _FALSE_ORIGIN.findall(raster.crs)}
    origin = stated.get("easting", 0), stated.get("northing", 0)
    corner_m = raster.transform[2] * metres_per_unit, raster.transform[5] * metres_per_unit
    factor = min(1, metres_per_unit, key=lambda f: math.dist(corner_m, [f * o for o in origin]))
    wkt = _FALSE_ORIGIN.sub(lambda match: f"{match[1]}{factor * float(match[3])!r}", raster.crs)
    return _LENGTH_UNIT.sub('LENGTHUNIT["metre",1]', wkt)


def _count_values(path: Path, digits: int, gap_words: set[str]) -> int:
    """Values are plain words, or have `digits` characters and come in runs: mark, count, value."""
    with open_text(path) as file:
        lines = itertools.dropwhile(lambda each: each[1][:5].upper() != "#GRID", enumerate(file, 1))
        data = (each for each in lines if not each[1].startswith(("#", "$")))
        if digits <= 0:
            return count_values(data, gap_words, path.name)
        text = "".join(line.strip() for _, line in data)
    count = len(text) // digits
    for run in re.findall(f"{_REPEAT_MARK}{{{digits}}}(.{{{digits}}})", text):
        count += sum((ord(c) - _FIRST_DIGIT) * _BASE**i for i, c in enumerate(run[::-1])) - 3
    return count
