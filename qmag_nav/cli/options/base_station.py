"""The options of every command that takes a base station."""

import dataclasses
from functools import partial
from pathlib import Path
from typing import Annotated

from qmag_nav.cli.options import in_panel
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.errors import InputError
from qmag_nav.recordings.stations.files import read_described_station, station_files
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.recordings.tables.columns import parse_overrides
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.recordings.tables.layouts.detection import files_read
from qmag_nav.recordings.tables.understood import Understood

_option = partial(in_panel, "A base station")

BaseStationOption = Annotated[
    list[Path] | None,
    _option(
        "FILE",
        "IAGA-2002 or another record of a fixed magnetometer, or a folder of them. Its variation "
        "is taken from the readings. Repeat it for more files.",
        "--base-station",
    ),
]
BaseLevelOption = Annotated[
    float | None,
    _option(
        "NT",
        "Its field on a quiet day. Default: the median of its calmer hours.",
        "--base-level-nt",
    ),
]
BaseColumnOption = Annotated[
    list[str] | None, _option("NAME=HEADING", "As --column, for its files.", "--base-column")
]
BaseUnitsOption = Annotated[
    str | None, _option("nT|uT|T|G|...", "As --field-units, for its files.", "--base-units")
]


@dataclasses.dataclass
class StationFlags:
    """`understood` says what each file gave, once they have been read."""

    paths: list[Path] | None
    columns: list[str] | None
    units: str | None
    understood: list[Understood] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if (self.columns or self.units) and not self.paths:
            raise InputError("--base-column and --base-units are for files; give --base-station.")

    @property
    def files(self) -> list[Path]:
        return (
            [one for path in station_files(self.paths) for one in files_read(path)]
            if self.paths
            else []
        )

    def read(
        self, log_form: TableFormat, clock: Clock, first_s: float, level_nt: float | None
    ) -> BaseStation:
        """The record, on the clock of a log that begins at `first_s`."""
        columns = parse_overrides(self.columns, "--base-column")
        form = log_form.for_companion(clock, first_s, "--base-column", columns)
        form = dataclasses.replace(form, field_units=self.units or "")
        station, self.understood = read_described_station(
            self.paths or (), form, level_nt=level_nt, log_clock=clock
        )
        return station
