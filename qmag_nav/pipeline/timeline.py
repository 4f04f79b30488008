"""Tells a clock that jumped from a message that is merely late, by the stamps alone.

Stamps serve with and without `/clock`, and they cannot arrive out of step with their messages.
"""

from collections import Counter, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

REWIND = object()  # stands in the output where the clock jumped back
COMPANION_BEHIND_S = 10.0

_BEHIND_S = 0.5
_AHEAD_S = 2.0
_PATIENCE_S = 3.0  # wall time after which one stream's jump is believed without the others'
_MOST_HELD = 5000
_MOST_STREAMS = 256


@dataclass
class _Stream:
    latest_s: float | None = None
    interval_s: float = 0.0
    held: deque[tuple[int, float, Any]] = field(default_factory=lambda: deque(maxlen=_MOST_HELD))
    held_since_s: float = 0.0
    in_step: int = 0  # messages that carried on as usual since the last one was held


class Timeline:
    """Holds a message whose stamp is far from its stream's until it is clear what happened.

    If the streams carry on as before, it was a stray and is counted in `counts`. If all live
    streams follow it, the clock jumped and nothing is lost.
    """

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self._streams: dict[Hashable, _Stream] = {}
        self._latest_s: float | None = None
        self._advanced_at_s = 0.0
        self._arrivals = 0
        self._companions: deque[tuple[float, float, Any]] = deque(maxlen=_MOST_HELD)

    def offer(self, name: Hashable, stamp_s: float, item: Any, now_s: float) -> list[Any]:
        """The items to use now, in order, with `REWIND` before those that follow a jump back.

        `name` is the series whose stamps should rise, and `now_s` is a steady clock.
        """
        if name not in self._streams and len(self._streams) >= _MOST_STREAMS:
            del self._streams[next(iter(self._streams))]
        stream = self._streams.setdefault(name, _Stream())
        if self._is_in_step(stream, stamp_s, now_s):
            self._advance(stream, stamp_s, now_s)
            return [item, *self._due_companions(now_s)]
        if not stream.held:
            stream.held_since_s = now_s
        elif abs(stamp_s - stream.held[-1][1]) > 3600 and len(stream.held) == 1:
            self._drop_held(stream)
        self._arrivals += 1
        stream.held.append((self._arrivals, stamp_s, item))
        stream.in_step = 0
        if len(stream.held) >= 2 and (
            now_s - stream.held_since_s > _PATIENCE_S or self._all_jumped(stream, stamp_s)
        ):
            return self._follow(stream, stamp_s, now_s) + self._due_companions(now_s)
        return []

    def accompany(self, stamp_s: float, item: Any, now_s: float) -> list[Any]:
        """Like `offer`, for a satellite fix: its stamp may be forged, so it never moves the clock.

        It waits a little for the other streams to come near it, and is dropped if they do not.
        """
        self._companions.append((stamp_s, now_s, item))
        return self._due_companions(now_s)

    def _due_companions(self, now_s: float) -> list[Any]:
        due = []
        for _ in range(len(self._companions)):
            stamp_s, came_s, item = companion = self._companions.popleft()
            latest_s = self._latest_s
            if latest_s is not None and -COMPANION_BEHIND_S <= stamp_s - latest_s <= _AHEAD_S:
                due.append(item)
            elif now_s - came_s > _PATIENCE_S:
                self._counts["satellite fixes stamped far from the rest"] += 1
            else:
                self._companions.append(companion)
        return due

    def _is_in_step(self, stream: _Stream, stamp_s: float, now_s: float) -> bool:
        if self._latest_s is None:
            return True
        if stream.latest_s is not None and stamp_s < stream.latest_s - _BEHIND_S:
            return False
        ahead_s = max(_AHEAD_S, 3 * stream.interval_s) + (now_s - self._advanced_at_s)
        return stamp_s <= self._latest_s + ahead_s

    def _advance(self, stream: _Stream, stamp_s: float, now_s: float) -> None:
        if stream.latest_s is None or stamp_s > stream.latest_s:
            if stream.latest_s is not None:  # one long gap must not widen the limits for long
                gap_s = stamp_s - stream.latest_s
                stream.interval_s = min(gap_s, 4 * stream.interval_s or gap_s)
            stream.latest_s = stamp_s
        if self._latest_s is None or stamp_s > self._latest_s:
            self._latest_s, self._advanced_at_s = stamp_s, now_s
        stream.in_step += 1
        if stream.held and stream.in_step >= 2:  # one may be an old message after the jump
            self._drop_held(stream)

    def _drop_held(self, stream: _Stream) -> None:
        self._counts["messages stamped far from the rest"] += len(stream.held)
        stream.held.clear()

    def _is_behind(self, stream: _Stream, stamp_s: float) -> bool:
        return stream.latest_s is not None and stamp_s < stream.latest_s

    def _all_jumped(self, leader: _Stream, stamp_s: float) -> bool:
        is_back = self._is_behind(leader, stamp_s)
        if not is_back and stamp_s <= leader.held[-2][1]:
            return False
        return all(
            stream.held and self._is_behind(stream, stream.held[-1][1]) == is_back
            for stream in self._streams.values()
            if self._is_live(stream)
        )

    def _is_live(self, stream: _Stream) -> bool:
        if stream.latest_s is None or self._latest_s is None:
            return False
        return stream.latest_s >= self._latest_s - max(1.0, 3 * stream.interval_s)

    def _follow(self, leader: _Stream, stamp_s: float, now_s: float) -> list[Any]:
        """Believe the jump, and let through what was held on this side of it."""
        assert self._latest_s is not None
        old_s, is_back = self._latest_s, self._is_behind(leader, stamp_s)
        first_s = min(stamp for _, stamp, _ in leader.held)
        reach_s = max(abs(old_s - first_s), stamp_s - first_s)
        released = []
        self._latest_s = None
        for stream in self._streams.values():
            held, stream.held = stream.held, deque(maxlen=_MOST_HELD)
            if is_back:
                stream.latest_s = None
            for arrival, time_s, item in held:
                if abs(time_s - first_s) <= reach_s and (time_s < old_s) == is_back:
                    self._advance(stream, time_s, now_s)
                    released.append((arrival, item))
                else:
                    self._counts["messages stamped far from the rest"] += 1
        items = [item for _, item in sorted(released, key=lambda pair: pair[0])]
        return [REWIND, *items] if is_back else items
