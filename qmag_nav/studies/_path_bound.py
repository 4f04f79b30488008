"""The posterior Cramér-Rao bound along a simulated path (Tichavský et al., 1998).

It is linearised about the true path, and takes all its figures from the world, none from the
tracker. Of the map's error it is told the size at each node, which leaves that error Gaussian.
"""

import numpy as np
from scipy import linalg, ndimage, sparse

from qmag_nav.arrays import Array
from qmag_nav.geo.frames import displace
from qmag_nav.simulation import disturbances
from qmag_nav.simulation.world import World


class ToldWorld(World):
    """A world that can tell how its map's error is distributed."""

    def _lay_out_field(self) -> None:
        super()._lay_out_field()
        (row, col), (rows, cols) = self._corner, self._total_nt.shape
        whole_nt = self.field_map.at_altitude(self.altitude_m).anomaly_nt
        anomaly_nt, rms_nt = whole_nt[row : row + rows, col : col + cols], self.map_error_rms_nt
        self._size_nt, _ = disturbances.map_error_parts(anomaly_nt, rms_nt, self.rng("map error"))

    def error_covariance_nt2(self, times_s: Array, arms_m: Array) -> Array:
        """Of the map's error at each time's sensors, which are forward + i left of the vehicle."""
        levers_m = np.exp(1j * self.yaw_rad(times_s))[:, None] * arms_m
        places = displace(*self.place(times_s[:, None]), levers_m.real, levers_m.imag)
        pixels = np.reshape(self.field_map.grid.to_pixel(*places), (2, -1)).T - self._corner
        rows, cols = shape = self._size_nt.shape
        nodes = np.floor(pixels).astype(int)[:, None] + [*np.ndindex(2, 2)]
        shares = np.prod(1 - np.abs(nodes - pixels[:, None]), axis=2).ravel()
        flat = np.ravel_multi_index(tuple(nodes.reshape(-1, 2).T), shape, mode="clip")
        where = np.arange(len(flat)) // 4, flat
        root = sparse.csr_matrix(
            (shares * self._size_nt.flat[flat], where), (len(pixels), rows * cols)
        )
        root = root @ sparse.kron(_smoothing(rows), sparse.eye(cols))
        root = root @ sparse.kron(sparse.eye(rows), _smoothing(cols))
        return (root @ root.T).toarray()


def _smoothing(count: int) -> Array:
    """From white noise along one axis to the map's smooth noise."""
    weights = ndimage.gaussian_filter1d(np.eye(count), disturbances.ERROR_WIDTH_CELLS, mode="wrap")
    return sparse.csr_matrix(weights / np.linalg.norm(weights[0]))


def drift_covariance_m2(elapsed_s: Array, sigma_mps: float, lasting_s: float) -> Array:
    """Between these times, of the integral of a Gauss-Markov velocity error on one axis."""
    apart = np.abs(np.subtract.outer(elapsed_s, np.append(0, elapsed_s))) / lasting_s
    half_m2 = (sigma_mps * lasting_s) ** 2 * (apart + np.expm1(-apart))
    return half_m2[:, :1] + half_m2[:, 0] - half_m2[:, 1:]


def bound_m2(reckoned_m2: Array, slopes: Array, errors_nt2: Array) -> Array:
    """The least mean squared distance from the truth at each time, by the readings until then.

    `reckoned_m2` is the covariance between times of dead reckoning, on each axis. `slopes` are in
    nT/m as east + i north, shaped (times, sensors), and `errors_nt2` is between all those readings.
    """
    time, slope = np.arange(slopes.size) // slopes.shape[1], slopes.reshape(-1, 1).view(float)
    readings_nt2 = slope @ slope.T * reckoned_m2[np.ix_(time, time)] + errors_nt2
    # In the order of time, the Cholesky factor turns readings into a filter's innovations.
    factor = linalg.cholesky(readings_nt2, lower=True, overwrite_a=True)
    gains_m2 = sum(
        linalg.solve_triangular(factor, axis[:, None] * reckoned_m2[time], lower=True) ** 2
        for axis in slope.T
    )
    is_past = time[:, None] <= np.arange(len(slopes))
    return 2 * reckoned_m2.diagonal() - np.sum(gains_m2 * is_past, axis=0)
