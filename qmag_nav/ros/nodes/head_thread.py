"""A vector head in the driver node. Its estimator runs here, since in a turn the next shots must
be aimed within milliseconds of the last."""

from array import array
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import Vector3
from sensor_msgs.msg import MagneticField
from std_msgs.msg import Header

from qmag_nav import msg
from qmag_nav.errors import InputError
from qmag_nav.pipeline.head_messages import estimate_fields, result_fields
from qmag_nav.pipeline.windows import SensorEstimate
from qmag_nav.ros.messages.ramsey import estimates_message, to_stamp
from qmag_nav.ros.nodes.base import QmagNode
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.nodes.sensor_threads import SensorThread
from qmag_nav.sensing.batches import BatchResult
from qmag_nav.sensing.head.batches import HeadEstimate
from qmag_nav.sensing.head.estimator import HeadEstimator

_DEPTH = 200
_REFUSED_S = 0.5
_DOUBTFUL_CALIBRATION_NT = 3.0
_REMEDIES = {"uncalibrated": "; run `qmag-nav calibrate-head` and set head.calibration"}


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
            fields[vector] = Vector3(**dict(zip("xyz", fields[vector], strict=True)))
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
    """`make_estimator` is called with each device that is opened."""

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
