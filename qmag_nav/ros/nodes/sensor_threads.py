"""One thread for each sensor, which opens its device, and opens it again after a failure."""

import queue
import threading
from array import array
from collections.abc import Callable
from typing import Any

from sensor_msgs.msg import MagneticField
from std_msgs.msg import Header

from qmag_nav import msg
from qmag_nav.drivers.base import DeviceError
from qmag_nav.errors import InputError
from qmag_nav.pipeline.head_messages import estimate_fields, result_fields
from qmag_nav.pipeline.windows import Offset, SensorEstimate, Ticket
from qmag_nav.ros.messages import ramsey as messages
from qmag_nav.ros.messages.ramsey import estimates_message, to_stamp, to_vector
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.nodes.health import Report
from qmag_nav.sensing.batches import BatchResult, FieldEstimate, ShotBatch
from qmag_nav.sensing.head.batches import HeadEstimate
from qmag_nav.sensing.head.estimator import HeadEstimator

_REOPEN_S = 0.5
_POLL_S = 0.2
_MOST_REQUESTS = 16
_DEPTH = 200
_REFUSED_S = 0.5
_DOUBTFUL_CALIBRATION_NT = 3.0
_REMEDIES = {"uncalibrated": "; run `qmag-nav calibrate-head` and set head.calibration"}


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


class HeadTopics:
    """What a head publishes beside `field_estimates`. `mag_vector` is the first head's alone."""

    def __init__(self, node: QmagNode, first_head: str) -> None:
        self._first_head = first_head
        self._vectors = node.create_publisher(MagneticField, "mag_vector", _DEPTH)
        self._estimates = node.create_publisher(msg.HeadEstimate, "head/estimate", _DEPTH)
        self._results = node.create_publisher(msg.HeadResult, "head/result", 10 * _DEPTH)

    def publish_result(self, name: str, window: int, result: BatchResult) -> None:
        if not self._results.get_subscription_count():
            return
        # Arrays of the right type skip rclpy's check of every item.
        arrays = {
            field: array(code, values.tolist())
            for (field, values), code in zip(result_fields(result).items(), "BbdddIQ", strict=True)
        }
        header = Header(stamp=to_stamp(result.end_s), frame_id=name)
        self._results.publish(
            msg.HeadResult(header=header, window=window, start=to_stamp(result.start_s), **arrays)
        )

    def publish_estimate(self, name: str, window: int, estimate: HeadEstimate) -> None:
        header = Header(stamp=to_stamp(estimate.total.time_s), frame_id=name)
        fields = estimate_fields(estimate)
        for vector in ("field", "raw_field"):
            fields[vector] = to_vector(fields[vector])
        if estimate.total.valid and name == self._first_head:
            self._vectors.publish(
                MagneticField(
                    header=header,
                    magnetic_field=fields["field"],
                    magnetic_field_covariance=fields["field_covariance"],
                )
            )
        self._estimates.publish(msg.HeadEstimate(header=header, window=window, **fields))


class HeadThread(SensorThread):
    """Its estimator runs here, since in a turn the next shots must follow within milliseconds.

    `make_estimator` is called with each device that is opened.
    """

    def __init__(
        self, *arguments: Any, make_estimator: Callable[[Any], HeadEstimator], topics: HeadTopics
    ) -> None:
        self._make_estimator, self._topics = make_estimator, topics
        self._window = 0
        self._latest: HeadEstimate | None = None
        super().__init__(*arguments)

    def open(self) -> None:
        super().open()
        if self.device is not None:
            self._estimator, self._latest = self._make_estimator(self.device), None
            self._estimator.reset()

    def serve(self) -> None:
        device, batch = self.device, self._estimator.next_batch(self.node.now_s())
        if batch is None:
            self._finish_window()
            return
        try:
            result = device.run(batch)
            self._estimator.absorb(result)
        except InputError:
            self._estimator.reset()
            self.node.stopping.wait(_REFUSED_S)
            raise
        self._topics.publish_result(self.name, self._window, result)
        self.node.traffic.add(f"sensing of {self.name}", result.end_s - result.start_s)

    def _finish_window(self) -> None:
        estimate = self._latest = self._estimator.finish_window()
        self._topics.publish_estimate(
            self.name, self._window, estimate
        )  # compensation waits for it
        group = [SensorEstimate(self.name, self.offset_m, estimate.total)]
        self.publish(estimates_message(group, self.frame))
        self._window = (self._window + 1) % 2**32
        self.node.traffic.add(f"messages of {self.name}")

    def diagnose(self, report: Report) -> None:
        if (estimate := self._latest) is None or self.problem:
            return
        name, total = self.name, estimate.total
        report.values[f"{name}.field_nt"] = f"{total.field_nt:.2f}"
        report.values[f"{name}.sigma_nt"] = total.sigma_nt
        report.values[f"{name}.temperature_c"] = f"{estimate.temperature_c:.3f}"
        report.values[f"{name}.calibration_sigma_nt"] = estimate.calibration_sigma_nt
        if not total.valid:
            remedy = _REMEDIES.get(total.status, "")
            report.warn(f"the estimate of {name} is not valid ({total.status}){remedy}")
        elif estimate.calibration_sigma_nt > max(_DOUBTFUL_CALIBRATION_NT, 0.7 * total.sigma_nt):
            report.warn(f"{name} is outside the attitudes or temperatures of its calibration")
