"""Frames, fixed or moving against each other, read at any recent time."""

import bisect
import math
from collections.abc import Iterable
from operator import attrgetter

from qmag_nav.geo.rotations import LEVEL, Quaternion
from qmag_nav.pipeline.events import Link

_MOST_FRAMES = 10_000
_MOST_LINKS = 20_000  # of one frame
_TIME = attrgetter("time_s")


class FrameTree:
    """Nothing is extrapolated, and no gap longer than `stale_s` is bridged."""

    def __init__(self, stale_s: float = math.inf) -> None:
        self._stale_s = stale_s
        self._fixed: dict[str, Link] = {}
        self._moving: dict[str, list[Link]] = {}

    def reset(self) -> None:
        """Fixed links stay, since they are published once."""
        self._moving.clear()

    def add(self, link: Link, keep_from_s: float = -math.inf) -> None:
        if math.isnan(link.time_s):
            if len(self._fixed) < _MOST_FRAMES:
                self._fixed[link.child] = link
        elif link.child in self._moving or len(self._moving) < _MOST_FRAMES:
            links = self._moving.setdefault(link.child, [])
            bisect.insort(links, link, key=_TIME)
            old = bisect.bisect_left(links, keep_from_s, key=_TIME)
            del links[: max(old, len(links) - _MOST_LINKS)]

    def __contains__(self, frame: str) -> bool:
        return frame in self._moving or frame in self._fixed

    def has_gap(self, child: str, time_s: float) -> bool:
        """Whether its links have gone past a time that they do not cover."""
        links = self._moving.get(child, [])
        return bool(links) and links[-1].time_s > time_s and not self.link(child, time_s)

    def link(self, child: str, time_s: float) -> Link | None:
        """From a frame's parent to it."""
        links = self._moving.get(child, [])
        index = bisect.bisect_left(links, time_s, key=_TIME)
        if index == len(links):
            return None if links else self._fixed.get(child)
        before, after = links[index - 1], links[index]
        if after.time_s == time_s:
            return after
        gap_s = after.time_s - before.time_s
        if not index or gap_s > self._stale_s or before.parent != after.parent:
            return None
        return _between(before, after, (time_s - before.time_s) / gap_s)

    def between(
        self, base: str, frame: str, time_s: float, avoid: Iterable[str] = ()
    ) -> Link | None:
        """`frame` in `base`, with the errors of its own link. No way leads up to one of `avoid`."""
        theirs = self._in_ancestors(frame, time_s)
        for name, own in self._in_ancestors(base, time_s).items():
            if {name, name.rpartition("/")[2]} & {*avoid}:
                break
            if other := theirs.get(name):
                back = own.turn.inverse()
                x, y, z = (a - b for a, b in zip(other.shift_m, own.shift_m, strict=True))
                turn = back.times(other.turn)
                return other._replace(parent=base, shift_m=back.apply((x, y, z)), turn=turn)
        return None

    def in_root(self, frame: str) -> Link:
        """By the fixed links."""
        return [*self._in_ancestors(frame, math.nan).values()][-1]

    def _in_ancestors(self, frame: str, time_s: float) -> dict[str, Link]:
        found = {frame: (pose := Link(time_s, frame, frame, (0.0, 0.0, 0.0), LEVEL))}
        while (link := self.link(pose.parent, time_s)) and link.parent not in found:
            x, y, z = map(sum, zip(link.turn.apply(pose.shift_m), link.shift_m, strict=True))
            own = link if link.child == frame else pose
            pose = own._replace(
                parent=link.parent, shift_m=(x, y, z), turn=link.turn.times(pose.turn)
            )
            found[link.parent] = pose
        return found


def _between(before: Link, after: Link, share: float) -> Link:
    """With the larger errors of the two, since those of neighbours may be alike."""
    x, y, z = (a + share * (b - a) for a, b in zip(before.shift_m, after.shift_m, strict=True))
    pairs = list(zip(before.turn, after.turn, strict=True))
    signed = math.copysign(share, sum(a * b for a, b in pairs))  # q and -q are one rotation
    turn = [(1 - share) * a + signed * b for a, b in pairs]
    return after._replace(
        shift_m=(x, y, z),
        turn=Quaternion(*(part / math.hypot(*turn) for part in turn)),
        sigma_m=max(before.sigma_m, after.sigma_m),
        yaw_sigma_rad=max(before.yaw_sigma_rad, after.yaw_sigma_rad),
    )
