"""The International Standard Atmosphere, as far as an airspeed needs it."""

import numpy as np
from numpy.typing import ArrayLike

from qmag_nav.arrays import Array

_LAPSE_PER_M = 0.0065 / 288.15  # of the temperature, as a share of that at sea level
_DENSITY_POWER = 4.25588
_TROPOPAUSE_M, _SCALE_HEIGHT_M = 11_000.0, 6341.6


def true_airspeed_mps(indicated_mps: ArrayLike, altitude_m: ArrayLike) -> Array:
    """A pitot tube reads low in thin air. Compression, 1% at Mach 0.3, is left out."""
    below_m = np.minimum(altitude_m, _TROPOPAUSE_M)
    density = (1 - _LAPSE_PER_M * below_m) ** _DENSITY_POWER
    return indicated_mps / np.sqrt(density * np.exp((below_m - altitude_m) / _SCALE_HEIGHT_M))
