"""What a node says of itself on `/diagnostics`: rates, counts of faults, and present problems."""

import itertools
import math
import time
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

OK, WARN, ERROR = 0, 1, 2
_SILENT_S = 3.0
_MEMORY = 5  # reports over which rates are taken and faults are remembered


@dataclass
class Report:
    problems: list[tuple[int, str]] = field(default_factory=list)
    values: dict[str, object] = field(default_factory=dict)
    summary: str = "ok"  # what to say when there is no problem

    def warn(self, problem: str) -> None:
        self.problems.append((WARN, problem))

    def error(self, problem: str) -> None:
        self.problems.append((ERROR, problem))

    @property
    def level(self) -> int:
        return max((level for level, _ in self.problems), default=OK)

    @property
    def message(self) -> str:
        worst_first = sorted(self.problems, key=lambda problem: -problem[0])
        return "; ".join(text for _, text in worst_first) or self.summary


class Tally:
    """Running totals, and how they grew over the last few reports."""

    def __init__(self) -> None:
        self.totals: Counter[str] = Counter()
        self._past: deque[tuple[float, dict[str, int]]] = deque(maxlen=_MEMORY + 1)
        self._heard_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=3))
        self.take_stock()

    def add(self, name: str, amount: float = 1) -> None:
        self.totals[name] += amount  # type: ignore[assignment]
        self._heard_s[name].append(time.monotonic())

    def silence_s(self, name: str) -> float:
        """Wall time since the last `add`."""
        heard_s = self._heard_s[name]
        return time.monotonic() - heard_s[-1] if heard_s else math.inf

    def is_silent(self, name: str) -> bool:
        """For a few seconds, or for longer than a slow stream's own pace explains."""
        gaps_s = (late - early for early, late in itertools.pairwise(list(self._heard_s[name])))
        return self.silence_s(name) > max(_SILENT_S, 2 * min(gaps_s, default=0))

    def take_stock(self) -> None:
        self._past.append((time.monotonic(), dict(self.totals)))

    @property
    def latest(self) -> dict[str, int]:
        return self._past[-1][1]

    def growth(self, name: str) -> float:
        return self.latest.get(name, 0) - self._past[0][1].get(name, 0)

    def rate(self, name: str) -> float:
        """Growth for each second of wall time."""
        span_s = self._past[-1][0] - self._past[0][0]
        return self.growth(name) / span_s if span_s else 0.0
