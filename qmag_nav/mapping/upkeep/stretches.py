"""Stretches of a path along which readings and map disagree, by Page's cumulative sum."""

import math

_EVEN, _MOST = 6.0, 25.0  # squared σ: as likely of a stale map as of a good one, and the cap
_ALARM = 20.0  # the sum, over resolutions, that shows a stretch or ends it


class Stretches:
    """Give it each residual in turn. `first` to `last` number those of the stretch so far."""

    def __init__(self) -> None:
        self.first, self.last, self._count = 0, -1, 0
        self._sum = self._peak = 0.0

    @property
    def is_open(self) -> bool:
        return self._peak > _ALARM

    def add(self, squared_sigmas: float, resolutions: float) -> range | None:
        """A residual, or NaN off the map, and the way since the last. Gives what has ended."""
        squared_sigmas = 0.0 if math.isnan(squared_sigmas) else min(squared_sigmas, _MOST)
        self._sum += (squared_sigmas - _EVEN) * min(resolutions, 1.0)
        if self._sum > self._peak:
            self._peak, self.last = self._sum, self._count
        self._count += 1
        return self.end() if self._sum <= max(self._peak - _ALARM, 0) else None

    def end(self) -> range | None:
        ended = range(self.first, self.last + 1) if self.is_open else None
        self.first, self._sum, self._peak = self._count, 0.0, 0.0
        return ended
