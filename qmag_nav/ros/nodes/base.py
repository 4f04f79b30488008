"""What all the nodes share: parameters, inputs of any reliability, diagnostics and a clean end."""

import os
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions

from qmag_nav.errors import InputError
from qmag_nav.ros.launch.options import BAD_INPUT
from qmag_nav.ros.nodes._inputs import Input, InputWaiter, NotForTheExecutor, Pace
from qmag_nav.ros.nodes.health import ERROR, Report, Tally
from qmag_nav.ros.settings.parameters import Parameters

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)

_TICK_S = 0.2
_TICKS_IN_REPORT = 5
_LOG_AGAIN_S = 30.0
_GRACE_S = 5.0  # nodes start in any order, so early silence is not worth a line in the log
_REMEMBER_S = 5.0


class QmagNode(Node):
    """Subclasses fill in `tick`, `diagnose` and `close`. `faults` counts what was skipped.

    With `has_fast_inputs`, the main thread runs the inputs, `tick` and `diagnose`, and leaves
    services and all other callbacks to a second thread.
    """

    has_fast_inputs = False

    def __init__(self, name: str) -> None:
        super().__init__(name, automatically_declare_parameters_from_overrides=True)
        self.parameters = Parameters(self)
        self.traffic = Tally()
        self.faults = Tally()
        self.pace = Pace()
        self.stopping = threading.Event()
        self._inputs: list[Input] = []
        self._refusal = ("", 0.0)
        self._logged: dict[str, float] = {}
        self._started_s = time.monotonic()
        self._ticks = 0
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._input_group = NotForTheExecutor() if self.has_fast_inputs else None
        if not self.has_fast_inputs:
            # A steady clock keeps the diagnostics coming while a bag is paused.
            self.create_timer(_TICK_S, self._on_tick, clock=Clock(clock_type=ClockType.STEADY_TIME))

    def tick(self) -> None:
        """Called five times a second of wall time."""

    def diagnose(self, report: Report) -> None:
        """Say how the node is doing."""

    def close(self) -> None:
        """Release threads and devices. `stopping` is set by now."""

    @property
    def uses_sim_time(self) -> bool:
        return bool(self.get_parameter("use_sim_time").value)

    def now_s(self) -> float:
        return self.get_clock().handle.get_now().nanoseconds * 1e-9

    def listen(
        self, kind: type, topic: str, callback: Callable[[Any], None], depth: int, **how: Any
    ) -> None:
        """Subscribe. A message that makes `callback` raise `InputError` is reported and skipped."""

        def guarded(message: Any) -> None:
            self.traffic.add(topic)
            try:
                callback(message)
            except InputError as error:
                self.faults.add(f"malformed messages on {topic}")
                self.refuse(f"{topic}: {error}")

        self._inputs.append(
            Input(self, kind, topic, guarded, depth, group=self._input_group, **how)
        )

    def serve_inputs(self, goes_on: Callable[[], bool]) -> None:
        waiter, due_s = InputWaiter(self, self._inputs, self.pace), time.monotonic() + _TICK_S
        while goes_on():
            waiter.serve(due_s - time.monotonic())
            if time.monotonic() >= due_s:
                due_s = max(due_s, time.monotonic() - _TICK_S / 2) + _TICK_S
                self._on_tick()

    def refuse(self, reason: str) -> None:
        """Report input that cannot be used. The node carries on."""
        self._refusal = reason, time.monotonic()
        self.log_once(ERROR, reason)

    def log_once(self, level: int, text: str) -> None:
        """Log, unless the same words, whatever their numbers, were logged a moment ago."""
        key, now_s = "".join(filter(str.isalpha, text)), time.monotonic()
        if now_s - self._logged.get(key, -_LOG_AGAIN_S) < _LOG_AGAIN_S:
            return
        recent = {k: t for k, t in list(self._logged.items()) if now_s - t < _LOG_AGAIN_S}
        self._logged = {**recent, key: now_s}
        if level == ERROR:
            self.get_logger().error(text)
        else:
            self.get_logger().warning(text)

    def _on_tick(self) -> None:
        for one in self._inputs:
            one.follow_publishers()
        self.tick()
        self._ticks += 1
        if self._ticks % _TICKS_IN_REPORT == 0:
            self._publish_diagnostics()

    def _report(self) -> Report:
        self.traffic.take_stock()
        self.faults.take_stock()
        report = Report()
        reason, when_s = self._refusal
        if reason and time.monotonic() - when_s < _REMEMBER_S:
            report.error(reason)
        if self.uses_sim_time and not self.now_s():
            report.warn("use_sim_time is set and /clock is silent; play the bag with --clock")
        self.diagnose(report)
        for name, total in self.faults.latest.items():
            report.values[name] = total
            if recent := self.faults.growth(name):
                report.warn(f"{name}: {recent:g}")
        return report

    def _publish_diagnostics(self) -> None:
        report = self._report()
        if time.monotonic() - self._started_s > _GRACE_S:
            for level, text in report.problems:
                self.log_once(level, text)
        status = DiagnosticStatus(
            level=bytes([report.level]),
            name=self.get_fully_qualified_name(),
            message=report.message,
            hardware_id=self.get_namespace(),
            values=[KeyValue(key=key, value=_text(value)) for key, value in report.values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)


def _text(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def run(make_node: Callable[[], QmagNode], name: str) -> int:
    """Spin until SIGINT or SIGTERM, and return the exit code."""
    log = rclpy.logging.get_logger(name)
    # rclpy's own handlers shut the context down under callbacks and workers that still publish.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: signals.append(number))
    warnings.showwarning = lambda message, *_, **__: log.warning(str(message))  # type: ignore
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        hint = " Write all the numbers of a list with a point." if "same type" in str(error) else ""
        print(f"error: {' '.join(str(error).split())}{hint}", file=sys.stderr)
        return BAD_INPUT
    try:
        code = _spin(make_node(), signals)
    except (InputError, OSError) as error:
        log.fatal(" ".join(str(error).split()))
        code = BAD_INPUT
    finally:
        rclpy.try_shutdown()
        for number in (signal.SIGINT, signal.SIGTERM):  # launch repeats the terminal's Ctrl-C
            signal.signal(number, signal.SIG_IGN)
    if threading.active_count() > 1:  # Python may abort if it ends under a worker in a search
        sys.stdout.flush()
        os._exit(code)
    return code


def _spin(node: QmagNode, signals: list[int]) -> int:
    def end_with_the_worker(crash: threading.ExceptHookArgs) -> None:
        if not node.stopping.is_set():
            traceback.print_exception(crash.exc_value)
        node.stopping.set()

    threading.excepthook = end_with_the_worker
    executor = SingleThreadedExecutor()
    executor.add_node(node)

    def goes_on() -> bool:
        return not signals and not node.stopping.is_set()

    def execute() -> None:
        while goes_on():
            executor.spin_once()

    helper = threading.Thread(target=execute, name="executor", daemon=True)
    try:
        node.parameters.check_names()
        if node.has_fast_inputs:
            helper.start()
            node.serve_inputs(goes_on)
        else:
            execute()
    finally:
        node.stopping.set()
        while helper.is_alive():
            executor.create_task(lambda: None)  # a mere wake would not end `spin_once`
            helper.join(0.05)
        node.close()
        executor.shutdown()
        node.destroy_node()
    return 0 if signals else 1
