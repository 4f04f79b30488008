"""How to read a survey's files."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from qmag_nav.errors import InputError
from qmag_nav.fieldmap.frames import MapFrame
from qmag_nav.fieldmap.map_settings import NANOTESLA_PER_UNIT


@dataclass(frozen=True)
class SurveyFormat:
    """What the files do not say themselves.

    x and y are in `crs`, or east and north of `datum`. `columns` maps a name to its heading in a
    CSV, whose field is in `units`. The topics choose among those of a bag, and
    `sensor_offset_m` is forward, left and up from its places to its `MagneticField` sensor.
    """

    datum: MapFrame | None = None
    crs: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: str = "nT"
    mag_topic: str = ""
    position_topic: str = ""
    sensor_offset_m: tuple[float, ...] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if self.datum and self.crs:
            raise InputError("--datum and --crs both say where x and y lie; give one of them.")
        if self.units not in NANOTESLA_PER_UNIT:
            known = ", ".join(NANOTESLA_PER_UNIT)
            raise InputError(f"--units must be one of {known}, not {self.units!r}.")
