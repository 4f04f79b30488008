"""The field against distance travelled, in which speed, stops and the sensor's rate are gone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.compensation.spikes import find_spikes
from qmag_nav.errors import InputError
from qmag_nav.mapping.slam.drive import Drive, travelled_m

STEPS_A_SCALE = 8
LONGEST_M = 100_000.0
_SEAM = 2 * STEPS_A_SCALE  # steps; no piece or smoothing reaches across
_SCALES_M = (0.7, 8.0)
_SMOOTHING_SCALES = 0.3
_USUAL_IRON_NT = 50_000.0


@dataclass(frozen=True, eq=False)
class Trace:
    """Even steps along the sensor's path, drive after drive, each in its own odometry's frame.

    `scale_m` is the distance over which the field's slope forgets itself. `up_nt` is the vertical
    part, or the size where there is no vector. `level_nt` is the horizontal part less the robot's
    own, which is known to `iron_sigma_nt`. `tangent` is the direction of travel, of length 1.
    `turned_rad` sums the turns of either sign. `drive` numbers each step's drive, and steps that
    are `is_seam` only keep two drives apart. `readings_at` has each reading's step, as a fraction,
    for each drive, and `breaks_at` those of the odometry's breaks.
    """

    scale_m: float
    time_s: Array
    place_m: Array
    tangent: Array
    yaw_rad: Array
    turned_rad: Array
    up_nt: Array
    iron_sigma_nt: Array
    is_read: Array
    drive: Array
    is_seam: Array
    readings_at: list[Array]
    breaks_at: Array
    level_nt: Array | None = None

    @property
    def step_m(self) -> float:
        return self.scale_m / STEPS_A_SCALE

    def __len__(self) -> int:
        return len(self.time_s)


class Walked(NamedTuple):
    """A drive with the sensor's places, its travel so far, and which readings are `good`."""

    drive: Drive
    place_m: Array
    along_m: Array
    up_nt: Array
    good: Array


def smoothed(values: Array) -> Array:
    return ndimage.gaussian_filter1d(values, _SMOOTHING_SCALES * STEPS_A_SCALE, mode="nearest")


def slope(values: Array) -> Array:
    """The smoothed change for each step."""
    return ndimage.gaussian_filter1d(
        values, _SMOOTHING_SCALES * STEPS_A_SCALE, order=1, mode="nearest"
    )


def walked(drive: Drive) -> Walked | None:
    """None if the drive has too little travel or too few readings to repeat anything."""
    place_m, vector_nt = drive.sensor_m(), drive.levelled_nt()
    along_m = travelled_m(place_m)
    if along_m[-1] > LONGEST_M:
        raise InputError(
            f"{drive.name} covers {along_m[-1] / 1000:,.0f} km, and loops are sought in up to "
            f"{LONGEST_M / 1000:g} km; split it, or check the odometry's unit."
        )
    up_nt = drive.field_nt if vector_nt is None else vector_nt[:, 2]
    good = np.flatnonzero(np.isfinite(up_nt + drive.field_nt))
    good = good[~find_spikes(drive.field_nt[good], 5, 5.0, 20.0)]
    if len(good) < 20 or np.ptp(along_m[good]) < 4 * _SCALES_M[0]:
        return None
    return Walked(drive, place_m, along_m, up_nt, good)


def trace_of(*walks: Walked) -> Trace:
    """All of the drives have a vector, or none has."""
    scales_m = [_field_scale_m(one.along_m[one.good], one.up_nt[one.good]) for one in walks]
    scale_m = float(np.average(scales_m, weights=[one.along_m[-1] for one in walks]))
    parts, readings_at, breaks_at, first = [], [], [], 0
    for number, walk in enumerate(walks):
        part = _steps_of(walk, scale_m)
        count = len(part["time_s"])
        seams = _SEAM * (number > 0), (_SEAM + -count % _SEAM) * (number < len(walks) - 1)
        part = {name: np.pad(values, seams, "edge") for name, values in part.items()}
        part["is_seam"] = np.pad(np.zeros(count, bool), seams, constant_values=True)
        part["is_read"] &= ~part["is_seam"]
        parts.append(part | {"drive": np.full(count + sum(seams), number)})
        readings_at.append(first + seams[0] + walk.along_m * STEPS_A_SCALE / scale_m)
        breaks_at.append(np.interp(walk.drive.breaks_s, walk.drive.time_s, readings_at[-1]))
        first += count + sum(seams)
    whole = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Trace(scale_m, **whole, readings_at=readings_at, breaks_at=np.concatenate(breaks_at))


