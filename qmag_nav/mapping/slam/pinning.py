"""A drive's path on a map: pinned where it was locked, and between the pins by its odometry."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._closing import closed
from qmag_nav.mapping.slam._graph import Pins, PoseGraph
from qmag_nav.mapping.slam._ties import NO_TIES, bearings_of
from qmag_nav.mapping.slam._trace import STEPS_A_SCALE, trace_of, walked
from qmag_nav.mapping.slam.drive import Drive

_SHARED_ERROR = 1.5  # widens each pin, since its neighbours have much of its error
_LEAST_SIGMAS = (0.02, 0.01)  # metres and radians
_STRAINED = 16.0  # χ² of three degrees of freedom


class Locks(NamedTuple):
    """The poses of `base_link` on the map, and their 1σ, at those `rows` of a drive that locked."""

    rows: Array
    place_m: Array
    yaw_rad: Array
    sigma_m: Array
    sigma_rad: Array

    def take(self, chosen: Array) -> "Locks":
        return Locks(*(column[chosen] for column in self))


class PinnedPath(NamedTuple):
    """The drive with its poses on the map, and for each row the rms error of the place.

    That is infinite between two pins which the odometry cannot join. `is_between` pins are all
    rows but those before the first and after the last. The field's slope lasts for `scale_m`.
    """

    drive: Drive
    sigma_m: Array
    is_between: Array
    scale_m: float


def pinned_path(drive: Drive, locks: Locks, *, closes_loops: bool = False) -> PinnedPath | None:
    """None with no lock, or too little travel."""
    if not (len(locks.rows) and (walk := walked(drive))):
        return None
    trace = trace_of(walk)
    [at] = trace.readings_at
    locks = locks.take(np.unique(np.rint(at[locks.rows] / STEPS_A_SCALE), return_index=True)[1])
    steps = np.rint(at[locks.rows]).astype(int).clip(0, len(trace) - 1)
    turn_rad = locks.yaw_rad - drive.yaw_rad[locks.rows]
    ahead_m = (trace.place_m[steps] - drive.place_m[locks.rows]) * np.exp(1j * turn_rad)
    sigmas = np.maximum(_SHARED_ERROR * np.array(locks[-2:]).T, _LEAST_SIGMAS).T
    graph = PoseGraph(
        trace, bearings_of(trace), Pins(steps, locks.place_m + ahead_m, turn_rad, *sigmas)
    )
    ties, rng = NO_TIES, np.random.default_rng(0)
    if closes_loops and (closer := closed(graph, lambda _: None)):
        ties = closer.ties()
        graph.release()
    for _ in range(3):
        draws = graph.draw(ties, graph.settle(ties, within_rad=0.001), rng)
    place_m, turn_rad = graph.moved(at, drive.place_m)
    strains = np.diff(graph.strain_until(steps), prepend=np.nan, append=np.nan)
    is_strained = (strains > _STRAINED)[np.searchsorted(steps, at)]
    return PinnedPath(
        replace(drive, place_m=place_m, yaw_rad=drive.yaw_rad + turn_rad),
        np.where(is_strained, np.inf, graph.sigmas_m(at, draws)),
        (steps[0] <= at) & (at <= steps[-1]),
        trace.scale_m,
    )
