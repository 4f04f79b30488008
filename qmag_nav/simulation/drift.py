"""Odometry that drifts. It is in closed form, so any time costs the same and nothing is kept."""

import math

import numpy as np

from qmag_nav.simulation.route import Route, between
from qmag_nav.simulation.settings import SimulationSettings

_WAVES = 48
_INS_YAW_ERROR_RAD = math.radians(0.3)
_WOBBLE_RAD = math.radians(0.3)


class InsOdometry:
    """True east and north travel, plus the integral of a Gauss-Markov velocity error."""

    def __init__(
        self, route: Route, speed_mps: float, settings: SimulationSettings, rng: np.random.Generator
    ) -> None:
        self._route, self._speed_mps = route, speed_mps
        # Waves whose frequencies follow a Cauchy law have an exponential autocorrelation.
        quantiles = (np.arange(_WAVES) + rng.uniform(0.1, 0.9, (2, _WAVES))) / _WAVES
        self._rates = np.tan(quantiles * math.pi / 2) / settings.drift_time_s
        self._phases = rng.uniform(0, math.tau, (2, _WAVES))
        sigma_mps = settings.drift_fraction * speed_mps
        self._sizes_m = sigma_mps * math.sqrt(2 / _WAVES) / self._rates
        self._yaw_error_rad = rng.normal() * _INS_YAW_ERROR_RAD * bool(sigma_mps)

    def at(self, elapsed_s: float) -> tuple[complex, float]:
        """x + iy in metres, and yaw."""
        route = self._route
        _, *point = route.locate(distance_m := self._speed_mps * elapsed_s)
        waves = np.sin(self._rates * elapsed_s + self._phases) - np.sin(self._phases)
        error_m = complex(*np.sum(self._sizes_m * waves, axis=1))
        true_m = route.travelled_m(distance_m)
        yaw_rad = float(between(route.yaw_rad, *point)) + self._yaw_error_rad
        return complex(true_m + error_m), yaw_rad


class WheelOdometry:
    """Starts facing along x, whatever the true heading. Its scale is off and its heading drifts."""

    def __init__(
        self, route: Route, speed_mps: float, settings: SimulationSettings, rng: np.random.Generator
    ) -> None:
        self._route, self._speed_mps = route, speed_mps
        scale = 1 + rng.choice([-1, 1]) * rng.uniform(0.5, 1) * settings.drift_fraction
        drift_rad_per_s = (
            rng.choice([-1, 1]) * math.radians(settings.heading_drift_deg_per_min) / 60
        )
        self._lap_turn_rad = drift_rad_per_s * route.length_m / (speed_mps or math.inf)
        lap = np.linspace(0, 1, len(route.row))
        wobble = sum(np.sin(math.tau * rng.integers(5, 40) * lap) for _ in range(3))
        turn_rad = self._lap_turn_rad * lap + _WOBBLE_RAD * bool(drift_rad_per_s) * wobble
        turn_rad -= route.yaw_rad[0]
        steps_m = scale * np.diff(route.travel_m) * np.exp(0.5j * (turn_rad[1:] + turn_rad[:-1]))
        self._travel_m = np.append(0, np.cumsum(steps_m))
        self._yaw_rad = route.yaw_rad + turn_rad

    def at(self, elapsed_s: float) -> tuple[complex, float]:
        """x + iy in metres, and yaw."""
        laps, *point = self._route.locate(self._speed_mps * elapsed_s)
        # Each lap is the one before, turned further: a geometric series.
        turn, turned = np.exp(1j * self._lap_turn_rad), np.exp(1j * self._lap_turn_rad * laps)
        series = (1 - turned) / (1 - turn) if abs(1 - turn) > 1e-9 else laps
        place_m = series * self._travel_m[-1] + turned * between(self._travel_m, *point)
        return complex(place_m), float(between(self._yaw_rad, *point) + self._lap_turn_rad * laps)
