"""What the flags of `qmag-nav localize` give: places, a reference track and calibrations."""

import math
from pathlib import Path

from qmag_nav.cli.options import parse_numbers, parse_place
from qmag_nav.cli.options.log import NodeParameters
from qmag_nav.cli.options.track import map_frame
from qmag_nav.compensation.base_station import BaseStation
from qmag_nav.compensation.compass import load_any_calibration
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError, warn
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.regions import box_in_degrees
from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.corrections import Corrections, corrections_for
from qmag_nav.pipeline.learnt_file import LearntFile
from qmag_nav.ros.settings.nodes import LocalizerSettings


def parse_start(text: str | None) -> tuple[float, ...] | None:
    """As the parameter `start`, which is checked once the map shows what it means."""
    return parse_numbers(text, "--start", "LAT,LON") if text else None


def start_guess(
    text: str | None, settings: LocalizerSettings, field_map: FieldMap
) -> StartGuess | None:
    if text and not field_map.grid.is_local:
        parse_place(text, "--start")
    return settings.start_guess(field_map.grid.cell_size_m, field_map.grid.is_local)


def parse_region(text: str | None, field_map: FieldMap) -> tuple[float, ...] | None:
    """South, west, north and east."""
    if not text:
        return None
    form = "XMIN,YMIN,XMAX,YMAX" if field_map.grid.is_local else "SOUTH,WEST,NORTH,EAST"
    return tuple(box_in_degrees(field_map.grid, parse_numbers(text, "--region", form)))


def frame_of(datum: str | None, field_map: FieldMap, usual: tuple[float, ...]) -> MapFrame:
    if not field_map.grid.is_local:
        return map_frame(datum, field_map, usual)
    if datum or usual:
        raise InputError(f"{field_map.name} is a local map, with its own origin; give no datum.")
    return local.FRAME


def warn_if_off_the_map(guess: StartGuess, field_map: FieldMap) -> None:
    grid = field_map.grid
    if field_map.distance_to_edge_m(guess.latitude, guess.longitude) > -3 * guess.sigma_m:
        return
    south, west, north, east = grid.box
    start = f"{guess.latitude:g},{guess.longitude:g}"
    spans = (
        f"latitudes {south:.4f} to {north:.4f} and longitudes {west:.4f} to {east:.4f}; "
        "latitude comes first"
    )
    if grid.is_local:
        start = local.point_text(guess.latitude, guess.longitude)
        spans = f"from {local.point_text(south, west)} to {local.point_text(north, east)}"
    warn(f"The start {start} is off the map, which spans {spans}.")


def checked_yaw_rad(yaw_deg: float | None) -> float | None:
    if yaw_deg is not None and not abs(yaw_deg) <= 360:
        raise InputError(f"--start-yaw-deg must be from -360 to 360, not {yaw_deg}.")
    return None if yaw_deg is None else math.radians(yaw_deg)


class CalibrationFlags:
    """`--calibration`, `--learn-calibration` and `--extra`.

    A parameter file's `learn_calibration` is followed as the node follows it, but never written.
    """

    def __init__(
        self,
        files: list[Path] | None,
        out: Path | None,
        extras: list[str] | None,
        node: NodeParameters,
    ) -> None:
        self._out, self._settings = out, node.settings
        self._learns = bool(out or node.settings.learn_calibration)
        if extras and not self._learns:
            raise InputError("--extra is for --learn-calibration; a calibration names its own.")
        self._extras = load_settings(
            CompensationSettings, node.config, extras=extras or None
        ).extras
        self._calibrations = [load_any_calibration(path) for path in files or ()]
        self._calibrations = self._calibrations or node.settings.load_all_calibrations()

    def corrections(self, station: BaseStation) -> Corrections:
        return corrections_for(
            self._settings.method, self._calibrations, station, self._learns, self._extras
        )

    def save(
        self, corrections: Corrections, tracker: Tracker, *, has_locked: bool
    ) -> list[tuple[str, str]]:
        """Write what was learnt, and give the lines to print."""
        if not (self._out and corrections.learning):
            return []
        file = LearntFile(self._out, corrections.learning, tracker)
        if not file.save(has_locked=has_locked):
            return [("Calibration", f"{self._out} is left as it was: the track never locked")]
        if not has_locked:
            warn(f"With no lock, {self._out} holds only what the vehicle's wobble showed.")
        words = (
            "{}: the vehicle adds {interference_nt:.3g} nT rms, known to {sigma_nt:.2g} nT at "
            "these attitudes; {jumps} jumps"
        )
        return [("Calibration", words.format(self._out, **file.quality))]
