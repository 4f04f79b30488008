"""Gives each velocity the attitude of its own time, whichever of the two comes first."""

import math
from collections import Counter, deque
from typing import Any

from qmag_nav.geo.rotations import Quaternion
from qmag_nav.pipeline._frame_tree import FrameTree
from qmag_nav.pipeline.events import Link

_LONGEST_GAP_S = 5.0  # in which a turn could be missed
_KEPT_S, _JUMP_S = 20.0, 0.5
_MOST_WAITING = 2000

Pair = tuple[Any, Quaternion]


class Attitudes:
    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._tree = counts, FrameTree(_LONGEST_GAP_S)
        self._waiting: deque[tuple[float, Any]] = deque(maxlen=_MOST_WAITING)
        self._latest_s = -math.inf

    def is_stale(self, time_s: float) -> bool:
        return time_s > self._latest_s + _LONGEST_GAP_S

    def add_attitude(self, time_s: float, turn: Quaternion) -> list[Pair]:
        """The velocities that have waited for it."""
        if time_s < self._latest_s - _JUMP_S:
            self._tree.reset()
            self._waiting.clear()
            self._latest_s = time_s
        self._latest_s = max(self._latest_s, time_s)
        self._tree.add(Link(time_s, "world", "body", (0.0, 0.0, 0.0), turn), time_s - _KEPT_S)
        waiting = [self._waiting.popleft() for _ in range(len(self._waiting))]
        return [pair for one in waiting for pair in self.add_velocity(*one)]

    def add_velocity(self, time_s: float, message: Any) -> list[Pair]:
        if link := self._tree.link("body", time_s):
            return [(message, link.turn)]
        is_early = time_s > self._latest_s
        if not is_early or len(self._waiting) == _MOST_WAITING:  # this one is lost, or the oldest
            self._counts["velocities with no attitude at their time"] += 1
        if is_early:
            self._waiting.append((time_s, message))
        return []
