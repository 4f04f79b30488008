"""Which of a table's columns serve a use, and their values in the library's units and frames."""

import math
import shlex
import unicodedata
from collections.abc import Iterator

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.compensation.compass import SIZE_RATIO
from qmag_nav.errors import InputError
from qmag_nav.fieldmap import local
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.recordings.stream._odometry import TableOdometry
from qmag_nav.recordings.stream._series import ATTITUDE_NAMES, POSE_NAMES
from qmag_nav.recordings.stream.samples import Placing, Wanted
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables import recording as tables
from qmag_nav.recordings.tables.cells import parse_number
from qmag_nav.recordings.tables.places import Places
from qmag_nav.recordings.tables.reader import LINE
from qmag_nav.recordings.tables.recording import FLUX_NAMES, GNSS_NAMES, OFFSET_NAMES, VECTOR_NAMES
from qmag_nav.recordings.tables.units import heading_key
from qmag_nav.recordings.tables.vocabulary import AT_SENSOR

Block = dict[str, Array]

_LEAST_TOTAL_NT = 15_000.0
_ODD_SIZE = (
    "components whose size is not field_nt are not used; if their unit differs, put it in their "
    "headings, as in mag_x_uT"
)


class Columns:
    """`blocks` gives the chosen rows some at a time, with a row for each reading."""

    def __init__(self, recording: tables.Recording, stream: Stream, wanted: Wanted) -> None:
        self.recording, self._stream, self._wanted = recording, stream, wanted
        self._form, self._understood = stream.choices.form, recording.understood
        self.mounts = Mounts(stream.choices.offsets_m)
        self.places = self._places(wanted.poses) if wanted.poses else None
        self.sensors = [name for name in tables.SENSOR_NAMES if recording.is_named(name)][1:]
        self._is_at_sensor = wanted.field == tables.SURVEY_FIELD and self._prefers_sensors_places()
        names = ["time", *["field_nt", *self.sensors] * bool(wanted.field)]
        names += self.places.names[:2] if self.places else ()
        if wanted.is_live:  # in a flight test's log, a bare `alt` is the truth
            recording.prefer("^ins", "altitude_m")
        # Beside a depth, an altitude is a ship's, or counts from the seabed.
        has_depth = recording.has("depth_m") and not recording.is_named("altitude_m")
        names.append(
            "depth_m" if has_depth else self.places.names[2] if self.places else "altitude_m"
        )
        self.odometry = None
        if wanted.odometry is not False and recording.has("time"):
            needs = {"is_needed": bool(wanted.odometry), "has_altitude": recording.has(names[-1])}
            self.odometry = TableOdometry(recording, **needs)
            names += self.odometry.names
        if wanted.attitude or wanted.odometry is not False:
            has_own_axes = self.odometry and self.odometry.has_own_axes and not wanted.attitude
            names += ATTITUDE_NAMES
            names += ["heading_deg"] * (not (recording.has("yaw_rad") or has_own_axes))
        if wanted.field:
            names += self._sensor_names()
        if wanted.fixes and any(map(recording.has, GNSS_NAMES[:2])):
            recording.require(*GNSS_NAMES[:2])
            names += GNSS_NAMES
        if self._form.lines:
            recording.require("line")
        self._names = names + ["line"] * bool(self._form.lines)

    def _places(self, poses: Placing) -> Places | None:
        recording, kinds, frame = self.recording, list(poses.kinds), poses.frame
        has_xy, has_degrees = recording.has("x_m", "y_m"), recording.has("latitude", "longitude")
        if not (poses.remedy or has_degrees and "fixes" in kinds or has_xy and "poses" in kinds):
            return None
        is_placed = frame or has_degrees or poses.crs or recording.table.sheet.crs
        if poses.may_be_local and has_xy and not is_placed:
            frame = local.FRAME
        elif frame is not local.FRAME and (poses.crs or has_degrees and "poses" not in kinds):
            frame = None
        self._stream.is_local = frame is local.FRAME
        return Places(recording, poses.crs, frame, remedy=poses.remedy)

    def _prefers_sensors_places(self) -> bool:
        """A towed or slung sensor's own place, where the table has that beside the vehicle's."""
        if not (self.places and self.recording.prefer(AT_SENSOR, *self.places.names[:2])):
            return False
        self.recording.prefer(AT_SENSOR, "altitude_m")
        return True

    def _sensor_names(self) -> list[str]:
        recording, wanted = self.recording, self._wanted
        if self.sensors and recording.has("sensor"):
            raise InputError(
                f"{recording.name} has a row for each sensor, so give field_nt one column."
            )
        names = ["sigma_nt", "offset_sigma_m"] if wanted.is_live else ["line", "floor"]
        names += ["sensor", *OFFSET_NAMES * (not self._is_at_sensor)]
        if wanted.regressors is not None:
            recording.require(*FLUX_NAMES)
            recording.prefer("", *FLUX_NAMES)  # of several fluxgates, one that was switched on
            recording.prefer(r"\duc$", "field_nt")  # the vehicle's field must still be in it
            names += [*FLUX_NAMES, *wanted.regressors]
        if recording.has("diurnal_nt"):
            self._understood.choices.append(
                f"{recording.table.found['diurnal_nt']} could be the base station, if the readings "
                f"still hold its variation: --base-station {shlex.quote(recording.name)}"
            )
        return names + list(VECTOR_NAMES) * self._has_vehicle_vector()

    def _has_vehicle_vector(self) -> bool:
        """`flux_x_nt` is in a sensor's own axes, and with no yaw beside it `bx` may be north."""
        recording, stream = self.recording, self._stream
        is_turned = recording.has("yaw_rad") or recording.has("heading_deg")
        if not recording.has(*VECTOR_NAMES):
            return False
        is_own = set(VECTOR_NAMES) <= set(recording.table.places)
        if not is_turned:
            stream.vector_doubt = (
                "the survey has no heading; name one with --column yaw_rad=HEADING (anticlockwise "
                "from east) or heading_deg=HEADING (clockwise from north)"
            )
        elif not is_own:
            stream.vector_doubt = (
                "the fluxgate's axes are unknown; if they are forward, left and up, name them with "
                "--column mag_x=HEADING and so on"
            )
        is_named = heading_key(recording.table.found.get("mag_x", "")).startswith("magx")
        return is_own and (
            is_turned or is_named or stream.is_compass or recording.is_named("mag_x")
        )

    def blocks(self, rows: int) -> Iterator[Block]:
        recording, choice = self.recording, _Choice(self._stream)
        for block in recording.chunks(*self._names, rows=rows):
            self._stream.fraction_read = recording.table.fraction_read
            if self.odometry and self.odometry.names:  # before any row is left out of its sum
                self.odometry.convert(block)
            if "heading_deg" in block:
                block["yaw_rad"] = np.radians(90 - block.pop("heading_deg"))
            if "depth_m" in block:
                block["altitude_m"] = -np.abs(block.pop("depth_m"))
            if len((block := choice.of(block))[LINE]):
                yield self._readings(block) if self._wanted.field else block
        choice.finish()

    def placed(self, block: Block) -> Block:
        """With the columns of a `Pose`, if they are wanted."""
        if not (self.places and self._wanted.poses):
            return block
        self._stream.pose_source = self.recording.table.found[self.places.names[0]]
        try:
            pose = zip(POSE_NAMES, self.places.convert(block), strict=True)
        except InputError as error:
            if self._wanted.poses.remedy:
                raise
            self._understood.note(f"no place is used. {error}")
            return {name: values for name, values in block.items() if name not in POSE_NAMES[:2]}
        # A survey with no heights lies at its datum's, and a reference with none has none.
        has_height = self._wanted.field or block.keys() & {"altitude_m", "z_m"}
        known = list(pose)[: 3 if has_height else 2]
        return block | {name: values for name, values in known if values is not None}

    def _readings(self, block: Block) -> Block:
        if self.sensors:
            fields = ("field_nt", *self.sensors)
            count, field_nt = len(block[LINE]), np.column_stack([block.pop(one) for one in fields])
            block = {name: np.repeat(values, len(fields)) for name, values in block.items()}
            block["sensor"] = np.tile([self.recording.table.found[one] for one in fields], count)
            block["field_nt"] = field_nt.ravel()
        field_nt = block["field_nt"]
        if not (self._form.is_anomaly or self._wanted.field == tables.SURVEY_FIELD):
            field_nt[field_nt == 0] = np.nan  # a sensor that has lost its lock
        vector_nt = self._vectors(block) if "mag_x" in block else None
        if self._stream.choices.offsets_m:
            sensors = block.get("sensor", np.full(len(field_nt), ""))
            offset_m = np.zeros((len(field_nt), 3))
            for sensor in np.unique(sensors).tolist():
                offset_m[own := sensors == sensor] = self.mounts.offset_m(sensor)
                if vector_nt is not None and (turn := self.mounts.turn(sensor)):
                    vector_nt[own] = vector_nt[own] @ turn.axes
            for name, given_m in zip(OFFSET_NAMES, offset_m.T, strict=True):
                block[name] = np.where(np.isnan(own_m := block.get(name, given_m)), given_m, own_m)
        if vector_nt is not None:
            block |= dict(zip(VECTOR_NAMES, vector_nt.T, strict=True))
        return block

    def _vectors(self, block: Block) -> Array:
        """NaN where a scalar sensor fills one axis, or where they are not those of the reading."""
        vector_nt = np.column_stack([block[name] for name in VECTOR_NAMES])
        vector_nt[(vector_nt == 0).sum(axis=1) > 1] = np.nan
        ratio = block["field_nt"] / np.linalg.norm(vector_nt, axis=1)
        is_odd = (block["field_nt"] > _LEAST_TOTAL_NT) & (np.fmax(ratio, 1 / ratio) >= SIZE_RATIO)
        if is_odd.any():
            self._understood.note(_ODD_SIZE)
        is_odd |= np.arange(len(ratio)) % (1 + len(self.sensors)) > 0  # it is the first sensor's
        vector_nt[is_odd | np.isnan(vector_nt).any(axis=1)] = np.nan
        return vector_nt


