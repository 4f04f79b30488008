"""The floors of a building, whose fields have little in common and must not share a map."""

import numpy as np
from scipy import ndimage

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.geo.frames import MapFrame
from qmag_nav.mapping.survey.readings import Survey

ALL = "all"

_STOREY_M = (2.0, 15.0)
_LARGEST_CELL_M = 25.0
_BIN_M = 0.1
_BLUR_M = 0.2
_HALF_THICKNESS = 0.3  # of the distance to the next floor; beyond it are the stairs
_DEEPEST_VALLEY = 0.3  # of the lower of two peaks
_LEAST_SHARE, _LEAST_READINGS = 0.02, 10
_LEAST_SHARE_ON_FLOORS = 0.7
_LEAST_OVERLAP = 0.2
_MOST_BINS = 20_000


def choose_floor(survey: Survey, cell_m: float, wanted: str = "") -> tuple[Survey, str]:
    """The readings of one floor, and words for it. A survey of several needs `wanted`.

    Floors go by their labels, or else by number from the lowest, which is 1.
    """
    if wanted.casefold() == ALL:
        return survey, ""
    floors = _labelled(survey) or _by_height(survey, cell_m, is_asked=bool(wanted))
    if not floors:
        if wanted and wanted not in (survey.floor[:1] if survey.floor is not None else ["1"]):
            raise InputError(f"{survey.name} shows only one floor; leave out --floor.")
        return survey, ""
    words = {name: _words(survey, name, rows) for name, rows in floors.items()}
    if wanted not in floors:
        raise InputError(
            f"{survey.name} covers {len(floors)} floors: {'; '.join(words.values())[:600]}. One "
            f"map of them would fit none; make a map of each, with --floor {next(iter(floors))} "
            f"and so on. If they are heights over open ground, give --floor {ALL}."
        )
    return survey.take(floors[wanted]), f"{words[wanted]}, of {len(floors)} floors"


def _words(survey: Survey, name: str, rows: Array) -> str:
    heights_m = np.empty(0) if survey.altitude_m is None else survey.altitude_m[rows]
    heights_m = heights_m[np.isfinite(heights_m)]
    height = f" at {np.median(heights_m):.1f} m" if len(heights_m) else ""
    return f"{name}{height} ({rows.sum():,} readings)"


def _labelled(survey: Survey) -> dict[str, Array]:
    if survey.floor is None:
        return {}
    names = [name for name in np.unique(survey.floor).tolist() if name]
    return {name: survey.floor == name for name in names} if 1 < len(names) <= 200 else {}


def _by_height(survey: Survey, cell_m: float, *, is_asked: bool) -> dict[str, Array]:
    if survey.altitude_m is None or (cell_m > _LARGEST_CELL_M and not is_asked):
        return {}
    heights_m = np.where(np.isfinite(survey.latitude + survey.longitude), survey.altitude_m, np.nan)
    levels_m = _levels_m(heights_m[np.isfinite(heights_m)])
    if len(levels_m) < 2 or np.diff(levels_m).min() > _STOREY_M[1]:
        return {}
    reach_m = _HALF_THICKNESS * min(np.diff(levels_m).min(), 4.0)
    floors = [np.abs(heights_m - level_m) <= reach_m for level_m in levels_m]
    if np.sum(floors) < _LEAST_SHARE_ON_FLOORS * np.isfinite(heights_m).sum():
        return {}
    if not (is_asked or _lie_over_each_other(survey, floors, max(2 * cell_m, 2.0))):
        return {}  # terraces, which one draped map follows
    return {str(number): rows for number, rows in enumerate(floors, 1)}


def _levels_m(heights_m: Array) -> list[float]:
    """The heights where many readings lie, with few between them."""
    if not len(heights_m):
        return []
    low_m, high_m = np.quantile(heights_m, [0.005, 0.995]) + (-1, 1)
    if (high_m - low_m) / _BIN_M > _MOST_BINS:
        return []
    counts, edges_m = np.histogram(heights_m, np.arange(low_m, high_m, _BIN_M))
    density = ndimage.gaussian_filter1d(counts.astype(float), _BLUR_M / _BIN_M)
    near = ndimage.convolve1d(counts, np.ones(round(1.2 / _BIN_M) + 1), mode="constant")
    is_full = near >= max(_LEAST_SHARE * len(heights_m), _LEAST_READINGS)
    is_peak = is_full & (density == ndimage.maximum_filter1d(density, round(1 / _BIN_M) + 1))
    peaks: list[int] = []
    for peak in np.flatnonzero(is_peak).tolist():
        if not peaks or _are_apart(density, peaks[-1], peak):
            peaks.append(peak)
        elif density[peak] > density[peaks[-1]]:
            peaks[-1] = peak
    return [float(edges_m[peak]) + _BIN_M / 2 for peak in peaks]


def _are_apart(density: Array, low: int, high: int) -> bool:
    if (high - low + 1) * _BIN_M < _STOREY_M[0]:
        return False
    third = (high - low) // 3
    valley = density[low + third : high - third + 1].max()
    return bool(valley < _DEEPEST_VALLEY * min(density[low], density[high]))


def _lie_over_each_other(survey: Survey, floors: list[Array], side_m: float) -> bool:
    first = int(floors[0].argmax())
    frame = MapFrame(np.clip(survey.latitude[first], -90, 90), survey.longitude[first] % 360)
    x_m, y_m = frame.to_map(survey.latitude, survey.longitude)
    square = np.floor(x_m / side_m) + 1j * np.floor(y_m / side_m)
    squares = [np.unique(square[rows]) for rows in floors]
    around = np.add.outer([-1, 0, 1], [-1j, 0, 1j]).ravel()
    return any(
        max(np.isin(a, b[:, None] + around).mean() for a, b in ((one, other), (other, one)))
        > _LEAST_OVERLAP
        for index, one in enumerate(squares)
        for other in squares[:index]
    )
