"""Drives in, and their paths with the loops closed out, also as a survey and a track."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.mapping.slam._closing import Closer, closed
from qmag_nav.mapping.slam._graph import PoseGraph
from qmag_nav.mapping.slam._matching import PIECE
from qmag_nav.mapping.slam._ties import Ties, bearings_of
from qmag_nav.mapping.slam._trace import trace_of, walked
from qmag_nav.mapping.slam.drive import HELD_S, Drive
from qmag_nav.mapping.slam.scale import check_scale
from qmag_nav.mapping.survey.readings import Survey


@dataclass(frozen=True, eq=False)
class ClosedPath:
    """The pose of `base_link` for each reading. It starts where the odometry does.

    `pairs` is (n, 2): the numbers of a later and an earlier reading that were tied together.
    `repeated_m` is the travel that is tied to an earlier pass of any drive, and `looped_share`
    the share of all travel that lies within a loop. `look_alikes` counts the matches refused as
    the twin of another place.
    `reversed_nt` is by how much the size differs between passes that face opposite ways, and
    `same_way_nt` between the others.
    """

    place_m: Array
    yaw_rad: Array
    loops: int = 0
    pairs: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    repeated_m: float = 0.0
    looped_share: float = 0.0
    look_alikes: int = 0
    same_way_nt: float = 0.0
    reversed_nt: float = 0.0


def close_loops(drive: Drive, progress: Callable[[float], None] = lambda _: None) -> ClosedPath:
    """With no loop proven, the path is the odometry's. The result is deterministic."""
    check_scale(drive)
    return close_drives([drive], progress=progress)[0]


def close_drives(
    drives: Sequence[Drive], main: int = 0, progress: Callable[[float], None] = lambda _: None
) -> dict[int, ClosedPath]:
    """The paths of the `main` drive and of those that are tied on to it, by their numbers.

    All are in the frame of the first of them. All the drives have a vector, or none has.
    """
    walks = {number: walk for number, one in enumerate(drives) if (walk := walked(one))}
    alone = {main: ClosedPath(drives[main].place_m, drives[main].yaw_rad)}
    if main not in walks:
        return alone
    trace = trace_of(*walks.values())
    if not (closer := closed(PoseGraph(trace, bearings_of(trace)), progress)):
        return alone
    graph, ties = closer.graph, closer.ties()
    group = graph.group[list(walks).index(main)]
    ties = ties.take(graph.group[trace.drive[ties.later]] == group)
    if not len(ties.later):
        return {main: replace(alone[main], look_alikes=closer.look_alikes(group))}
    progress(0.9)
    _finish(graph, ties)
    members = {
        n: (k, one.drive) for k, (n, one) in enumerate(walks.items()) if graph.group[k] == group
    }
    paths = {number: _path(closer, ties, *one) for number, one in members.items()}
    path, drive = paths[min(paths)], drives[min(paths)]
    turn_rad = drive.yaw_rad[0] - path.yaw_rad[0]
    return {
        number: replace(
            one,
            place_m=drive.place_m[0] + (one.place_m - path.place_m[0]) * np.exp(1j * turn_rad),
            yaw_rad=one.yaw_rad + turn_rad,
        )
        for number, one in paths.items()
    }


def _path(closer: Closer, ties: Ties, number: int, drive: Drive) -> ClosedPath:
    trace = closer.graph.trace
    place_m, turn_rad = closer.graph.moved(trace.readings_at[number], drive.place_m)
    yaw_rad = drive.yaw_rad + turn_rad
    ends = np.column_stack([ties.later, ties.earlier])
    is_own = trace.drive[ends] == number
    pairs = np.searchsorted(trace.readings_at[number], ends[is_own.all(axis=1)])
    pairs = pairs.clip(0, len(place_m) - 1)
    read = np.flatnonzero(np.isfinite(drive.field_nt))
    apart_nt = np.abs(np.diff(np.interp(pairs, read, drive.field_nt[read])))[:, 0]
    facing = np.cos(np.diff(yaw_rad[pairs]))[:, 0]
    return ClosedPath(
        place_m,
        yaw_rad,
        closer.loops(number),
        pairs,
        len(np.unique(ties.later[is_own[:, 0]])) * PIECE * trace.step_m,
        float(ties.enclose(trace)[(trace.drive == number) & ~trace.is_seam].mean()),
        closer.look_alikes(number),
        *(_median(apart_nt[chosen]) for chosen in (facing > 0, facing <= 0)),
    )


def _finish(graph: PoseGraph, ties: Ties) -> None:
    """What narrowed the gates but is not proven stays out of the result."""
    trace = graph.trace
    place_m, _ = graph.moved(np.arange(len(trace)), trace.place_m)
    graph.bearings = graph.bearings.within(ties.enclose(trace), place_m, trace.scale_m)
    rng = np.random.default_rng(0)
    for _ in range(3):
        graph.draw(ties, graph.settle(ties), rng)
    graph.drop_unproven_drift(graph.settle(ties))
    graph.settle(ties, within_rad=0.0005)


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0


def survey_of(drive: Drive, path: ClosedPath) -> Survey:
    """The readings at the sensor's corrected places, for `grid_survey`."""
    sensor_m = path.place_m + drive.lever_m * np.exp(1j * path.yaw_rad)
    for farthest_m in sensor_m[[np.abs(sensor_m.real).argmax(), np.abs(sensor_m.imag).argmax()]]:
        local.place_of(farthest_m.real, farthest_m.imag, f"A place of {drive.name}")
    tilt_rad = np.full((len(sensor_m), 2), np.nan) if drive.tilt_rad is None else drive.tilt_rad
    attitude_rad = np.column_stack([tilt_rad, path.yaw_rad])
    latitude, longitude = local.FRAME.to_geodetic(sensor_m.real, sensor_m.imag)
    return Survey(
        latitude,
        longitude,
        drive.field_nt,
        time_s=drive.time_s,
        name=drive.name,
        is_local=True,
        vector_nt=drive.vector_nt,
        attitude_rad=None if drive.vector_nt is None else attitude_rad,
    ).take(np.isfinite(drive.field_nt))


def track_at(drive: Drive, path: ClosedPath, time_s: Array) -> Array:
    """The places of `base_link`, and NaN outside the drive and within its breaks."""
    is_inside = (drive.time_s[0] - HELD_S <= time_s) & (time_s <= drive.time_s[-1] + HELD_S)
    for after in np.searchsorted(drive.time_s, drive.breaks_s):
        is_inside &= (time_s <= drive.time_s[after - 1]) | (drive.time_s[after] <= time_s)
    place_m = np.interp(np.nan_to_num(time_s), drive.time_s, path.place_m)
    return np.where(is_inside, place_m, complex(np.nan, np.nan))
