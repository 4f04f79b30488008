"""Puts a bag's stamps on one clock, or says why they are not."""

import warnings

from qmag_nav.errors import InputError, warn
from qmag_nav.pipeline.messages import split_time, stamp_s
from qmag_nav.pipeline.stamp_offsets import StampOffset, StampOffsets
from qmag_nav.pipeline.timeline import COMPANION_BEHIND_S
from qmag_nav.recordings.bags.reader import Bag, Message, open_bag
from qmag_nav.recordings.stream.source import Stream

_LATEST_S = 15.0  # a longer lag is no delay


class Stamps:
    """A recording that `is_live` must have stamps. Any other may do with its receive times."""

    def __init__(
        self, stream: Stream, bag: Bag, roles: dict[str, list[str]], *, is_live: bool
    ) -> None:
        self._stream, self._is_live, self._span_s = stream, is_live, bag.span_s
        self._ahead_s: dict[str, float] = {}
        for name, ahead_s in stream.choices.form.clock_offsets_s.items():
            self._ahead_s |= dict.fromkeys(topics := bag.named(name, *bag.types.values()), ahead_s)
            if not topics:
                message = f"{stream.name} has no topic {name} for --clock-offset."
                warn(message, stacklevel=1)
        self._offsets = StampOffsets(roles.get("base station", ()))
        self._fixes = set(roles.get("GNSS", ()))
        self._is_unstamped: dict[str, bool] = {}
        self._told: set[str] = set()

    def corrected_s(self, message: Message) -> float:
        """Corrects the message's own stamps too. It gives 0 for one that is to be left out."""
        topic, recorded_s, content = message
        time_s, ahead_s = stamp_s(content.header.stamp), self._ahead_s.get(topic)
        if time_s <= 0 and not self._takes_receive_times(topic):
            self._stream.counts["messages with a zero stamp"] += 1
            return 0.0
        if shift_s := (recorded_s if time_s <= 0 else 0.0) - (ahead_s or 0.0):
            ends = (getattr(content, name) for name in ("start", "end") if hasattr(content, name))
            for stamp in (content.header.stamp, *ends):
                stamp.sec, stamp.nanosec = split_time(stamp_s(stamp) + shift_s)
        if ahead_s != 0 and (offset := self._offsets.see(topic, time_s + shift_s, recorded_s)):
            self._tell(offset)
        return time_s + shift_s

    def _takes_receive_times(self, topic: str) -> bool:
        name = self._stream.name
        if topic not in self._is_unstamped:
            with warnings.catch_warnings(), open_bag(name) as bag:
                stamps = (one.content.header.stamp for one in bag.messages([topic]))
                self._is_unstamped[topic] = not any(stamp_s(stamp) > 0 for stamp in stamps)
        if self._is_unstamped[topic] and self._is_live:
            raise InputError(
                f"Every stamp on {topic} in {name} is zero; have its publisher set header.stamp."
            )
        if self._is_unstamped[topic]:
            self._stream.understood.note(f"{topic} has no stamps, so its receive times serve")
        return self._is_unstamped[topic]

    def _tell(self, offset: StampOffset) -> None:
        total_s = self._ahead_s.get(offset.name, 0.0) + offset.ahead_s
        flag = f"--clock-offset {offset.name}={total_s:.3f}"
        # Fixes so far off never reach the tracker, and a spoofer must not end the journey.
        is_spared = self._fixes & {*offset[:2]} and abs(offset.ahead_s) > COMPANION_BEHIND_S + 1
        if offset.is_grave and not is_spared:
            apart = ", so they share no time" * (abs(offset.ahead_s) > self._span_s)
            vouch = f", or give {offset.name}=0 if its messages really arrive so late"
            raise InputError(
                f"In {self._stream.name}, {offset}{apart}; correct that with {flag}"
                f"{vouch * (-_LATEST_S < offset.ahead_s < 0)}."
            )
        if offset.name not in self._told and is_spared:
            problem = f"In {self._stream.name}, {offset}, so those fixes are not used; see {flag}."
            warn(problem, stacklevel=1)
        elif offset.name not in self._told:
            self._stream.understood.choices.append(f"{offset}; unless that is a delay: {flag}")
        self._told.add(offset.name)
