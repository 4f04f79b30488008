"""The streams that a vehicle's field follows, and the readings that wait for them."""

import math
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

from qmag_nav.compensation.terms import LONGEST_GAP_S, SAME_TIME_S, Vector, one_vector_and_rate

_KEPT_SAMPLES = 8192
_MOST_WAITING = 8192


class Causes(NamedTuple):
    vector: Vector
    rate_per_s: Vector
    extras: list[float]


class _Stream:
    """The latest samples, at rising times."""

    def __init__(self) -> None:
        self.times_s: list[float] = []
        self.values: list[Any] = []

    @property
    def latest_s(self) -> float:
        return self.times_s[-1] if self.times_s else -math.inf

    def add(self, time_s: float, value: Any) -> None:
        if not math.isfinite(time_s):
            return
        if time_s < self.latest_s - 10 * LONGEST_GAP_S:  # one wild stamp must not block the rest
            kept = bisect_left(self.times_s, time_s - SAME_TIME_S)
            del self.times_s[kept:], self.values[kept:]
        if time_s <= self.latest_s + SAME_TIME_S:
            return
        if len(self.times_s) == 2 * _KEPT_SAMPLES:
            del self.times_s[:_KEPT_SAMPLES], self.values[:_KEPT_SAMPLES]
        self.times_s.append(float(time_s))
        self.values.append(value)


class CauseHistory:
    """The vector sensor, and the extra regressors of these names."""

    def __init__(self, extra_names: Iterable[str]) -> None:
        self.extra_names = list(extra_names)
        self.reset()

    def reset(self) -> None:
        self._vectors = _Stream()
        self._extras = {name: _Stream() for name in self.extra_names}

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        """A late, zero or non-finite vector is ignored."""
        if 0 < math.hypot(*vector_nt) < math.inf:
            self._vectors.add(time_s, tuple(map(float, vector_nt)))

    def add_extra(self, name: str, time_s: float, value: float) -> None:
        """A value holds until the next. Other names are ignored."""
        if name in self._extras and math.isfinite(value):
            self._extras[name].add(time_s, float(value))

    def has_reached(self, time_s: float) -> bool:
        """Whether the vectors that this time needs have come."""
        return self._vectors.latest_s >= time_s - SAME_TIME_S

    def at(self, time_s: float) -> Causes | None:
        """None where a vector or an extra regressor is missing."""
        vectors, extras = self._vectors, []
        for stream in self._extras.values():
            if not (count := bisect_left(stream.times_s, time_s + SAME_TIME_S)):
                return None
            extras.append(stream.values[count - 1])
        found = vectors.times_s and one_vector_and_rate(time_s, vectors.times_s, vectors.values)
        return Causes(*found, extras) if found and any(found[0]) else None

    def missing_extras(self) -> list[str]:
        return [name for name, stream in self._extras.items() if not stream.times_s]

    def lack(self) -> str:
        """What to count a reading as, if it has no causes."""
        return f"no {', '.join(self.missing_extras()) or 'vector field'} to compensate with"


class _Reading(Protocol):
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def time_s(self) -> float: ...
    @property
    def field_nt(self) -> float: ...
    @property
    def sensor_id(self) -> str: ...


Reading = TypeVar("Reading", bound=_Reading)


class WaitingReadings(Generic[Reading]):
    """Feeds some histories, and holds readings in order until the vector has reached them."""

    def __init__(self, histories: Sequence[CauseHistory]) -> None:
        self._histories = histories
        self._waiting: deque[Reading] = deque()
        self.counts: Counter[str] = Counter()

    @property
    def extra_names(self) -> list[str]:
        """The extra regressors that `add_extra` must be given."""
        return sorted({name for history in self._histories for name in history.extra_names})

    def reset(self) -> None:
        self._waiting.clear()
        for history in self._histories:
            history.reset()

    def add_vector(self, time_s: float, vector_nt: Sequence[float]) -> None:
        for history in self._histories:
            history.add_vector(time_s, vector_nt)

    def add_extra(self, name: str, time_s: float, value: float) -> None:
        for history in self._histories:
            history.add_extra(name, time_s, value)

    def add_reading(self, reading: Reading) -> None:
        self._waiting.append(reading)

    def _due(
        self, history_of: Callable[[str], CauseHistory | None], finish: bool
    ) -> Iterator[Reading]:
        while self._waiting:
            reading = self._waiting[0]
            history = history_of(reading.sensor_id)
            is_overdue = (
                not abs(self._waiting[-1].time_s - reading.time_s) <= 2 * LONGEST_GAP_S
                or len(self._waiting) > _MOST_WAITING
            )
            if history and not (finish or is_overdue or history.has_reached(reading.time_s)):
                return
            yield self._waiting.popleft()