class _Choice:
    """The rows of the lines and the span of time that the user chose."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._form = stream, stream.choices.form
        self._span_s: tuple[float, float] | None = None
        self._lines: dict[str, str] = {}  # as the table has them, and as they are compared
        self._seen = self._kept = 0

    def of(self, block: Block) -> Block:
        form, understood = self._form, self._stream.understood
        if not (form.lines or any(form.span)):
            return block
        kept = np.ones(len(block[LINE]), dtype=bool)
        if form.lines:
            self._lines |= {one: _line_key(one) for one in np.unique(block["line"]).tolist()}
            keys = set(map(_line_key, form.lines))
            kept = np.isin(block["line"], [one for one, key in self._lines.items() if key in keys])
        if any(form.span):
            if "time" not in block:
                raise InputError(f"{understood.name} has no times for --from and --to to go by.")
            if not self._span_s and math.isfinite(understood.first_s):
                self._span_s = form.span_s(understood.clock, understood.first_s)
            start_s, end_s = self._span_s or (math.nan, math.nan)
            kept &= (start_s <= block["time"]) & (block["time"] <= end_s)
        self._seen, self._kept = self._seen + len(kept), self._kept + int(kept.sum())
        return {name: values[kept] for name, values in block.items()}

    def finish(self) -> None:
        understood = self._stream.understood
        for line in self._form.lines:
            if _line_key(line) not in self._lines.values():
                lines = ", ".join(self._lines)[:300]
                raise InputError(f"{understood.name} has no line {line}; its lines are {lines}.")
        if self._seen:
            understood.chose(self._kept, self._seen, "rows")


def _line_key(name: str) -> str:
    """So that 1002.20 is 1002.2, and 10 is the marker `Line 10`."""
    word = unicodedata.normalize("NFKC", name).casefold().strip().removeprefix("line").strip()
    try:
        return repr(parse_number(word))
    except ValueError:
        return word
