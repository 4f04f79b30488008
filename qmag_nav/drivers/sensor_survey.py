"""All that `qmag-nav measure-sensor` measures, on a plain sensor or on one line of a head."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qmag_nav.drivers import _line_shape as line_shape
from qmag_nav.drivers import characterise
from qmag_nav.drivers._line_shape import LineShape
from qmag_nav.drivers.base import HeadDriver, RamseyDriver
from qmag_nav.drivers.characterise import SensorMeasurement
from qmag_nav.errors import InputError, warn
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.head.batches import LINE_NAMES, HeadBatch
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.spectrum import AXES, HeadLines
from qmag_nav.sensing.ramsey import SensorSettings

_TRIAL_HZ = 12_345.0
_LINES_SHARE = 0.5
_HEAD_RANGE_HZ = (-4e6, 4e6)  # the Earth's field, and 30 K
_RETUNE_HZ = 1.5e6


class OneLine(RamseyDriver):
    """Counts follow the line's distance above `drive_hz`, as a plain sensor's follow γB."""

    def __init__(
        self, head: HeadDriver, drive_hz: float, axis: int = 1, transition: int = 1
    ) -> None:
        self.head, self.drive_hz = head, drive_hz
        self._axis, self._transition = axis, transition

    def run(self, batch: ShotBatch) -> BatchResult:
        return self._run(batch, self.drive_hz)

    def can_retune(self) -> bool:
        """Try another drive. A head with fixed sources plays its own, which then is `drive_hz`."""
        wanted_hz = self.drive_hz + _TRIAL_HZ
        played = self._run(ShotBatch(np.array([1e-6]), np.zeros(1), np.ones(1)), wanted_hz).batch
        assert isinstance(played, HeadBatch)
        if abs(played.drive_hz[0] - wanted_hz) < 1:
            return True
        self.drive_hz = float(played.drive_hz[0])
        return False

    def _run(self, batch: ShotBatch, drive_hz: float) -> BatchResult:
        ones = np.ones(len(batch), dtype=int)
        line = self._axis * ones, self._transition * ones, drive_hz * ones, 0.0 * ones
        return self.head.run(HeadBatch(batch.tau_s, batch.phase_rad, batch.repetitions, *line))


@dataclass(frozen=True)
class SensorSurvey:
    """`settings` are the values for the `sensor` section. `lines` is None if not measured."""

    decay: SensorMeasurement
    lines: LineShape | None
    settings: dict[str, Any]


def survey_sensor(
    driver: RamseyDriver,
    sensor: SensorSettings,
    budget_s: float,
    *,
    range_hz: tuple[float, float] | None = None,
    move_line: Callable[[float], object] | None = None,
    progress: Callable[[float], object] = lambda share: None,
) -> SensorSurvey:
    """The lines and offsets first, since T2* can only be read between the lines' beats."""
    lines, found, share = None, {}, 0.0
    if line_shape.least_budget_s(sensor) <= _LINES_SHARE * budget_s < math.inf:
        share = _LINES_SHARE
        try:
            lines = line_shape.measure_line_shape(
                driver,
                sensor,
                share * budget_s,
                range_hz=range_hz,
                move_line=move_line,
                progress=lambda done: progress(_LINES_SHARE * done),
            )
            found = _line_settings(lines, sensor, range_hz)
        except line_shape.NoLineError:
            pass  # the rest may yet find a fringe, and otherwise says why not
    # The offset only places the beats here, so the range that it allows is of no account.
    measured = dataclasses.replace(sensor, **found, min_field_nt=0.0, max_field_nt=1.0)
    decay = characterise.measure_sensor(
        driver, measured, (1 - share) * budget_s, lambda done: progress((1 - share) * done)
    )
    if lines is None:
        warn("The budget was too short for the hyperfine lines and the offsets; give a longer one.")
    return SensorSurvey(decay, lines, decay.settings() | found)


def survey_head(
    driver: HeadDriver,
    sensor: SensorSettings,
    head: HeadSettings,
    budget_s: float,
    *,
    line: str = "",
    progress: Callable[[float], object] = lambda share: None,
) -> SensorSurvey:
    """By default on the axis nearest the bias, where the Earth's field bends the triplet least."""
    line = line or LINE_NAMES[2 * np.abs(AXES @ head.bias_nt).argmax()]
    if line not in LINE_NAMES:
        raise InputError(f"There is no line {line!r}; choose from {', '.join(LINE_NAMES)}.")
    index = LINE_NAMES.index(line)
    triplet_hz = _triplet_hz(sensor, head, index)
    one = OneLine(driver, float(triplet_hz[1]), index // 2 + 1, 1 - index % 2 * 2)

    def retune(frequency_hz: float) -> None:
        one.drive_hz += math.copysign(_RETUNE_HZ, frequency_hz)

    is_mirrored = line.endswith("-")  # the nucleus shifts this transition the other way
    if is_mirrored:
        sensor = dataclasses.replace(sensor, hyperfine_shares=sensor.hyperfine_shares[::-1])
    survey = survey_sensor(
        one,
        sensor,
        budget_s,
        range_hz=_HEAD_RANGE_HZ,
        move_line=retune if one.can_retune() else None,
        progress=progress,
    )
    found = survey.settings
    if survey.lines and survey.lines.hyperfine_hz:
        measured = dataclasses.replace(sensor, hyperfine_hz=survey.lines.hyperfine_hz)
        found["hyperfine_hz"] *= (
            2 * measured.hyperfine_hz / np.ptp(_triplet_hz(measured, head, index))
        )
    if is_mirrored and "hyperfine_shares" in found:
        found["hyperfine_shares"] = found["hyperfine_shares"][::-1]
    return survey


def _triplet_hz(sensor: SensorSettings, head: HeadSettings, line: int) -> np.ndarray:
    return HeadLines(sensor, head).frequencies_hz(np.array([line]), np.zeros((1, 8)))[0]


def _line_settings(
    lines: LineShape, sensor: SensorSettings, range_hz: tuple[float, float] | None
) -> dict[str, Any]:
    tau_offset_s = sensor.tau_offset_s + lines.extra_tau_s
    found = {
        "tau_offset_s": max(tau_offset_s, 0.0),
        "phase_offset_rad": math.remainder(
            lines.phase_offset_rad + math.tau * lines.frequency_hz * min(tau_offset_s, 0.0),
            math.tau,
        ),
    }
    if lines.hyperfine_hz:
        return found | {"hyperfine_hz": lines.hyperfine_hz, "hyperfine_shares": lines.shares}
    if not sensor.has_beats:
        return found
    # The nucleus is prepared after all: in the state that puts the triplet's middle in range.
    middle_nt = sensor.unknown_field[0]
    middle_hz = sum(range_hz) / 2 if range_hz else middle_nt * sensor.gyromagnetic_hz_per_nt
    order = np.clip(round((lines.frequency_hz - middle_hz) / sensor.hyperfine_hz), -1, 1)
    return found | {"hyperfine_shares": tuple(np.eye(3)[order + 1].tolist())}
