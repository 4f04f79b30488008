"""The places that a vehicle passes as it carries out a MAVLink mission."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn

# MAV_FRAME and MAV_CMD
ABOVE_SEA, ABOVE_HOME = 0, 3
WAYPOINT, LAND = 16, 21
_LOITER_FOR_EVER, _RETURN, _JUMP, _TAG, _JUMP_TO_TAG = 17, 20, 177, 600, 601
_TAKEOFFS, _DESCENTS = (22, 84), (_RETURN, LAND, 85)
_MOVES = (WAYPOINT, _LOITER_FOR_EVER, 18, 19, 31, 82, 94, *_TAKEOFFS, *_DESCENTS)
_UNKNOWN_PATHS = (23, 24, 25, 34, 35, 36)  # local, following another vehicle, or on a curve
_MOST_ITEMS = 200_000


class Item(NamedTuple):
    """Jumps know it by its `number`. The last three `params` are latitude, longitude and height."""

    number: int
    frame: int
    command: int
    params: Array


def flown(home: Array, items: list[Item], path: Path) -> Array:
    """Rows of longitude, latitude and altitude. Only a takeoff or a return puts `home` there."""
    home = home if _is_place(home) else np.full(3, np.nan)
    datums_m = {ABOVE_SEA: 0, 5: 0, ABOVE_HOME: home[2], 6: home[2], 10: np.nan, 11: np.nan}
    places: list[tuple[float, float, float]] = []
    for _, frame, command, params in _moves(items, path):
        if command in _UNKNOWN_PATHS or (_is_place(params[4:]) and frame not in datums_m):
            raise InputError(
                f"{path} has command {command} in frame {frame}, whose path is not known; replace "
                "it with waypoints in latitude and longitude."
            )
        altitude_m = params[6] + datums_m.get(frame, np.nan)
        if command in _DESCENTS and places:  # it comes down only once it is there
            altitude_m = places[-1][2]
        goals = [home] * (command == _RETURN or (command in _TAKEOFFS and not places))
        goals += [params[4:]] * (command != _RETURN)
        places += [(goal[1], goal[0], altitude_m) for goal in goals if _is_place(goal)]
    if np.isnan(rows := np.reshape(places, (-1, 3))).any():
        message = f"{path} has heights above the terrain, or above no home, so they are not used"
        warn(f"{message}; give the altitude with --altitude-m.")
    return rows


def _is_place(place: Array) -> bool:
    """Zeros and NaN stand for wherever the vehicle is."""
    return bool(np.isfinite(place[:2]).all() and place[:2].any())


def _moves(items: list[Item], path: Path) -> Iterator[Item]:
    """In the order in which they are carried out. A loop with no end is closed once."""
    targets = {(_JUMP, float(one.number)): n for n, one in enumerate(items)}
    targets |= {
        (_JUMP_TO_TAG, one.params[0]): n for n, one in enumerate(items) if one.command == _TAG
    }
    jumps: Counter[int] = Counter()
    at, is_closing = 0, False
    for _ in range(_MOST_ITEMS):
        if at == len(items):
            return
        item, at = items[at], at + 1
        if item.command in (_JUMP, _JUMP_TO_TAG):
            target, repeats = targets.get((item.command, item.params[0])), item.params[1]
            if target is None:
                raise InputError(f"{path} jumps to {item.params[0]:g}, which it lacks; correct it.")
            if repeats < 0 or jumps[at] < repeats:
                jumps[at] += 1
                at, is_closing = target, is_closing or (repeats < 0 and target < at)
        elif item.command in (*_MOVES, *_UNKNOWN_PATHS):
            yield item
            if is_closing or item.command in (_RETURN, _LOITER_FOR_EVER):
                return
    raise InputError(
        f"{path} runs through over {_MOST_ITEMS:,} items; repeat its loops less often."
    )
