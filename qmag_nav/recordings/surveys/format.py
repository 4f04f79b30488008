"""How to read a survey's files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import MapFrame
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.tables.format import TableFormat


@dataclass(frozen=True)
class SurveyFormat:
    """What the files do not say themselves.

    x and y are in `crs`, or east and north of `datum`, or make a `local` map; with `local=None`
    they do so where nothing else places them. `table` says how to read a table; `columns` and
    `units` are short ways to two of its parts. `is_anomaly` vouches that small readings are nT.
    The topics choose among those of a bag, and `sensor_offset_m` is forward, left and up from the
    places to the sensor, and may go on with its roll, pitch and yaw. `offsets_m` gives those of
    sensors by name. A sensor that `is_compass` is calibrated later, and may have much iron.
    """

    datum: MapFrame | None = None
    crs: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    units: str = "nT"
    mag_topic: str = ""
    position_topic: str = ""
    sensor_offset_m: tuple[float, ...] = (0.0, 0.0, 0.0)
    table: TableFormat = field(default_factory=TableFormat)
    local: bool | None = False
    is_anomaly: bool = False
    offsets_m: Mapping[str, Sequence[float]] = field(default_factory=dict)
    odometry: OdometrySettings | None = None
    is_compass: bool = False

    def __post_init__(self) -> None:
        if self.crs.strip().lower() == "local":
            object.__setattr__(self, "crs", "")
            object.__setattr__(self, "local", True)
        flags = {"--datum": self.datum, "--crs": self.crs, "--local": self.local}
        if len(given := [flag for flag, value in flags.items() if value]) > 1:
            raise InputError(
                f"{given[0]} and {given[1]} both say where x and y lie; give one of them."
            )
        table = replace(
            self.table,
            columns={**self.table.columns, **self.columns},
            field_units=self.table.field_units if self.units == "nT" else self.units,
            is_anomaly=self.is_anomaly,
        )
        object.__setattr__(self, "table", table)
