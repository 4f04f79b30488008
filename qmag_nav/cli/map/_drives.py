"""What `map slam`, `map update` and `map align` share: their logs' options, and their outputs."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from qmag_nav.cli.options import CalibrationsOption, in_panel, showing, with_flags
from qmag_nav.cli.options.log import NodeParameters, Topics, open_chosen_log
from qmag_nav.cli.options.table import (
    SensorOffsetOption,
    described,
    parse_sensor_offsets,
    with_table_options,
)
from qmag_nav.cli.options.track import watching
from qmag_nav.compensation.compass import load_any_calibration
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.mapping.slam.scale import check_scale
from qmag_nav.mapping.upkeep.layers import Layers
from qmag_nav.mapping.upkeep.placing import Placed, place
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.messages import start_guess
from qmag_nav.recordings.drive_log import LoggedDrive, read_drives
from qmag_nav.recordings.files import recording_files
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.report.track.summary import as_text, skipped
from qmag_nav.storage import check_outputs
from qmag_nav.tracks.locks import find_locks

_PICTURES = (".png", ".pdf", ".svg")
_topic = partial(in_panel, "Reading the log", "TOPIC")
DateOption = Annotated[
    str | None,
    in_panel("Reading the log", "DATE", "The day of undated logs, for a map that is on the Earth."),
]
_OPTIONS = {
    "calibration": CalibrationsOption,
    "sensor_offset": SensorOffsetOption,
    "mag_topic": Annotated[list[str] | None, _topic("The readings.")],
    "odom_topic": Annotated[str | None, _topic("The odometry.")],
    "vector_topic": Annotated[str | None, _topic("The vector magnetometer, for --calibration.")],
}


class DriveReader:
    """`logs` are those that it has read."""

    def __init__(self, flags: dict[str, Any], arguments: dict[str, Any]) -> None:
        self._flags, config = flags, arguments.get("config")
        self._node = node = NodeParameters(config, method="tracker")
        node.offsets_m = parse_sensor_offsets(flags["sensor_offset"]) or node.offsets_m
        self.tracking = load_settings(TrackerSettings, config, date=arguments.get("date"))
        self.form = replace(arguments["table_format"], date=self.tracking.date)
        self.logs: list[Stream] = []

    def check_outputs(
        self, out: Path, plot: Path, *more: Path | None, inputs: list[Path]
    ) -> list[Path]:
        """Gives all the outputs. `inputs` are besides the calibrations and the settings."""
        if out.suffix.lower() not in (".tif", ".tiff"):
            raise InputError(
                f"The map is a GeoTIFF; give --out a file name ending in .tif, not {out}."
            )
        if plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot takes a name ending in {', '.join(_PICTURES)}, not {plot}.")
        outputs = [path for path in (out, *more, plot) if path]
        check_outputs(outputs, *inputs, *(self._flags["calibration"] or ()), *self._node.files)
        return outputs

    def read(self, paths: Sequence[Path]) -> list[list[LoggedDrive]]:
        """The drives of each log."""
        if len(set(files := recording_files(*paths))) < len(files):
            raise InputError("One log is given twice, and would pass for two drives; give it once.")
        return [self._read(path) for path in paths]

    def _read(self, path: Path) -> list[LoggedDrive]:
        flags, node = self._flags, self._node
        calibrations = [load_any_calibration(one) for one in flags["calibration"] or ()]
        corrections = Corrections(calibrations or node.settings.load_all_calibrations())
        topics = Topics(flags["mag_topic"] or [], flags["odom_topic"], flags["vector_topic"])
        unused = partial(start_guess, frame=local.FRAME, default_sigma_m=1.0)
        log = open_chosen_log(path, topics, self.form, node, read_guess=unused)
        log.uses_gnss = False
        self.logs.append(log)
        with watching(log, f"Reading {path.name}") as log.on_progress:
            drives = read_drives(log, corrections, sensor_delay_s=self.tracking.sensor_delay_s)
        check_scale(longest(drives).drive)
        return drives

    def oldest_first(self, drives: Sequence[Drive]) -> list[int]:
        """By their dates, or else as they were given."""
        is_dated = all(log.understood.clock.is_dated for log in self.logs)
        return sorted(range(len(drives)), key=lambda k: drives[k].time_s[0] * is_dated)

    def placed(self, drive: Drive, layers: Layers) -> Placed | str:
        """Or why the drive has no sure place on the map."""
        if layers.map.grid.has_core and not self.tracking.date:
            for log in self.logs:
                if not (clock := log.understood.clock).is_dated:
                    clock.require_date()
        settings = replace(self.tracking, sensor_delay_s=0.0)
        if layers.has_vector and drive.vector_nt is None:
            return "the map has the field's vector, and the drive only its size"
        drive = drive if layers.has_vector else replace(drive, vector_nt=None)
        with showing(f"Finding {drive.name}") as progress:
            return place(drive, find_locks(drive, layers.map, settings, progress), layers)

    def facts(self) -> dict[str, Any]:
        counts = sum((log.counts for log in self.logs), Counter[str]())
        return {"skipped": dict(counts), "read": [log.understood.as_json() for log in self.logs]}

    def text(self, lines: list[tuple[str, str]], outputs: list[Path]) -> str:
        read = described([log.understood for log in self.logs])
        lines = [*read, ("Skipped", skipped(self.facts()["skipped"])), *lines]
        lines.append(("Wrote", ", ".join(map(str, outputs))))
        return as_text([(label, text) for label, text in lines if text])


def longest(drives: Sequence[LoggedDrive]) -> LoggedDrive:
    return max(drives, key=lambda one: one.drive.length_m)


def with_drive_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Replace a command's keywords `reader` and `table_format` with the flags that fill them."""
    return with_table_options(with_flags(command, "reader", _OPTIONS, DriveReader))
