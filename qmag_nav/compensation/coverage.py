"""Which terms the manoeuvres leave unobservable, from the directions alone.

The log is compared with a reference: every heading, with rolling and pitching of ±8°. A mix of
terms that the reference excites far more than the log did has not been seen.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.transform import Rotation

from qmag_nav.arrays import Array
from qmag_nav.compensation.terms import TOLLES_LAWSON, terms

_TILT_RAD = np.radians(8.0)
_UNSEEN_RATIO = 15.0  # of amplitudes
_NAMED_SHARE = 0.25
_LEAST_CONE = 0.05
_WIDEST_HEADING_GAP_RAD = np.radians(100.0)


@dataclass(frozen=True, eq=False)
class Coverage:
    """`unseen` counts independent mixes of terms, which are mostly made of `terms`.

    `missing` names the motion that would show them.
    """

    unseen: int
    terms: tuple[str, ...]
    missing: str


def coverage(direction: Array, rate_per_s: Array) -> Coverage:
    level = _to_level(direction)
    x, y, up = level.apply(direction).T
    turn_rate = max(float(np.sqrt(np.mean(np.sum(rate_per_s**2, axis=1)))), 0.02)
    motion = _reference(float(np.clip(np.median(up), -0.999, 0.999)), turn_rate)
    reference = _covariance(*(level.inv().apply(part) for part in motion))
    scale = np.sqrt(np.diag(reference))
    seen = _covariance(direction, rate_per_s) / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    ratios, mixes = eigh(reference / np.outer(scale, scale), seen)
    if not (is_unseen := ratios > _UNSEEN_RATIO**2).any():
        return Coverage(0, (), "")

    shares = np.sum(np.linalg.qr(mixes[:, is_unseen])[0] ** 2, axis=1)
    named = tuple(
        TOLLES_LAWSON[i] for i in np.flatnonzero(shares >= min(_NAMED_SHARE, max(shares)))
    )
    headings = np.sort(np.arctan2(y, x))
    missing = "rolling and pitching on four headings"
    if np.diff(headings, append=headings[0] + 2 * np.pi).max() > _WIDEST_HEADING_GAP_RAD:
        missing = f"turns through a full circle, with {missing}"
    return Coverage(int(is_unseen.sum()), named, missing)


def _covariance(direction: Array, rate_per_s: Array) -> Array:
    rows = terms(direction, rate_per_s, np.empty((len(direction), 0)))
    return np.cov(rows[:, : len(TOLLES_LAWSON)], rowvar=False)


def _to_level(direction: Array) -> Rotation:
    """Turning sweeps the field round the vertical. Without such a cone, z is taken for it."""
    variances, axes = np.linalg.eigh(np.cov(direction, rowvar=False))
    is_cone = variances[1] > max(_LEAST_CONE**2, 4 * variances[0])
    if not is_cone or abs(axes[2, 0]) > 0.95:
        return Rotation.identity()
    # The shortest turn to z, by hand: before SciPy 1.12, `align_vectors` warns of a single pair.
    x, y, z = axes[:, 0] * np.copysign(1, axes[2, 0])
    return Rotation.from_quat([y, -x, 0, 1 + z])


def _reference(up: float, turn_rate: float) -> tuple[Array, Array]:
    """The field's direction in the vehicle, and its rate, over a lattice of attitudes and spins."""
    steps = np.sqrt([2.0, 3.0, 5.0, 7.0, 11.0, 13.0])
    heading, *waves = (2 * np.pi * (np.arange(500)[:, None] * steps % 1)).T
    roll, pitch, *spin = np.sin(waves)
    flat = np.sqrt(1 - up**2)
    field = np.column_stack([flat * np.cos(heading), flat * np.sin(heading), np.full(500, up)])
    tilt = Rotation.from_euler("xy", _TILT_RAD * np.column_stack([roll, pitch]))
    direction = tilt.inv().apply(field)
    return direction, np.cross(direction, turn_rate * np.column_stack(spin))