def _steps_of(walk: Walked, scale_m: float) -> dict[str, Array]:
    drive, place_m, along_m, up_nt, good = walk
    yaw_rad, vector_nt, read_m = np.unwrap(drive.yaw_rad), drive.levelled_nt(), along_m[good]
    steps_m = np.arange(0, along_m[-1], scale_m / STEPS_A_SCALE)
    time_s, path_m, heading_rad = (
        _resampled(along_m, values, steps_m)
        for values in (drive.time_s - drive.time_s[0], place_m, yaw_rad)
    )
    after = np.searchsorted(read_m, steps_m).clip(1, len(good) - 1)
    unread_m = np.maximum(np.abs(read_m[after] - steps_m), np.abs(read_m[after - 1] - steps_m))
    columns = {
        "time_s": time_s,
        "place_m": path_m,
        "tangent": np.exp(1j * np.angle(slope(path_m))),
        "yaw_rad": heading_rad,
        "turned_rad": np.cumsum(np.abs(slope(heading_rad))),
        "up_nt": _resampled(read_m, up_nt[good], steps_m),
        "iron_sigma_nt": np.zeros(len(steps_m)),
        "is_read": unread_m < 1.5 * scale_m,
    }
    if vector_nt is not None:
        body_nt = vector_nt[good, 0] + 1j * vector_nt[good, 1]
        iron_nt, columns["iron_sigma_nt"][:] = _hard_iron(read_m, yaw_rad[good], body_nt)
        level_nt = (body_nt - iron_nt) * np.exp(1j * yaw_rad[good])
        columns["level_nt"] = _resampled(read_m, level_nt, steps_m)
    return columns


def _resampled(along_m: Array, values: Array, steps_m: Array) -> Array:
    """Averaged where readings crowd, and interpolated where they are sparse."""
    _, first, counts = np.unique(np.rint(along_m / steps_m[1]), True, return_counts=True)
    where_m, means = (np.add.reduceat(column, first) / counts for column in (along_m, values))
    return np.interp(steps_m, where_m, means)


def _field_scale_m(along_m: Array, field_nt: Array) -> float:
    """By the slope's sign, so that one steel door does not speak for the building."""
    step_m = 0.1
    even_nt = _resampled(along_m, field_nt, np.arange(0, along_m[-1], step_m))
    rising = np.sign(ndimage.gaussian_filter1d(even_nt, 3, order=1, mode="nearest"))
    lags = range(round(_SCALES_M[0] / step_m), min(round(_SCALES_M[1] / step_m), len(rising) // 4))
    forgotten = (lag for lag in lags if np.mean(rising[lag:] * rising[:-lag]) < 0.25)
    return step_m * next(forgotten, max(lags.start, lags.stop))


def _hard_iron(along_m: Array, yaw_rad: Array, body_nt: Array) -> tuple[complex, float]:
    """The level offset that turns with the robot, and its 1σ: what makes the field least rough."""
    progress = along_m + 0.5 * travelled_m(yaw_rad.astype(complex))
    kept = np.unique(np.floor(progress / 0.5), return_index=True)[1]
    heading = np.exp(1j * yaw_rad[kept])
    weight = 1 / (np.diff(along_m[kept]) + 0.2)
    turn, change_nt = weight * np.diff(heading), weight * np.diff(heading * body_nt[kept])
    iron_nt, sigma_nt = 0j, _USUAL_IRON_NT
    for _ in range(5):
        left_nt2 = np.abs(change_nt - iron_nt * turn) ** 2
        trust = 1 / (left_nt2 + 2 * np.median(left_nt2) + 1e-6)
        information = np.sum(trust * np.abs(turn) ** 2) + _USUAL_IRON_NT**-2
        iron_nt = complex(np.sum(trust * turn.conj() * change_nt) / information)
        sigma_nt = float(information**-0.5)
    # A small offset is more likely the building's doing. Laps repeat its error, hence the floor.
    sigma_nt = max(sigma_nt, 0.3 * float(np.median(np.abs(change_nt))))
    return iron_nt * abs(iron_nt) ** 2 / (abs(iron_nt) ** 2 + 4 * sigma_nt**2 + 1e-6), sigma_nt
