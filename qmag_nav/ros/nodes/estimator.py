"""The estimator node: Ramsey results in, requests and field estimates out."""

import time
from functools import partial

from qmag_nav.msg import FieldEstimateArray, RamseyRequest, RamseyResult
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.pipeline.ramsey_messages import offset_of, result_of, ticket_of
from qmag_nav.pipeline.timeline import REWIND, Timeline
from qmag_nav.pipeline.windows import LiveWindows, RecordedWindows, SensorEstimate, Ticket
from qmag_nav.ros.messages import ramsey as messages
from qmag_nav.ros.nodes.base import QmagNode, run
from qmag_nav.ros.nodes.health import Report
from qmag_nav.ros.settings.nodes import EstimatorNodeSettings, FrameSettings, SensorList
from qmag_nav.sensing.batches import ShotBatch
from qmag_nav.sensing.estimator import EstimatorSettings, FieldEstimator
from qmag_nav.sensing.ramsey import SensorSettings

_RECORDED = "recorded results"
_RECORDING_LINGERS_S = 5.0


class EstimatorNode(QmagNode):
    def __init__(self) -> None:
        super().__init__("estimator")
        load = self.parameters.load
        make_estimator = partial(FieldEstimator, load(SensorSettings), load(EstimatorSettings))
        self._frame = load(FrameSettings).base_frame
        self._live = LiveWindows(
            {name: make_estimator() for name in load(SensorList).sensors},
            timeout_s=load(EstimatorNodeSettings).result_timeout_s,
            request=self._request,
            publish=self._publish,
            counts=self.faults.totals,
        )
        self._recorded = RecordedWindows(make_estimator, self._publish, self.faults.totals)
        self._timeline = Timeline(self.faults.totals)
        self._latest: dict[str, SensorEstimate] = {}
        self._requests = self.create_publisher(RamseyRequest, "ramsey/request", 200)
        self._estimates = self.create_publisher(FieldEstimateArray, "field_estimates", 200)
        self.listen(RamseyResult, "ramsey/result", self._on_result, 10_000)

    def tick(self) -> None:
        self._live.tick(self.now_s())

    def _on_result(self, message: RamseyResult) -> None:
        ticket = ticket_of(message)
        result, offset_m = result_of(message), offset_of(message)
        if self._live.asked_for(ticket):
            if result:
                self.traffic.add(f"sensing {ticket.sensor_id}", result.end_s - result.start_s)
            self._live.on_result(ticket, result, offset_m, self.now_s())
        elif not self._live.is_running:
            self.traffic.add(_RECORDED)
            time_s, item = stamp_s(message.header.stamp), (ticket, result, offset_m)
            for due in self._timeline.offer(ticket.sensor_id, time_s, item, time.monotonic()):
                if due is REWIND:
                    self._recorded.reset()
                else:
                    self._recorded.on_result(*due)
        elif result:
            self.faults.add("results that another estimator asked for")

    def _request(self, ticket: Ticket, batch: ShotBatch | None) -> None:
        self._requests.publish(messages.request_message(ticket, batch, self.now_s()))

    def _publish(self, group: list[SensorEstimate]) -> None:
        self._estimates.publish(messages.estimates_message(group, self._frame))
        self.traffic.add("field_estimates")
        self._latest.update((one.sensor_id, one) for one in group)

    def diagnose(self, report: Report) -> None:
        is_replaying = self.traffic.silence_s(_RECORDED) < _RECORDING_LINGERS_S
        silent = [] if is_replaying and not self._live.is_running else self._live.silent
        report.summary = "estimating from recorded results" if is_replaying else "estimating"
        if silent:
            complain = report.warn if self._live.is_running else report.error
            complain(f"no answer from the driver of {', '.join(silent)}")
        report.values["estimate_rate_hz"] = self.traffic.rate("field_estimates")
        report.values["result_rate_hz"] = self.traffic.rate("ramsey/result")
        for name, (_, _, estimate) in self._latest.items():
            report.values[f"{name}.sensing_efficiency"] = self.traffic.rate(f"sensing {name}")
            if name in silent:
                continue
            report.values[f"{name}.field_nt"] = f"{estimate.field_nt:.2f}"
            report.values[f"{name}.sigma_nt"] = estimate.sigma_nt
            if not estimate.valid:
                report.warn(f"the estimate of {name} is not valid ({estimate.status})")


def main() -> int:
    return run(EstimatorNode, "estimator")
