"""Spikes in a series of readings."""

import numpy as np

from qmag_nav.arrays import Array

_LEAST_SAMPLES = 5


def running_median(values: Array, window: int) -> Array:
    """The median of an odd window about each value, or of the widest that the series allows."""
    from scipy import ndimage  # slow to import, and a localizer needs it only for a base station

    return ndimage.median_filter(values, min(window, len(values) - 1 | 1), mode="mirror")


def find_spikes(field_nt: Array, window: int, floor_nt: float, steps: float) -> Array:
    """Which values leave the running median by over `floor_nt` plus `steps` of the usual step.

    A Hampel filter whose limit follows the steps nearby, so that a storm or a steep anomaly passes.
    """
    if len(field_nt) < _LEAST_SAMPLES:
        return np.zeros(len(field_nt), dtype=bool)
    usual_step_nt = running_median(np.abs(np.diff(field_nt, prepend=field_nt[1])), 2 * window + 3)
    return np.abs(field_nt - running_median(field_nt, window)) > floor_nt + steps * usual_step_nt
