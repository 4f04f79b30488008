"""A journey as a ROS 2 bag, with the topics that the nodes would have recorded."""

import posixpath
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.geo.frames import MapFrame
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.pipeline.events import ExtraSample, Link, Readings, VectorSample
from qmag_nav.pipeline.formation.settings import RELATIVE_POSE
from qmag_nav.pipeline.head_messages import (
    HEAD_ESTIMATE,
    HEAD_RESULT,
    estimate_fields,
    result_fields,
)
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags import writer as bag_writer
from qmag_nav.recordings.bags.writer import header, make, stamp, write_bag
from qmag_nav.simulation.journey import HeadWindow, Journey, RawResult, Stream
from qmag_nav.simulation.world import TruePose

_TRUTH_HZ = 10.0


def write_journey_bag(
    path: Path,
    journey: Journey,
    frame: MapFrame,
    *,
    storage: str = "mcap",
    as_magnetic_field: bool = False,
    on_progress: Callable[[], None] = lambda: None,
    with_head_results: bool = False,
) -> None:
    """Under /qmag. Of NV sensors only the raw results are kept, so that a replay estimates them.

    A head's estimates are kept, as its driver publishes them.
    """
    with write_bag(path, storage) as bag:
        for time_s, (one, item) in journey.merged(
            *map(_all_of, (journey, *journey.followers.values()))
        ):
            on_progress()
            if isinstance(item, HeadWindow) and not with_head_results:
                item = item._replace(results=[])
            for name, message in _messages(item, time_s, one, frame, as_magnetic_field):
                bag.write(posixpath.join("/qmag", one.world.name, name), time_s, message)


def _all_of(one: Journey) -> Stream:
    streams = one.on_board(), one.odometry(), _truth(one), one.relative_poses(), one.readings()
    return ((time_s, (one, item)) for time_s, item in one.merged(*streams))


def _messages(
    item: Any, time_s: float, journey: Journey, frame: MapFrame, as_magnetic_field: bool
) -> Iterator[tuple[str, Any]]:
    match item:
        case OdometrySample():
            yield "odom", bag_writer.odometry(item, *journey.world.odometry_report(time_s))
        case TruePose(latitude, longitude, altitude_m, yaw_rad):
            x_m, y_m = map(float, frame.to_map(latitude, longitude))
            x, y = frame.from_true(latitude, longitude) @ (np.cos(yaw_rad), np.sin(yaw_rad))
            pose = bag_writer.pose(x_m, y_m, altitude_m - frame.altitude_m, np.arctan2(y, x))
            yield "ground_truth", make(bags.POSE, header(time_s, "map"), pose)
        case Link():
            covariance = np.diag([item.sigma_m] * 3 + [item.yaw_sigma_rad] * 3).ravel() ** 2
            pose = bag_writer.pose(*item.shift_m, item.turn.yaw_rad)
            pose = make("geometry_msgs/msg/PoseWithCovariance", pose, covariance)
            yield (
                RELATIVE_POSE,
                make(bags.POSE_WITH_COVARIANCE, header(item.time_s, item.parent), pose),
            )
        case VectorSample():
            yield "mag_vector", bag_writer.magnetic_field(*item)
        case ExtraSample():
            yield f"compensation/{item.name}", make(bags.FLOAT, item.value)
        case RawResult():
            yield "ramsey/result", _result_message(item, time_s)
        case HeadWindow():
            yield from _head_messages(item)
        case Readings() if as_magnetic_field:
            for one in item.readings:
                vector_nt = (0.0, 0.0, one.field_nt)
                yield "mag", bag_writer.magnetic_field(one.time_s, vector_nt, one.variance_nt2)
        case Readings() if not journey.ramsey:
            yield "field_estimates", bag_writer.field_estimates(item.readings)


def _head_messages(item: HeadWindow) -> Iterator[tuple[str, Any]]:
    for result in item.results:
        fields = {"window": item.window, "start": stamp(result.start_s), **result_fields(result)}
        yield "head/result", make(HEAD_RESULT, header=header(result.end_s, item.name), **fields)
    fields = {"window": item.window, **estimate_fields(item.estimate)}
    fields |= {name: bag_writer.vector(fields[name]) for name in ("field", "raw_field")}
    at = header(item.estimate.total.time_s, item.name)
    yield "head/estimate", make(HEAD_ESTIMATE, header=at, **fields)


def _truth(journey: Journey) -> Stream:
    for times_s in journey.times(_TRUTH_HZ):
        yield from ((time_s, journey.world.pose(time_s)) for time_s in times_s.tolist())


def _result_message(raw: RawResult, time_s: float) -> Any:
    result = raw.result
    return make(
        bags.RAMSEY_RESULT,
        header=header(time_s, "base_link"),
        offset=bag_writer.vector(raw.offset_m),
        **raw.ticket._asdict(),
        tau=np.array(result.batch.tau_s if result else [], np.float64),
        phase=np.array(result.batch.phase_rad if result else [], np.float64),
        repetitions=np.array(result.batch.repetitions if result else [], np.uint32),
        counts=np.array(result.counts if result else [], np.uint64),
        start=stamp(result.start_s if result else time_s),
        end=stamp(time_s),
    )
