"""A simulated vector head on the simulated aircraft, calibrated as it left its maker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from qmag_nav.arrays import Array
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.drivers.simulated_head.settings import HeadFlaws
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.head.batches import RawReading
from qmag_nav.sensing.head.calibration import HeadCalibration
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.head.spectrum import REFERENCE_C, TEMPERATURE, HeadLines
from qmag_nav.sensing.head.tumble import directions, fit_tumble
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import World

_KNOT_S, _SPLINE_S, _MARGIN_KNOTS = 0.02, 4.0, 8
_FIELD_NT = 50_000.0
_ATTITUDES = 120
_SWING_K = 5.0
_SIGMA_NT = 0.5


@dataclass(frozen=True)
class HeadKit:
    """All the settings of a simulated head and its estimator."""

    head: HeadSettings
    sensor: SensorSettings
    flaws: HeadFlaws
    budget_s: float

    @classmethod
    def load(cls, load: Callable[[Any], Any]) -> "HeadKit":
        """`load` makes settings from their class."""
        head = load(HeadSettings)
        return cls(head, load(head.sensor_kind), load(HeadFlaws), load(EstimatorSettings).budget_s)

    def aboard(
        self, world: World, name: str, offset_m: Sequence[float], shift_s: float = 0.0
    ) -> SimulatedHead:
        """With its axes along the vehicle's, on a clock that is `shift_s` behind the world's."""
        vehicle = MagneticVehicle(world, world.settings.interference_nt)
        return self.in_field(world, name, partial(vehicle.vector_nt, offset_m=offset_m), shift_s)

    def in_field(
        self, world: World, name: str, field_nt: Callable[[Array], Array], shift_s: float = 0.0
    ) -> SimulatedHead:
        """`field_nt` is smooth, and on the world's clock."""
        return SimulatedHead(
            self.sensor,
            _Splined(lambda times_s: field_nt(times_s + shift_s)),
            world.rng(f"shots of {name}"),
            head=self.head,
            settings=self.flaws,
            start_s=world.start_s - shift_s,
        )

    def estimator(self, device: SimulatedHead) -> HeadEstimator:
        """With the file in `head.calibration`, or else the maker's calibration."""
        calibration = None if self.head.calibration else makers_calibration(device)
        return HeadEstimator(
            self.head, self.sensor, budget_s=self.budget_s, calibration=calibration
        )


class _Splined:
    """A field that is costly to ask for, worked out some seconds at a time."""

    def __init__(self, field_nt: Callable[[Array], Array]) -> None:
        self._field_nt = field_nt
        self._first_s, self._last_s = np.inf, -np.inf

    def __call__(self, times_s: Array) -> Array:
        if not self._first_s <= times_s[0] <= times_s[-1] <= self._last_s:
            first, last = int(times_s[0] / _KNOT_S), int((times_s[-1] + _SPLINE_S) / _KNOT_S)
            self._first_s, self._last_s = first * _KNOT_S, last * _KNOT_S
            knots_s = _KNOT_S * np.arange(first - _MARGIN_KNOTS, last + _MARGIN_KNOTS)
            self._spline = CubicSpline(knots_s, self._field_nt(knots_s))
        return self._spline(times_s)


def makers_calibration(device: SimulatedHead) -> HeadCalibration:
    """The usual fit, to a tumble whose lines are read exactly and so take no shots."""
    lines = HeadLines(device.sensor, device.head)
    axis, transition = np.repeat([1, 2, 3, 4], 2), np.tile([1, -1], 4)
    readings = []
    for index, direction in enumerate(directions(_ATTITUDES)):
        temperature_c = np.full(8, device.flaws.temperature_c + _SWING_K * np.sin(index))
        # The magnet is given time to reach the diamond's temperature.
        outside_nt = _FIELD_NT * direction - device.flaws.magnet_mismatch_k * device.drift_nt_per_k
        lines_hz = device.lines_hz(axis, transition, outside_nt, temperature_c)
        values = lines.invert(lines_hz @ device.sensor.line_shares)
        readings.append(RawReading(values[:3], REFERENCE_C + values[TEMPERATURE], _SIGMA_NT**2))
    return fit_tumble(readings, _FIELD_NT)
