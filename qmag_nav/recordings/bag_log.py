"""A bag as a log: topics found by type, and messages treated as the nodes treat them."""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from qmag_nav.errors import InputError, InputWarning
from qmag_nav.localization.inputs import GnssFix, OdometrySample, StartGuess
from qmag_nav.pipeline import messages
from qmag_nav.pipeline.events import (
    BaseSample,
    Event,
    ExtraSample,
    Readings,
    Rewind,
    VectorSample,
)
from qmag_nav.pipeline.mounts import Mounts
from qmag_nav.pipeline.odometry_forms import OdometryReader, OdometrySettings
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.recordings._raw_results import Estimation
from qmag_nav.recordings.bags import reader as bags
from qmag_nav.recordings.bags.reader import Bag, Message, open_bag
from qmag_nav.recordings.described import DescribedLog
from qmag_nav.recordings.field_units import UnitCheck
from qmag_nav.recordings.tables.clocks.clock import Clock
from qmag_nav.sensing.estimator import FieldEstimator

Convert = Callable[[Message], Event | None]

_READING_TYPES = (bags.FIELD_ESTIMATES, bags.MAGNETIC_FIELD)


class BagLog(DescribedLog):
    """Topics that are not named are found by type; `SeveralTopicsError` asks for a choice.

    `offsets_m` places sensors by their frames, and "" places the rest; `/tf_static` serves for any
    that it leaves. `read_guess` converts an `initialpose`, which is ignored without it. Raw Ramsey
    results are estimated again by `make_estimator`. `date_s` is when a clock that starts at zero
    began. Satellite fixes are taken from `gnss_topic`, or else only from a topic named `gnss`.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        mag_topics: Sequence[str] = (),
        odom_topic: str | None = None,
        vector_topic: str | None = None,
        offsets_m: Mapping[str, Sequence[float]] | None = None,
        read_guess: Callable[[Any], StartGuess] | None = None,
        make_estimator: Callable[[], FieldEstimator] = FieldEstimator,
        needs_odometry: bool = True,
        date_s: float = math.nan,
        gnss_topic: str | None = None,
        odometry: OdometrySettings | None = None,
        base_frame: str = "base_link",
    ) -> None:
        super().__init__(str(path))
        self._date_s = date_s
        self._make_mounts = partial(Mounts, offsets_m, base_frame)
        self._odometry = odometry
        self._read_guess = read_guess
        self._make_estimator = make_estimator
        self._vector_topic = vector_topic
        with open_bag(path) as bag:
            self.mag_topics = _reading_topics(bag, mag_topics, vector_topic)
            self.gnss_source = self._find_gnss(bag, gnss_topic)
            self.odom_topic = ""
            if needs_odometry:
                self.odom_topic = bag.find_topic(
                    bags.ODOMETRY,
                    wanted=odom_topic,
                    option="--odom-topic",
                    excluding=bags.NOT_ODOMETRY,
                )

    def opening(self) -> tuple[Clock, float]:
        with open_bag(self.name) as bag:
            first = itertools.islice(bag.messages(self.mag_topics), 1000)
            stamps_s = (messages.stamp_s(message.content.header.stamp) for message in first)
            first_s = next((stamp_s for stamp_s in stamps_s if stamp_s > 0), math.nan)
        return Clock.of_stamps(self.name, first_s, self._date_s), first_s

    def events(self, regressors: list[str] | None = None) -> Iterator[Event]:
        check = UnitCheck(
            f"The field on {', '.join(self.mag_topics)} in {self.name}",
            messages.NT_PER_TESLA,
            lambda _: bags.SI_REMEDY,
        )
        timeline = Timeline(self.counts)
        is_stamped: dict[str, bool] = {}
        with open_bag(self.name) as bag:
            self.understood.layout = "bag"
            self.understood.notes = bag.notes
            for topic, recorded_s, event in self._converted(bag, regressors):
                self.fraction_read, self.clock_s = bag.fraction_read, recorded_s
                if isinstance(event, Readings):
                    check.see(event.readings)
                if isinstance(event, GnssFix):
                    yield from timeline.accompany(event.time_s, event, recorded_s)
                elif not isinstance(event, Readings | OdometrySample | VectorSample):
                    yield event
                elif event.time_s <= 0:
                    self.counts["messages with a zero stamp"] += 1
                    is_stamped.setdefault(topic, False)
                else:
                    is_stamped[topic] = True
                    if isinstance(event, Readings):
                        self.understood.see(event.time_s, event.time_s)
                    sensors = event.readings[:1] if isinstance(event, Readings) else []
                    stream = (
                        topic,
                        type(event).__name__,
                        *(reading.sensor_id for reading in sensors),
                    )
                    for due in timeline.offer(stream, event.time_s, event, recorded_s):
                        yield Rewind() if due is REWIND else due
        if unstamped := [topic for topic, has_stamps in is_stamped.items() if not has_stamps]:
            raise InputError(
                f"Every stamp on {', '.join(unstamped)} in {self.name} is zero; have the publisher "
                "fill in header.stamp."
            )
        check.finish()
        self.understood.clock = Clock.of_stamps(self.name, self.understood.first_s, self._date_s)

    def _converted(
        self, bag: Bag, regressors: list[str] | None
    ) -> Iterator[tuple[str, float, Event]]:
        mounts = self._make_mounts()
        converters = self._converters(bag, regressors, mounts)
        vector_topic = "" if regressors is None else self._find_vector(bag)
        if vector_topic:
            converters.setdefault(vector_topic, _vector_sample)
        fixes = self.gnss_source * self.uses_gnss
        sources = {"field": self.mag_topics, "odometry": [self.odom_topic], "GNSS": [fixes]}
        sources["also"] = [
            one for one in converters if not any(one in each for each in sources.values())
        ]
        self.understood.sources = {k: ", ".join(each) for k, each in sources.items() if any(each)}
        raw = {
            topic: Estimation(self._make_estimator, self)
            for topic in self.mag_topics
            if bag.types[topic] == bags.RAMSEY_RESULT
        }
        for message in bag.messages([*converters, *raw]):
            try:
                if message.topic in raw:
                    events: Sequence[Event | None] = raw[message.topic].add(message)
                else:
                    events = [converters[message.topic](message)]
                if message.topic == vector_topic and vector_topic in self.mag_topics:
                    events = [_vector_sample(message), *events]
            except InputError as error:
                if message.topic in raw and not raw[message.topic].has_estimated:
                    raise InputError(
                        f"{self.name}, {message.topic}: {error} --config takes the settings that "
                        "the bag was recorded with."
                    ) from error
                self.counts[f"malformed messages on {message.topic}"] += 1
                continue
            for event in events:
                if isinstance(event, Readings):
                    event.readings[:] = map(mounts.placed, event.readings)
                if event is not None:
                    yield message.topic, message.recorded_s, event
        self.understood.notes += mounts.unoriented()
        for problem in mounts.unmatched():
            warnings.warn(f"In {self.name}, {problem}.", InputWarning, stacklevel=2)

    def _converters(
        self, bag: Bag, regressors: list[str] | None, mounts: Mounts
    ) -> dict[str, Convert]:
        by_type: dict[str, Convert] = {
            bags.FIELD_ESTIMATES: _field_estimates,
            bags.MAGNETIC_FIELD: partial(_magnetic_field, mounts),
        }
        converters: dict[str, Convert] = {
            topic: by_type[bag.types[topic]]
            for topic in self.mag_topics
            if bag.types[topic] in by_type
        }
        if self.odom_topic:
            converters[self.odom_topic] = partial(_odometry, OdometryReader(self._odometry), mounts)
        for topic in bag.named("/tf_static", bags.TRANSFORMS):
            converters[topic] = lambda message: mounts.add_transforms(message.content)
        if self.gnss_source and self.uses_gnss:
            converters[self.gnss_source] = lambda message: mounts.fix(message.content)
        if topic := self.own_topic(bag, "base_station", bags.MAGNETIC_FIELD):
            converters.setdefault(topic, _base_sample)
        read_guess = self._read_guess
        if read_guess and (topic := self.own_topic(bag, "initialpose", bags.POSE_WITH_COVARIANCE)):
            converters[topic] = lambda message: read_guess(message.content)
        for name in regressors or ():
            if not (topic := self.own_topic(bag, f"compensation/{name}", bags.FLOAT)):
                raise InputError(
                    f"The calibration needs {name}, and {self.name} has no std_msgs/Float64 topic "
                    f"compensation/{name}; record it, or calibrate without it."
                )
            converters[topic] = _extra_sample
        return converters

    def _find_gnss(self, bag: Bag, wanted: str | None) -> str:
        """Any other `NavSatFix` may be the truth, or the localizer's own answer."""
        if wanted:
            return bag.find_topic(bags.NAV_SAT_FIX, wanted=wanted, option="--gnss-topic")
        topic = self.own_topic(bag, "gnss", bags.NAV_SAT_FIX)
        return "" if re.search("truth|reference", topic, re.IGNORECASE) else topic

    def _find_vector(self, bag: Bag) -> str:
        """A bag's only magnetometer may be a vector one, whose size is then the reading."""
        every = bag.topics_of(bags.MAGNETIC_FIELD, excluding=["base_station"])
        wanted = self._vector_topic or self.own_topic(bag, "mag_vector", bags.MAGNETIC_FIELD)
        if not wanted and every == self.mag_topics[:1]:
            first = next(bag.messages(every), None)
            if first and all(abs(part) > 0 for part in messages.vector_nt(first.content)):
                wanted = every[0]
        if not wanted:
            raise InputError(
                f"A calibration needs the vector magnetometer, and {self.name} has no topic "
                "mag_vector; name its topic with --vector-topic."
            )
        return bag.find_topic(bags.MAGNETIC_FIELD, wanted=wanted, option="--vector-topic")

    def own_topic(self, bag: Bag, name: str, kind: str) -> str:
        """The topic of this name in the readings' namespace; or anywhere, if no sensor owns it."""
        own = _namespace(self.mag_topics[0])
        taken = set(map(_namespace, bag.topics_of(*_READING_TYPES, excluding=bags.NOT_READINGS)))
        found = {topic.removesuffix(name).strip("/"): topic for topic in bag.named(name, kind)}
        free = [topic for space, topic in found.items() if space not in taken]
        if own not in found and len(free) > 1:
            message = f"{self.name} has several topics named {name}, and none of them is used."
            warnings.warn(message, InputWarning, stacklevel=2)
        return found.get(own) or (free[0] if len(free) == 1 else "")


