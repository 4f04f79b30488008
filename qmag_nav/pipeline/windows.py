"""Runs the sensors' estimators through common windows: live, or again from recorded results."""

import random
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from qmag_nav.sensing.batches import BatchResult, FieldEstimate, ShotBatch
from qmag_nav.sensing.estimator import FieldEstimator

Offset = tuple[float, float, float]

_RUN_BITS = 12  # the low bits of a run count restarts; the high bits tell estimators apart
_MOST_RECORDED_SENSORS = 256


class Ticket(NamedTuple):
    """Which batch a request or a result is."""

    sensor_id: str
    run: int
    window: int
    sequence: int


class SensorEstimate(NamedTuple):
    sensor_id: str
    offset_m: Offset
    estimate: FieldEstimate


Publish = Callable[[list[SensorEstimate]], None]


@dataclass
class _Channel:
    estimator: FieldEstimator
    ticket: Ticket
    offset_m: Offset = (0.0, 0.0, 0.0)
    answers: bool = False
    pending: ShotBatch | None = None
    asked_s: float = 0.0
    was_asked_again: bool = False

    def finish(self) -> SensorEstimate:
        return SensorEstimate(self.ticket.sensor_id, self.offset_m, self.estimator.finish_window())


def _publish_by_time(estimates: Iterable[SensorEstimate], publish: Publish) -> None:
    """One stamp serves a group, so a sensor that was held up goes out on its own."""
    groups: list[list[SensorEstimate]] = []
    for one in sorted(estimates, key=lambda one: one.estimate.time_s):
        first = groups[-1][0].estimate if groups else None
        if first is None or one.estimate.time_s - first.time_s > first.elapsed_s / 2:
            groups.append([])
        groups[-1].append(one)
    for group in groups:
        publish(sorted(group, key=lambda one: one.sensor_id))


class LiveWindows:
    """Asks the drivers for shots. A silent sensor is left out until it answers again."""

    def __init__(
        self,
        estimators: dict[str, FieldEstimator],
        *,
        timeout_s: float,
        request: Callable[[Ticket, ShotBatch | None], None],
        publish: Publish,
        counts: Counter[str],
    ) -> None:
        self._timeout_s = timeout_s
        self._request = request
        self._publish = publish
        self._counts = counts
        self._token = random.SystemRandom().randrange(1, 1 << (32 - _RUN_BITS))
        self._window = 0
        self._members: list[_Channel] = []
        self._channels = {
            name: _Channel(estimator, Ticket(name, self._token << _RUN_BITS, 0, 0))
            for name, estimator in estimators.items()
        }

    @property
    def silent(self) -> list[str]:
        return [name for name, channel in self._channels.items() if not channel.answers]

    @property
    def is_running(self) -> bool:
        return bool(self._members)

    def asked_for(self, ticket: Ticket) -> bool:
        """Whether this estimator made the request, and not one that was recorded."""
        return ticket.run >> _RUN_BITS == self._token and ticket.sensor_id in self._channels

    def on_result(
        self, ticket: Ticket, result: BatchResult | None, offset_m: Offset, now_s: float
    ) -> None:
        channel = self._channels[ticket.sensor_id]
        if result is None:
            channel.answers |= ticket.run == channel.ticket.run
        elif channel.pending is None or ticket != channel.ticket:
            self._counts["late or doubled results"] += 1
        else:
            channel.estimator.absorb(result)
            channel.offset_m = offset_m
            channel.ticket = ticket._replace(sequence=ticket.sequence + 1)
            self._ask(channel, now_s)
            self._end_window_if_done(now_s)

    def tick(self, now_s: float) -> None:
        """Call a few times a second, to ask again for what is overdue."""
        for channel in list(self._members):
            if channel.pending is None:
                continue
            cost_s = channel.pending.cost_s(channel.estimator.sensor.overhead_s)
            if now_s < channel.asked_s:  # the clock has jumped back
                self._leave_out(channel)
            elif now_s > channel.asked_s + cost_s + self._timeout_s:
                self._chase(channel, now_s)
        for channel in self._channels.values():
            if not channel.answers:
                self._request(channel.ticket, None)
        self._end_window_if_done(now_s)

    def _chase(self, channel: _Channel, now_s: float) -> None:
        self._counts["overdue results"] += 1
        if channel.was_asked_again:
            self._leave_out(channel)
        else:
            channel.asked_s, channel.was_asked_again = now_s, True
            self._request(channel.ticket, channel.pending)

    def _leave_out(self, channel: _Channel) -> None:
        """A new run tells a replay, too, to forget the unfinished window."""
        self._members = [member for member in self._members if member is not channel]
        channel.estimator.reset()
        channel.answers, channel.pending = False, None
        restarts = (channel.ticket.run + 1) % (1 << _RUN_BITS)
        channel.ticket = channel.ticket._replace(run=self._token << _RUN_BITS | restarts)

    def _ask(self, channel: _Channel, now_s: float) -> None:
        channel.pending = channel.estimator.next_batch(now_s)
        channel.asked_s, channel.was_asked_again = now_s, False
        if channel.pending is not None:
            self._request(channel.ticket, channel.pending)

    def _end_window_if_done(self, now_s: float) -> None:
        if any(channel.pending is not None for channel in self._members):
            return
        estimates = [channel.finish() for channel in self._members]
        for channel in self._members:
            self._request(channel.ticket, None)
        self._members = [channel for channel in self._channels.values() if channel.answers]
        self._window += bool(self._members or estimates)
        for channel in self._members:  # before publishing, so that the sensors wait less
            channel.ticket = channel.ticket._replace(window=self._window, sequence=0)
            self._ask(channel, now_s)
        _publish_by_time(estimates, self._publish)


class RecordedWindows:
    """Follows results that another estimator asked for, and reaches the estimates it reached."""

    def __init__(
        self, make_estimator: Callable[[], FieldEstimator], publish: Publish, counts: Counter[str]
    ) -> None:
        self._make_estimator = make_estimator
        self._publish = publish
        self._counts = counts
        self.reset()

    def reset(self) -> None:
        self._channels: dict[str, _Channel] = {}
        self._finished: dict[int, list[SensorEstimate]] = {}

    def on_result(self, ticket: Ticket, result: BatchResult | None, offset_m: Offset) -> None:
        channel = self._channels.get(ticket.sensor_id)
        if channel is None or channel.ticket.run != ticket.run:
            if result is None or len(self._channels) > _MOST_RECORDED_SENSORS:
                return
            channel = self._channels[ticket.sensor_id] = _Channel(self._make_estimator(), ticket)
        elif ticket <= channel.ticket:
            self._counts["late or doubled results"] += result is not None
            return
        if channel.estimator.elapsed_s and (not result or ticket.window > channel.ticket.window):
            self._finished.setdefault(channel.ticket.window, []).append(channel.finish())
        if result is not None:
            channel.estimator.absorb(result)
            channel.offset_m = offset_m
        channel.ticket = ticket
        self._publish_complete(ticket.window)

    def _publish_complete(self, present: int) -> None:
        unfinished = {c.ticket.window for c in self._channels.values() if c.estimator.elapsed_s}
        for window in list(self._finished):
            if window in unfinished and abs(present - window) < 2:
                break
            _publish_by_time(self._finished.pop(window), self._publish)
