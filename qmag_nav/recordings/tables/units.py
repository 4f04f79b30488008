"""The units that headings and units rows name, and their sizes in the library's own."""

import functools
import math
import re
import unicodedata

from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT

NT_PER_UNIT = NANOTESLA_PER_UNIT | {"uG": 0.1}  # MAVROS has given ArduPilot's compass in µG
FIELD_WORDS = {
    "nT": "nanotesla nanoteslas gamma gammas γ",
    "pT": "picotesla picoteslas",
    "uT": "microtesla microteslas µT",
    "mT": "millitesla milliteslas",
    "T": "tesla teslas",
    "mG": "milligauss mgauss mGa",
    "G": "gauss Ga Gs",
    "uG": "microgauss µG",
}
_DEGREES = "degree degrees decimal_degrees dd deg_n deg_e degrees_north degrees_east"

# Quantity: {symbol: (size, other spellings)}. The library's own unit comes first.
_UNITS: dict[str, dict[str, tuple[float, str]]] = {
    "field": {unit: (size, FIELD_WORDS[unit]) for unit, size in NT_PER_UNIT.items()},
    "length": {
        "m": (1.0, "metre metres meter meters m_asl m_msl m_amsl"),
        "ft": (0.3048, "foot feet ft_asl ft_msl ft_amsl"),
        "km": (1000.0, "kilometres kilometers"),
        "cm": (0.01, ""),
        "mm": (0.001, ""),
    },
    "speed": {
        "m/s": (1.0, "mps ms-1 m/sec"),
        "km/h": (1 / 3.6, "kph kmph"),
        "kn": (1852 / 3600, "kt kts knot knots"),
        "ft/s": (0.3048, "fps"),
        "mph": (0.44704, ""),
        "cm/s": (0.01, ""),
        "mm/s": (0.001, ""),
    },
    "degrees": {
        "deg": (1.0, _DEGREES),
        "rad": (180 / math.pi, "radian radians"),
        "degE7": (1e-7, "e7 1e7"),
    },
    "radians": {"rad": (1.0, "radian radians"), "deg": (math.pi / 180, "degree degrees")},
    "time": {
        "s": (1.0, "sec secs second seconds"),
        "ms": (1e-3, "msec millis millisecond milliseconds"),
        "us": (1e-6, "µs usec µsec micros microsecond microseconds"),
        "ns": (1e-9, "nsec nanos nanosecond nanoseconds"),
        "min": (60.0, "minutes"),
        "h": (3600.0, "hr hrs hours decimal_hours"),
        "days": (86400.0, ""),
        "hhmmss": (1.0, "hhmmss.s hhmmss.ss hhmmss.sss"),
    },
}
_BRACKETED = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]\s*$")


def heading_key(heading: str) -> str:
    """Case, spaces and punctuation do not count, so "Altitude (m)" is `altitude_m`."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", heading).casefold())


@functools.cache
def spellings(quantity: str) -> dict[str, str]:
    """The symbol for each spelling, by its `heading_key`."""
    return {
        heading_key(word): symbol
        for symbol, (_, words) in _UNITS.get(quantity, {}).items()
        for word in (symbol, *words.split())
    }


def own_unit(quantity: str) -> str:
    return next(iter(_UNITS.get(quantity, {})), "")


def size_of(symbol: str, quantity: str) -> float:
    return _UNITS[quantity][symbol][0] if symbol else 1.0


def unit_named(text: str, quantity: str) -> str:
    """The symbol of a unit in any spelling; empty if it is no unit of this quantity."""
    return spellings(quantity).get(heading_key(text.replace("°", "deg")), "")


def is_unit(text: str) -> bool:
    return any(unit_named(text, quantity) for quantity in _UNITS)


def split_bracket(heading: str) -> tuple[str, str]:
    """ "mag (uT)" as "mag" and "uT"."""
    match = _BRACKETED.search(heading)
    return (heading[: match.start()].strip(), match[1]) if match else (heading, "")


def unit_in(heading: str, quantity: str) -> str:
    """The unit that ends a heading, in brackets or as words of its own."""
    if unit := unit_named(split_bracket(heading)[1], quantity):
        return unit
    words = re.findall(r"[^\W_]+", heading)
    for first in range(len(words)):
        ending = "".join(words[first:])
        # The T of B_T more often means total than tesla.
        is_doubtful = len(ending) == 1 and (quantity == "field" or not first)
        if not is_doubtful and (unit := unit_named(ending, quantity)):
            return unit
    return ""
