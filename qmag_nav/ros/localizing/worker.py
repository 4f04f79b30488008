"""The localizer's worker thread, which alone touches the pipeline."""

import math
import threading
import time
from collections import deque
from typing import Any

from qmag_nav.errors import InputError
from qmag_nav.pipeline.stages import Pipeline
from qmag_nav.pipeline.timeline import REWIND
from qmag_nav.ros.localizing.outputs import ReadingOutputs
from qmag_nav.ros.nodes.base import QmagNode

_MOST_QUEUED = 50_000
_STOCK_S = 0.5


class Worker:
    """A search may take seconds, and the node must go on listening meanwhile."""

    def __init__(self, node: QmagNode, pipeline: Pipeline, outputs: ReadingOutputs) -> None:
        self._node, self._pipeline, self._outputs = node, pipeline, outputs
        self.queue: deque[tuple[Any, float]] = deque(maxlen=_MOST_QUEUED)
        self.base_station_is_silent = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._work, name="pipeline", daemon=True)
        self._thread.start()

    def put(self, item: object) -> None:
        if len(self.queue) == _MOST_QUEUED:
            self._node.faults.add("inputs dropped from a full queue")
        self.queue.append((item, time.monotonic()))
        self._wake.set()

    def close(self) -> None:
        self._wake.set()
        self._thread.join(1.0)  # a search may take longer, and is not worth waiting for

    def _work(self) -> None:
        checked_s = 0.0
        while not self._node.stopping.is_set():
            self._wake.wait(0.05)
            self._wake.clear()
            now_s = time.monotonic()
            for _ in range(len(self.queue)):
                self._take(*self.queue.popleft())
            self._update(now_s)
            if now_s - checked_s > _STOCK_S:
                checked_s = now_s
                self._take_stock()

    def _take(self, item: Any, came_s: float) -> None:
        if item is REWIND:
            self._start_again()
        else:
            self._pipeline.add(item, came_s)

    def _start_again(self) -> None:
        self._update(math.inf)
        self._pipeline.reset()
        self._node.get_logger().info("The clock has jumped back; starting again.")
        self._node.traffic.add("resets")
        self._outputs.clear()

    def _update(self, now_s: float) -> None:
        try:
            estimates = self._pipeline.update(now_s)
        except InputError as error:
            self._node.refuse(str(error))
            return
        for estimate in estimates:
            self._outputs.publish(estimate)

    def _take_stock(self) -> None:
        self.base_station_is_silent = self._pipeline.base_station_is_silent
        for name, total in self._pipeline.counts.items():
            self._node.faults.totals[name] = total