def _reading_topics(bag: Bag, wanted: Sequence[str], vector_topic: str | None) -> list[str]:
    """Raw results serve where they are asked for, or where the bag has nothing else."""
    kinds: tuple[str, ...] = (*_READING_TYPES, bags.RAMSEY_RESULT)
    if wanted:
        found = (bag.find_topic(*kinds, wanted=name, option="--mag-topic") for name in wanted)
        return list(dict.fromkeys(found))
    others = [*bags.NOT_READINGS, *([vector_topic.lstrip("/")] if vector_topic else [])]
    if bag.topics_of(*_READING_TYPES, excluding=others) or not bag.topics_of(bags.RAMSEY_RESULT):
        kinds = _READING_TYPES
    if not bag.topics_of(*kinds, excluding=others) and (vector_topic or bag.lone_vector()):
        wanted_vector = vector_topic or bag.lone_vector()
        return [bag.find_topic(bags.MAGNETIC_FIELD, wanted=wanted_vector, option="--vector-topic")]
    return [bag.find_topic(*kinds, option="--mag-topic", excluding=others)]


def _namespace(topic: str) -> str:
    return topic.replace("ramsey/result", "result").rpartition("/")[0].strip("/")


def _magnetic_field(mounts: Mounts, message: Message) -> Event:
    reading = mounts.reading(message.content)
    return Readings(reading.time_s, [reading])


def _odometry(reader: OdometryReader, mounts: Mounts, message: Message) -> Event:
    sample = reader.sample(message.content)
    mounts.see_odometry(message.content, reader.is_ned)
    return sample


def _field_estimates(message: Message) -> Event:
    time_s = messages.stamp_s(message.content.header.stamp)
    return Readings(time_s, messages.field_estimate_readings(message.content))


def _base_sample(message: Message) -> Event:
    reading = messages.magnetic_field_reading(message.content)
    return BaseSample(reading.time_s, reading.field_nt)


def _vector_sample(message: Message) -> Event:
    time_s = messages.stamp_s(message.content.header.stamp)
    return VectorSample(time_s, messages.vector_nt(message.content))


def _extra_sample(message: Message) -> Event:
    name = message.topic.rpartition("/")[2]
    return ExtraSample(name, message.recorded_s, message.content.data)
