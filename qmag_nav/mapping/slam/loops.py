"""A drive in, and its path with the loops closed out, also as a survey and a track."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap import local
from qmag_nav.mapping.slam._closing import Closer
from qmag_nav.mapping.slam._graph import PoseGraph
from qmag_nav.mapping.slam._matching import PIECE, find_matches, without_unmeasured_lanes
from qmag_nav.mapping.slam._scale import check_scale
from qmag_nav.mapping.slam._ties import Ties, bearings_of
from qmag_nav.mapping.slam._trace import Trace, trace_of
from qmag_nav.mapping.slam.drive import HELD_S, Drive
from qmag_nav.mapping.survey.readings import Survey


@dataclass(frozen=True, eq=False)
class ClosedPath:
    """The pose of `base_link` for each reading. It starts where the odometry does.

    `pairs` is (n, 2): the numbers of a later and an earlier reading that were tied together.
    `repeated_m` is the travel so tied, and `looped_share` the share of all travel that lies
    within a loop. `look_alikes` counts the matches refused as the twin of another place.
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
    trace = trace_of(drive)
    if trace is None:
        return ClosedPath(drive.place_m, drive.yaw_rad)
    matches = without_unmeasured_lanes(trace, find_matches(trace, lambda done: progress(done / 2)))
    if not matches:
        return ClosedPath(drive.place_m, drive.yaw_rad)
    graph = PoseGraph(trace, bearings_of(trace), np.array(drive.breaks_s) - drive.time_s[0])
    closer = Closer(graph, matches)
    closer.close(lambda done: progress(0.5 + 0.4 * done))
    look_alikes = int(np.isfinite(closer.twin_m).sum())
    ties = closer.ties()
    if not len(ties.later):
        return ClosedPath(drive.place_m, drive.yaw_rad, look_alikes=look_alikes)
    progress(0.9)
    _finish(graph, trace, ties)
    place_m, turn_rad = graph.moved(trace.readings_at, drive.place_m)
    yaw_rad = drive.yaw_rad + turn_rad
    pairs = np.searchsorted(trace.readings_at, np.column_stack([ties.later, ties.earlier]))
    pairs = pairs.clip(0, len(place_m) - 1)
    read = np.flatnonzero(np.isfinite(drive.field_nt))
    apart_nt = np.abs(np.diff(np.interp(pairs, read, drive.field_nt[read])))[:, 0]
    facing = np.cos(np.diff(yaw_rad[pairs]))[:, 0]
    return ClosedPath(
        place_m,
        yaw_rad,
        closer.loops(),
        pairs,
        len(np.unique(ties.later)) * PIECE * trace.step_m,
        float(ties.enclose(np.arange(len(trace))).mean()),
        look_alikes,
        *(_median(apart_nt[chosen]) for chosen in (facing > 0, facing <= 0)),
    )


def _finish(graph: PoseGraph, trace: Trace, ties: Ties) -> None:
    """What narrowed the gates but is not proven stays out of the result."""
    place_m, _ = graph.moved(np.arange(len(trace)), trace.place_m)
    graph.bearings = graph.bearings.within(ties, place_m, trace.scale_m)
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
