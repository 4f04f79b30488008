"""Ramsey requests and results from their messages, of rclpy or of `rosbags`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import FieldReading
from qmag_nav.pipeline.events import Readings
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.pipeline.windows import Offset, SensorEstimate, Ticket
from qmag_nav.sensing.batches import BatchResult, ShotBatch


def ticket_of(message: Any) -> Ticket:
    return Ticket(message.sensor_id, message.run, message.window, message.sequence)


def batch_of(message: Any) -> ShotBatch | None:
    """The shots, or None for the mark that ends a window."""
    if not (len(message.tau) or len(message.phase) or len(message.repetitions)):
        return None
    return ShotBatch(np.array(message.tau), np.array(message.phase), np.array(message.repetitions))


def result_of(message: Any) -> BatchResult | None:
    batch = batch_of(message)
    if batch is None:
        return None
    start_s, end_s = stamp_s(message.start), stamp_s(message.end)
    return BatchResult(batch, np.array(message.counts), start_s, end_s)


def offset_of(message: Any) -> Offset:
    offset = message.offset.x, message.offset.y, message.offset.z
    if not all(map(math.isfinite, offset)):
        raise InputError("A result's offset is not a number; check the driver.")
    return offset


def group_time_s(group: Sequence[SensorEstimate]) -> float:
    """The one stamp of the estimates of a window."""
    first_s = group[0].estimate.time_s
    return first_s + sum(one.estimate.time_s - first_s for one in group) / len(group)


def readings_of(group: Sequence[SensorEstimate]) -> Readings:
    time_s = group_time_s(group)
    readings = [
        FieldReading(
            time_s, one.field_nt if one.valid else math.nan, one.variance_nt2, offset, name
        )
        for name, offset, one in group
    ]
    return Readings(time_s, readings)
