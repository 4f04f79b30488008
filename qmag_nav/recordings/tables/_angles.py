"""A latitude or a longitude as people type it: with minutes, seconds and a hemisphere."""

import re

from qmag_nav.recordings.tables.cells import parse_number
from qmag_nav.recordings.tables.units import heading_key

_SIDE = r"(?i:north|south|east|west|[nsew])"
_PART = r"\d+(?:[.,]\d+)?"
# After 57m, a small s is the seconds' mark and not the south.
ANGLE = re.compile(
    rf"(?P<before>{_SIDE})? ?(?P<sign>[-−–+])? ?(?P<degrees>{_PART})"
    rf"(?: ?(?:[°º˚d: -]|deg) ?(?:(?P<minutes>{_PART})"
    rf"(?: ?(?:['′’´: -]|(?P<m>m)) ?(?:(?P<seconds>{_PART})"
    rf" ?(?:[\"″”]|['′’´]{{2}}|(?(m)s))?)?)?)?)? ?(?P<after>{_SIDE})?"
)
_ENDING = re.compile(rf"(?:.*(?:lat|lon|long|lng|itude|deg|degrees))?({_SIDE})")
_NO_SIDE = re.compile(r"([a-z]s|[A-Z][Ss]|[(\[ ]-\w+)\W*$")  # "lats" is a plural, "(-W)" a sign


def parse_angle(cell: str, decimal: str = ".") -> float:
    """Degrees with the cell's own sign, and not yet with its hemisphere's."""
    if not (match := ANGLE.fullmatch(" ".join(cell.split()))):
        if re.search(r"\d\s+\d|['°]", cell):  # which a number would pass over, as thousands marks
            raise ValueError("is not an angle; write it like 46.9611 or 46°57'40\"N")
        return parse_number(cell, decimal)
    texts = [one.replace(",", ".") for one in match.group("degrees", "minutes", "seconds") if one]
    parts = list(map(float, texts))
    if "." in "".join(texts[:-1]) or max(parts[1:], default=0) > 60:
        raise ValueError("has a fraction before its last part, or a part over 60; correct it")
    size = sum(part / 60**power for power, part in enumerate(parts))
    return size if match["sign"] in (None, "+") else -size


def sides_in(cell: str) -> str:
    """The letters of the hemispheres that an angle names."""
    match = ANGLE.fullmatch(" ".join(cell.split()))
    return "".join(one[0].upper() for one in match.group("before", "after") if one) if match else ""


def side_of_heading(text: str) -> str:
    """The letter of the hemisphere that ends a heading or a unit, as in "Longitude (°W)"."""
    match = _ENDING.fullmatch(heading_key(text))
    return match[1][0].upper() if match and not _NO_SIDE.search(text) else ""
