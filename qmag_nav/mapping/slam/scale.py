"""Whether a drive's odometry can be in metres, by how fast it goes and changes its velocity."""

import numpy as np

from qmag_nav.errors import InputError, warn
from qmag_nav.mapping.slam.drive import Drive
from qmag_nav.text import figure

_FASTEST_MPS, _HARDEST_MPS2, _LEAST_EXTENT_M = 50.0, 10.0, 1.0  # of anything on wheels
_ROBOT_MPS = (0.05, 5.0)
_UNITS_M = {"cm": 0.01, "mm": 0.001, "km": 1000.0}


def check_scale(drive: Drive) -> None:
    """Refuse what no vehicle does, and warn of what no indoor robot does."""
    rows = np.unique(np.floor(drive.time_s - drive.time_s[0]), return_index=True)[1]
    steps_m, steps_s = np.diff(drive.place_m[rows]), np.diff(drive.time_s[rows])
    if len(steps_m) < 2:
        return
    length_m, velocity = float(np.abs(steps_m).sum()), steps_m / steps_s
    # Half the length is driven faster than this, however long the stops are.
    order = np.argsort(np.abs(velocity))
    speed_mps = abs(velocity[order[np.abs(steps_m)[order].cumsum().searchsorted(length_m / 2)]])
    is_violent = np.quantile(np.abs(np.diff(velocity)) / steps_s[1:], 0.98) > _HARDEST_MPS2
    is_still = np.abs(drive.place_m - drive.place_m[0]).max() < _LEAST_EXTENT_M
    if speed_mps <= _ROBOT_MPS[1] and not is_still:
        return
    found = f"The odometry of {drive.name} covers {figure(length_m)} m at {figure(speed_mps)} m/s"
    remedy = _remedy(length_m, speed_mps)
    if is_still or is_violent or speed_mps > _FASTEST_MPS:
        raise InputError(f"{found}, which is no drive in metres; {remedy}.")
    warn(f"{found}, fast for a robot; {remedy}.", stacklevel=3)


def _remedy(length_m: float, speed_mps: float) -> str:
    """Names every unit that would suit a robot, since the wrong one would pass too."""
    units = [u for u, size in _UNITS_M.items() if _ROBOT_MPS[0] < speed_mps * size < _ROBOT_MPS[1]]
    if not units:
        return "check its unit and the time's, and scale it with --column 'odom_x_m=HEADING*FACTOR'"
    lengths = " or ".join(f"{figure(length_m * _UNITS_M[unit])} m in {unit}" for unit in units)
    return (
        f"that is {lengths}. For {units[0]}, head the column odom_x_{units[0]} or give --column "
        f"'odom_x_m=odom_x_m*{_UNITS_M[units[0]]:g}', and the same for y"
    )
