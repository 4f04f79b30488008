"""A head's results and estimates to and from their messages, of rclpy or of `rosbags`."""

import math
from typing import Any

import numpy as np

from qmag_nav.pipeline.messages import NT_PER_TESLA, stamp_s
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.head.batches import HeadBatch, HeadEstimate, RawReading

HEAD_ESTIMATE = "qmag_nav/msg/HeadEstimate"
HEAD_RESULT = "qmag_nav/msg/HeadResult"


def result_fields(result: BatchResult) -> dict[str, Any]:
    """The arrays of a `HeadResult`."""
    batch = result.batch
    assert isinstance(batch, HeadBatch)
    return {
        "axis": batch.axis.astype(np.uint8),
        "transition": batch.transition.astype(np.int8),
        "drive": batch.drive_hz,
        "tau": batch.tau_s,
        "phase": batch.phase_rad,
        "repetitions": batch.repetitions.astype(np.uint32),
        "counts": result.counts.astype(np.uint64),
    }


def head_result_of(message: Any) -> BatchResult:
    """For `HeadEstimator.absorb`. Call `finish_window` where the messages' `window` changes."""
    names = ("tau", "phase", "repetitions", "axis", "transition", "drive")
    tau, phase, repetitions, axis, transition, drive = (
        np.array(getattr(message, n)) for n in names
    )
    batch = HeadBatch(tau, phase, repetitions, axis, transition, drive, np.zeros(len(drive)))
    times_s = stamp_s(message.start), stamp_s(message.header.stamp)
    return BatchResult(batch, np.array(message.counts), *times_s)


def estimate_fields(estimate: HeadEstimate) -> dict[str, Any]:
    """A `HeadEstimate` but for its header and window. The two vectors are lists."""
    total, raw = estimate.total, estimate.raw or RawReading(np.zeros(3), 0.0, 0.0)
    return {
        "status": total.status,
        "valid": bool(total.valid),
        "field": (estimate.vector_nt / NT_PER_TESLA).tolist(),
        "field_covariance": estimate.covariance_nt2.ravel() / NT_PER_TESLA**2,
        "total": float(total.field_nt / NT_PER_TESLA),
        "total_variance": float(total.variance_nt2 / NT_PER_TESLA**2),
        "calibration_variance": float(estimate.calibration_sigma_nt / NT_PER_TESLA) ** 2,
        "temperature": float(estimate.temperature_c),
        "temperature_variance": float(estimate.temperature_variance_k2),
        "locked": estimate.raw is not None,
        "raw_field": (raw.vector_nt / NT_PER_TESLA).tolist(),
        "raw_variance": float(raw.variance_nt2 / NT_PER_TESLA**2),
        "raw_temperature": float(raw.temperature_c),
    }


def raw_reading_of(message: Any) -> RawReading | None:
    """What a calibration takes from a `HeadEstimate`, or None if it holds nothing usable."""
    field = message.raw_field
    vector_nt = np.array([field.x, field.y, field.z]) * NT_PER_TESLA
    variance_nt2 = message.raw_variance * NT_PER_TESLA**2
    is_sound = math.isfinite(vector_nt.sum() + message.raw_temperature + variance_nt2)
    if not (message.locked and is_sound and variance_nt2 > 0):
        return None
    return RawReading(vector_nt, message.raw_temperature, variance_nt2)
