"""Settings of `map grid`. Depths, damping and scales come from the survey, so none is set here."""

import math
from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.geo.dates import parse_date
from qmag_nav.settings import Settings, setting


@dataclass(frozen=True)
class GriddingSettings(Settings):
    section: ClassVar[str] = "gridding"

    cell_m: float = setting(
        math.nan,
        "Size of the map's cells. A quarter of the line spacing suits most surveys.",
        unit="m",
        minimum=0.001,
        maximum=100_000,
    )
    altitude_m: float = setting(
        math.nan,
        "Make a level map at this altitude. Unset, the map follows the survey's own heights.",
        unit="m",
        minimum=-12_000,
        maximum=100_000,
    )
    gap_m: float = setting(
        0.0,
        "Leave a gap wherever the nearest reading is further off than this. 0 takes one line "
        "spacing, and also fills holes up to five spacings across.",
        unit="m",
        minimum=0,
        maximum=1e6,
    )
    field: str = setting(
        "auto",
        "Whether the readings are total field, from which IGRF is taken, or anomaly. auto judges "
        "by their size.",
        choices=("auto", "total", "anomaly"),
    )
    date: str = setting(
        "", "Date for IGRF, such as 2024-05-10. Empty takes it from the readings' times."
    )
    level: bool = setting(True, "Correct each line's level, where the survey shows a need.")
    workers: int = setting(
        0,
        "Processes for a large survey. 0 takes one for each core, up to 8.",
        minimum=0,
        maximum=256,
    )
    vector: bool = setting(
        True, "Map the field's three components too, where the survey has them and a heading."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.date:
            parse_date(self.date)

    def check_complete(self) -> None:
        """Refuse to grid without the one setting that has no default."""
        if math.isnan(self.cell_m):
            raise InputError(
                "Give the cell size with --cell-m; a quarter of the line spacing suits."
            )
