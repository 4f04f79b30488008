"""Ramsey requests, results and field estimates as messages."""

from array import array
from collections.abc import Iterable, Sequence

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Vector3

from qmag_nav import msg
from qmag_nav.pipeline.messages import NT_PER_TESLA, split_time
from qmag_nav.pipeline.ramsey_messages import group_time_s
from qmag_nav.pipeline.windows import Offset, SensorEstimate, Ticket
from qmag_nav.sensing.batches import BatchResult, ShotBatch


def to_stamp(time_s: float) -> Time:
    seconds, nanoseconds = split_time(time_s)
    return Time(sec=seconds, nanosec=nanoseconds)


def to_vector(parts: Iterable[float]) -> Vector3:
    x, y, z = map(float, parts)
    return Vector3(x=x, y=y, z=z)


def request_message(ticket: Ticket, batch: ShotBatch | None, now_s: float) -> msg.RamseyRequest:
    message = msg.RamseyRequest()
    _fill(message, ticket, batch, now_s)
    return message


def result_message(
    ticket: Ticket, result: BatchResult | None, offset_m: Offset, frame: str, now_s: float
) -> msg.RamseyResult:
    message = msg.RamseyResult(offset=to_vector(offset_m))
    _fill(message, ticket, result.batch if result else None, result.end_s if result else now_s)
    message.header.frame_id = frame
    message.start = to_stamp(result.start_s if result else now_s)
    message.end = message.header.stamp
    if result:
        message.counts = array("Q", result.counts.tolist())
    return message


def estimates_message(group: Sequence[SensorEstimate], frame: str) -> msg.FieldEstimateArray:
    message = msg.FieldEstimateArray()
    message.header.stamp = to_stamp(group_time_s(group))
    message.header.frame_id = frame
    message.estimates = [
        msg.FieldEstimate(
            sensor_id=sensor_id,
            offset=to_vector(offset_m),
            field=float(estimate.field_nt / NT_PER_TESLA),
            variance=float(estimate.variance_nt2 / NT_PER_TESLA**2),
            sensing_time=float(estimate.elapsed_s),
            valid=bool(estimate.valid),
        )
        for sensor_id, offset_m, estimate in group
    ]
    return message


def _fill(
    message: msg.RamseyRequest | msg.RamseyResult,
    ticket: Ticket,
    batch: ShotBatch | None,
    time_s: float,
) -> None:
    message.header.stamp = to_stamp(time_s)
    message.sensor_id, message.run, message.window, message.sequence = ticket
    if batch is not None:  # arrays of the right type skip rclpy's check of every item
        message.tau = array("d", batch.tau_s.tolist())
        message.phase = array("d", batch.phase_rad.tolist())
        message.repetitions = array("I", batch.repetitions.tolist())
