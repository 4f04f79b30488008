"""What a tracker keeps over a restart, as plain JSON types."""

import dataclasses
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.localization.inputs import OdometrySample
from qmag_nav.localization.mixture import GaussianSum, Layout
from qmag_nav.localization.models import Leg
from qmag_nav.localization.tracking import constants, scales
from qmag_nav.localization.tracking.blocks.bias import OUTLIER
from qmag_nav.localization.tracking.blocks.fix_error import FIX_MODE, STRAYING
from qmag_nav.localization.tracking.blocks.learning import LearntTerms
from qmag_nav.localization.tracking.blocks.map_error import SIZES, matched_covariance
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.odometry import OdometryPath
from qmag_nav.localization.tracking.run import Run

_VERSION = 3
_MOST_SAVED = 200
_SPEED_MARGIN = 2.0
_QUEUED_S = 1.0  # a restarted node may first hear odometry from just before its end


class Saved(NamedTuple):
    """The Gaussians stand at the odometry's sample."""

    sample: OdometrySample
    gaussians: GaussianSum
    is_proven: bool
    unchecked: float
    cruise_mps: float
    delay_s: float

    def is_continued_by(self, sample: OdometrySample, cell_m: float) -> bool:
        """Whether this sample is in the same odom frame. One that was reset is near its origin."""
        before = self.sample
        elapsed_s = sample.time_s - before.time_s
        gone_m = math.hypot(sample.x_m - before.x_m, sample.y_m - before.y_m)
        from_origin_m = math.hypot(sample.x_m, sample.y_m)
        is_turned_home = from_origin_m < cell_m and abs(sample.yaw_rad) < abs(
            sample.yaw_rad - before.yaw_rad
        )
        return (
            elapsed_s > -_QUEUED_S
            and gone_m <= _SPEED_MARGIN * self.cruise_mps * abs(elapsed_s) + cell_m
            and gone_m <= from_origin_m
            and not is_turned_home
        )


def state_of(run: Run, odometry: OdometryPath, field_map: FieldMap) -> dict[str, Any] | None:
    belief, pose, gaussians = run.belief, odometry.newest, run.belief.in_brief()
    if not (pose and odometry.last and len(gaussians) and run.reckon(pose)):
        return None
    gaussians = gaussians.take(np.argsort(-gaussians.log_weight)[:_MOST_SAVED])
    belief.model.predict(gaussians, Leg(belief.waypoint, pose.waypoint))
    # A restart has learnt terms from its calibration.
    learnt = [belief.model.terms] * isinstance(belief.model.terms, LearntTerms)
    gaussians = belief.model.of_first_lane(gaussians, *learnt)
    layout = gaussians.layout
    gone = abs(pose.waypoint.path_m - belief.waypoint.path_m) / belief.model.terrain.resolution_m
    *sample, _ = dataclasses.astuple(odometry.last)  # how it was reached is not saved
    return {
        "version": _VERSION,
        "map": _fingerprint(field_map),
        "odometry": [float(value) if math.isfinite(value) else None for value in sample],
        # Lists, since the order counts and a JSON object may be sorted.
        "layout": [[*layout.blocks.items()], layout.labels, [*layout.parameters.items()]],
        "hypotheses": gaussians.table.tolist(),
        "is_proven": belief.is_proven,
        "unchecked": belief.unchecked + gone,
        "cruise_mps": odometry.cruise_mps,
        "delay_s": run.delay.delay_s,
    }


def read_state(state: dict[str, Any], field_map: FieldMap) -> Saved | str:
    """The state, or why it cannot be used."""
    try:
        if state["version"] not in (2, _VERSION):
            return "of another version"
        if state["map"] != _fingerprint(field_map):
            return "of another map"
        table = np.array(state["hypotheses"], dtype=float).reshape(len(state["hypotheses"]), -1)
        if state["version"] == 2:
            gaussians = _from_version_2(table)
        else:
            blocks, labels, parameters = state["layout"]
            gaussians = GaussianSum(Layout(dict(blocks), labels, dict(parameters)), table)
        labels = gaussians.layout.labels
        numbers = [float(state[name]) for name in ("unchecked", "cruise_mps", "delay_s")]
        sample = OdometrySample(*np.array(state["odometry"], dtype=float).tolist())
        if (
            math.isfinite(table.sum() + sum(numbers) + sample.time_s + sample.x_m + sample.y_m)
            and np.isin(gaussians["grade"], range(len(constants.GRADES))).all()
            and np.isin(gaussians["mode"], range(OUTLIER + 1)).all()
            and (FIX_MODE not in labels or np.isin(gaussians[FIX_MODE], range(STRAYING + 1)).all())
            and np.linalg.eigvalsh(matched_covariance(gaussians)).min() > 0
        ):
            return Saved(sample, gaussians, state["is_proven"] is True, *numbers)
    except (IndexError, KeyError, TypeError, ValueError):
        pass
    return "that are damaged"


def _from_version_2(table: Array) -> GaussianSum:
    """It had 15 states, or 26 for a vector, in another order, with the matched position first."""
    size = math.isqrt(table.shape[1] - 8 - len(SIZES))
    up, states = "up " * (size > 15), np.eye(size)
    blocks = {
        "position": states[:2] - states[6:8],
        "velocity error": states[[2, 3, 8, 9]],
        "odom frame": states[4:6],
        "registration error": states[6:8],
        "detail": states[13:14],
        f"{up}bias": states[[10, 14]],
        f"{up}map error": states[11:13],
        TERMS: states[15:20],
    }
    for name, first in (("east", 20), ("north", 23)) if up else ():
        blocks |= {
            f"{name} bias": states[[first]],
            f"{name} map error": states[[first + 1, first + 2]],
        }
    layout = Layout(
        {name: len(rows) for name, rows in blocks.items()},
        ("grade", "mode", "is_anchored", "is_fresh"),
        {"age": 1, "log_length": 1, "log_size": 1, "sizes": len(SIZES)},
    )
    head, mean, covariance, sizes = np.split(table, np.cumsum([8, size, size * size]), axis=1)
    change = np.vstack(list(blocks.values()))
    covariance = change @ covariance.reshape(-1, size, size) @ change.T
    return GaussianSum(
        layout, np.hstack([head, sizes, mean @ change.T, covariance.reshape(len(table), -1)])
    )


def _fingerprint(field_map: FieldMap) -> str:
    grid, values = field_map.grid, scales.thinned(field_map.anomaly_nt.ravel(), 10_000)
    return f"{grid.shape} {grid.centre[0]:.7f} {grid.centre[1]:.7f} {zlib.crc32(values.tobytes())}"
