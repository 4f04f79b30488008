"""One thread for each sensor, which opens its device, and opens it again after a failure."""

import queue
import threading
from collections.abc import Callable
from typing import Any

from qmag_nav.drivers.errors import DeviceError
from qmag_nav.errors import InputError
from qmag_nav.pipeline.windows import Offset, SensorEstimate, Ticket
from qmag_nav.ros.messages import ramsey as messages
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.nodes.health import Report
from qmag_nav.sensing.batches import FieldEstimate, ShotBatch

_REOPEN_S = 0.5
_POLL_S = 0.2
_MOST_REQUESTS = 16


class SensorThread(threading.Thread):
    """`open_device` gives the driver and its offset, or raises `DeviceError` for now."""

    def __init__(
        self,
        node: QmagNode,
        sensor: str,
        open_device: Callable[[], tuple[Any, Offset]],
        publish: Callable[[Any], None],
        frame: str,
    ) -> None:
        super().__init__(name=sensor, daemon=True)
        self.node, self.publish, self.frame = node, publish, frame
        self.device: Any = None
        self.failure = ""
        self.is_busy = False
        self._open_device = open_device
        self.open()  # here, so that wrong settings end the node

    @property
    def problem(self) -> str:
        return self.failure or getattr(self.device, "problem", "")

    def open(self) -> None:
        try:
            self.device, self.offset_m = self._open_device()
            self.failure = ""
        except (DeviceError, OSError) as error:
            self.failure = str(error)

    def close(self) -> None:
        device, self.device = self.device, None
        if device is not None:
            device.close()

    def diagnose(self, report: Report) -> None:
        """Add what only this kind of sensor knows."""

    def serve(self) -> None:
        """Do one piece of work, or wait a moment for one."""
        raise NotImplementedError

    def run(self) -> None:
        try:
            while not self.node.stopping.is_set():
                self._step()
        finally:
            self.close()

    def _step(self) -> None:
        try:
            if self.device is not None:
                self.serve()
            elif not self.node.stopping.wait(_REOPEN_S):
                self.open()
        except (DeviceError, OSError) as error:
            self.failure = str(error)
            self.close()
        except InputError as error:
            self.node.refuse(f"{self.name}: {error}")


class RamseyThread(SensorThread):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._requests: queue.Queue[tuple[Ticket, ShotBatch | None]] = queue.Queue(_MOST_REQUESTS)
        self._last: tuple[Ticket, Any] | None = None

    def submit(self, ticket: Ticket, batch: ShotBatch | None) -> None:
        """A sensor that is down stays silent, which is how the estimator learns of it."""
        try:
            if self.device is not None:
                self._requests.put_nowait((ticket, batch))
        except queue.Full:
            self.node.faults.add("requests dropped from a full queue")

    def serve(self) -> None:
        try:
            ticket, batch = self._requests.get(timeout=_POLL_S)
        except queue.Empty:
            return
        if batch is not None and self._last and self._last[0] == ticket:  # its result was lost
            self.publish(self._last[1])
            return
        self.is_busy = True
        try:
            result = None if batch is None else self.device.run(batch)
        finally:
            self.is_busy = False
        now_s = self.node.now_s()
        message = messages.result_message(ticket, result, self.offset_m, self.frame, now_s)
        self.publish(message)
        if result is not None:
            self._last = ticket, message
            self.node.traffic.add(f"messages of {self.name}")
            self.node.traffic.add(f"sensing of {self.name}", result.end_s - result.start_s)


class ScalarThread(SensorThread):
    def serve(self) -> None:
        for sample in self.device.read(_POLL_S):
            estimate = FieldEstimate(
                sample.time_s, sample.field_nt, sample.variance_nt2, 0.0, sample.valid
            )
            group = [SensorEstimate(self.name, self.offset_m, estimate)]
            self.publish(messages.estimates_message(group, self.frame))
            self.node.traffic.add(f"messages of {self.name}")
        for reason, total in self.device.counts.items():
            self.node.faults.totals[f"{reason} of {self.name}"] = total
