"""A bag's raw Ramsey results, estimated again."""

from collections.abc import Callable
from typing import Any

from qmag_nav.pipeline import messages, ramsey_messages
from qmag_nav.pipeline.events import Log, Readings
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.pipeline.windows import RecordedWindows, SensorEstimate
from qmag_nav.recordings.bags.reader import Message
from qmag_nav.sensing.estimator import FieldEstimator


class Estimation:
    """Raw Ramsey results in, the readings that the estimator node made of them out."""

    def __init__(self, make_estimator: Callable[[], FieldEstimator] | None, log: Log) -> None:
        self._ready: list[Readings] = []
        self._windows = RecordedWindows(make_estimator or FieldEstimator, self._publish, log.counts)
        self._timeline = Timeline(log.counts)
        self.has_estimated = False

    def add(self, message: Message) -> list[Readings]:
        content: Any = message.content
        item = (
            ramsey_messages.ticket_of(content),
            ramsey_messages.result_of(content),
            ramsey_messages.offset_of(content),
        )
        time_s = messages.stamp_s(content.header.stamp)
        for due in self._timeline.offer(content.sensor_id, time_s, item, message.recorded_s):
            if due is REWIND:
                self._windows.reset()
            else:
                self._windows.on_result(*due)
        ready, self._ready = self._ready, []
        return ready

    def _publish(self, group: list[SensorEstimate]) -> None:
        self.has_estimated = True
        self._ready.append(ramsey_messages.readings_of(group))
