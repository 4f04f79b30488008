"""Finds a topic whose stamps are on another clock than the others'.

A message that comes just after another must not be stamped long before it. That holds at any
speed of a simulated clock, and whatever the receiver's own clock says.
"""

import statistics
from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

_GRAVE_S = 1.0  # more than a sensor takes to publish
_NOTABLE_S = 0.3
_LAX_S = 60.0
_LOOK_EVERY_S = 0.5
_FIRST_LOOKS, _LATER_LOOKS = 5, 20  # a stalled link makes stamps seem behind for a while
_STEADY_SHARE = 0.25
_MOST_TOPICS = 16


class StampOffset(NamedTuple):
    """`name` is the one of the two that is further from the receiver's clock."""

    name: str
    other: str
    ahead_s: float
    is_grave: bool

    def __str__(self) -> str:
        way = "ahead of" if self.ahead_s > 0 else "behind"
        return (
            f"the stamps on {self.name} are {abs(self.ahead_s):,.3f} s {way} those on "
            f"{self.other}, by the times at which they were received"
        )


class _Latest(NamedTuple):
    number: int
    stamp_s: float
    lag_s: float
    interval_s: float


@dataclass
class _Pair:
    """How far one topic was behind another: by their stamps alone, and by their lags."""

    looks: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_LATER_LOOKS))
    looked_s: float = 0.0


class StampOffsets:
    """`present` holds the offsets that last. A `lax` topic may be a minute off."""

    def __init__(self, lax: Iterable[str] = ()) -> None:
        self._lax = set(lax)
        self._latest: dict[str, _Latest] = {}
        self._pairs: dict[tuple[str, str], _Pair] = defaultdict(_Pair)
        self._count = 0
        self.present: dict[tuple[str, str], StampOffset] = {}

    def see(self, name: str, stamp_s: float, received_s: float) -> StampOffset | None:
        """Give it each message as it comes. It returns the worst offset that this one confirms."""
        if name not in self._latest and len(self._latest) >= _MOST_TOPICS:
            return None
        self._count += 1
        last = self._latest.get(name) or _Latest(0, stamp_s, 0.0, 0.0)
        interval_s = abs(stamp_s - last.stamp_s) or last.interval_s
        own = self._latest[name] = _Latest(self._count, stamp_s, received_s - stamp_s, interval_s)
        found = []
        for other, theirs in self._latest.items():
            pair, is_between = self._pairs[name, other], last.number < theirs.number < own.number
            if is_between and abs(stamp_s - pair.looked_s) >= _LOOK_EVERY_S:
                pair.looked_s = stamp_s
                # A reading may be stamped in the middle of the time that it took.
                behind_s = theirs.stamp_s - stamp_s - interval_s / 2
                pair.looks.append((behind_s, own.lag_s - theirs.lag_s))
                self.present.pop((name, other), None)
                if offset := self._judge(name, other, pair):
                    found.append(self.present.setdefault((name, other), offset))
        return max(found, key=lambda one: abs(one.ahead_s), default=None)

    def _judge(self, late: str, early: str, pair: _Pair) -> StampOffset | None:
        behind_s, lags_s = zip(*pair.looks, strict=True)
        least_s = min(behind_s) - _LAX_S * bool(self._lax & {late, early})
        if len(behind_s) < _FIRST_LOOKS or least_s < _NOTABLE_S:
            return None
        low_s, offset_s, high_s = statistics.quantiles(lags_s)
        if high_s - low_s > _STEADY_SHARE * offset_s:
            return None
        every_s = [one.lag_s for one in self._latest.values()]
        usual_s = 0.0 if min(map(abs, every_s)) < _GRAVE_S else statistics.median(every_s)
        late_s, early_s = (abs(self._latest[name].lag_s - usual_s) for name in (late, early))
        if late_s >= early_s:
            return StampOffset(late, early, -offset_s, least_s > _GRAVE_S)
        return StampOffset(early, late, offset_s, least_s > _GRAVE_S)
