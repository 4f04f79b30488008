"""A surveyed map's uncertainty band: how far from the map a new pass will read."""

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.survey.checking import LineCheck


def band_nt(anomaly_nt: Array, variance_nt2: Array, check: LineCheck, cell_m: float) -> Array:
    """The 1σ at each node, from the model's variance. It has each term that the check had."""
    misplaced_nt2 = (check.place_error_m / cell_m) ** 2 * _slope_squared(anomaly_nt)
    checked_nt2 = check.scale**2 * (variance_nt2 + misplaced_nt2)
    sigma_nt = np.sqrt(checked_nt2 + _between_nodes_nt2(anomaly_nt))
    sigma_nt[np.isnan(anomaly_nt)] = np.nan
    return sigma_nt


def _slope_squared(anomaly_nt: Array) -> Array:
    """In (nT a cell)², from the nodes on both sides, or on the one side that has a value."""
    total = np.zeros_like(anomaly_nt)
    for values, part in ((anomaly_nt, total), (anomaly_nt.T, total.T)):
        steps = np.diff(values, axis=0, prepend=np.float32("nan"), append=np.float32("nan"))
        before, after = steps[:-1], steps[1:]
        part += np.nan_to_num((np.fmin(before, after) + np.fmax(before, after)) / 2) ** 2
    return total


def _between_nodes_nt2(anomaly_nt: Array) -> Array:
    """The mean square error of interpolating linearly between nodes, from the curvature."""
    bends = (ndimage.correlate1d(anomaly_nt, [1, -2, 1], axis, mode="nearest") for axis in (0, 1))
    down, across = (np.nan_to_num(bend) for bend in bends)
    return (down + across) ** 2 / 144 + (down**2 + across**2) / 720
