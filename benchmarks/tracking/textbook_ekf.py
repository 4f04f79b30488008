"""A textbook magnetic-navigation EKF on position, velocity error and bias, as a yardstick."""

import math

import numpy as np

from qmag_nav.arrays import Array


class TextbookEkf:
    """Works in map pixels. Linearised at the truth, its covariance is the posterior bound."""

    def __init__(
        self,
        field_nt: Array,
        pixel: Array,
        *,
        sigma_cells: float,
        drift_cells_per_s: float,
        noise_nt: float,
        bias_walk_nt: float,
    ) -> None:
        self.field_nt, self.noise_nt, self.bias_walk_nt = field_nt, noise_nt, bias_walk_nt
        self.drift_cells_per_s = drift_cells_per_s
        self.state = np.array([*pixel, 0, 0, 0], dtype=float)
        self.covariance = np.diag([sigma_cells**2] * 2 + [drift_cells_per_s**2] * 2 + [30.0**2])

    def predict(self, travel_cells: Array, elapsed_s: float) -> None:
        kept = math.exp(-elapsed_s / 3600)
        transition = np.eye(5)
        transition[0, 2] = transition[1, 3] = elapsed_s
        transition[2, 2] = transition[3, 3] = kept
        drift = self.drift_cells_per_s**2 * (1 - kept**2)
        noise = np.diag([0, 0, drift, drift, self.bias_walk_nt**2 * elapsed_s / 3600])
        self.state = transition @ self.state
        self.state[:2] += travel_cells
        self.covariance = transition @ self.covariance @ transition.T + noise

    def correct(self, measured_nt: float, pixel: Array) -> None:
        """Update with the map linearised at `pixel`."""
        node = np.clip(np.floor(pixel).astype(int), 0, np.subtract(self.field_nt.shape, 2))
        down, across = pixel - node
        cell = self.field_nt[node[0] : node[0] + 2, node[1] : node[1] + 2]
        rows, cols, step = np.array([1 - down, down]), np.array([1 - across, across]), [-1, 1]
        slope = np.array([[step @ cell @ cols, rows @ cell @ step, 0, 0, 1]])
        miss = np.array([measured_nt - rows @ cell @ cols - self.state[4]])
        variance = slope @ self.covariance @ slope.T + self.noise_nt**2
        gain = self.covariance @ slope.T @ np.linalg.inv(variance)
        self.state = self.state + gain @ miss
        self.covariance = (np.eye(5) - gain @ slope) @ self.covariance
