"""`scripts/demo`: the real nodes as processes, and their poses beside the truth."""

import argparse
import math
import os
import random
import signal
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

import numpy as np
import rclpy
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from rclpy.signals import SignalHandlerOptions

from qmag_nav.errors import InputError
from qmag_nav.localization.estimate import Status
from qmag_nav.msg import MatchStatus
from qmag_nav.pipeline.messages import stamp_s
from qmag_nav.ros.launch.node_plan import PipelineOptions, plan
from qmag_nav.ros.launch.without_ros2_launch import Process, start_node
from qmag_nav.simulation.settings import SCENARIOS

_ROW_S = 1.0
_WAITING_ROW_S = 4.0
_LOCKED_ROWS = 8
_PATIENCE_S = 300.0
_STATUSES = {getattr(MatchStatus, status.name): status for status in Status}


class Observer:
    """Prints a row now and then. `errors_m` holds the error of each locked row."""

    def __init__(self, options: PipelineOptions) -> None:
        self.node = rclpy.create_node("demo", namespace=options.namespace)
        self.errors_m: list[float] = []
        self._truth: deque[tuple[float, float, float]] = deque(maxlen=1000)
        self._first_s = math.nan
        self._row_s = -math.inf
        self.node.create_subscription(PoseStamped, "ground_truth", self._on_truth, 100)
        self.node.create_subscription(MatchStatus, "match_status", self._on_status, 100)
        self.node.create_subscription(PoseWithCovarianceStamped, "pose", self._on_pose, 100)
        self._poses: deque[PoseWithCovarianceStamped] = deque(maxlen=1)

    def _on_truth(self, message: PoseStamped) -> None:
        place = message.pose.position
        self._truth.append((stamp_s(message.header.stamp), place.x, place.y))
        if self._poses and stamp_s(self._poses[0].header.stamp) <= self._truth[-1][0]:
            self._show_pose(self._poses.pop())

    def _on_pose(self, message: PoseWithCovarianceStamped) -> None:
        if not self._poses and stamp_s(message.header.stamp) >= self._row_s + _ROW_S:
            self._poses.append(message)  # until the truth has reached it

    def _on_status(self, message: MatchStatus) -> None:
        time_s = stamp_s(message.header.stamp)
        is_due = time_s >= self._row_s + _WAITING_ROW_S
        if self._truth and is_due and message.state != MatchStatus.LOCKED:
            self._row(time_s, _STATUSES[message.state], "")

    def _show_pose(self, message: PoseWithCovarianceStamped) -> None:
        time_s, place = stamp_s(message.header.stamp), message.pose.pose.position
        self.errors_m.append(math.dist((place.x, place.y), self._truth_at(time_s)))
        drms_m = math.sqrt(message.pose.covariance[0] + message.pose.covariance[7])
        numbers = f"{place.x:10.1f}{place.y:10.1f}{self.errors_m[-1]:9.1f}{drms_m:11.1f}"
        self._row(time_s, Status.LOCKED, numbers)

    def _truth_at(self, time_s: float) -> tuple[float, float]:
        times_s, x, y = np.transpose(self._truth)
        return float(np.interp(time_s, times_s, x)), float(np.interp(time_s, times_s, y))

    def _row(self, time_s: float, status: Status, numbers: str) -> None:
        if math.isnan(self._first_s):
            self._first_s = time_s
            print("\ntime s  status       true x    true y    pose x    pose y  error m  claimed m")
        self._row_s = time_s
        x, y = self._truth_at(time_s)
        print(f"{time_s - self._first_s:6.1f}  {status:9}{x:10.1f}{y:10.1f}{numbers}", flush=True)


def _watch(observer: Observer, processes: dict[str, Process]) -> None:
    deadline_s = time.monotonic() + _PATIENCE_S
    while len(observer.errors_m) < _LOCKED_ROWS:
        rclpy.spin_once(observer.node, timeout_sec=0.2)
        for name, process in processes.items():
            if process.has_ended:
                raise InputError(f"The {name} node has ended:\n{process.output.strip()}")
        if time.monotonic() > deadline_s:
            logs = "".join(process.output for process in processes.values())
            raise InputError(f"There was no lock in {_PATIENCE_S:.0f} s. The nodes said:\n{logs}")


def _demonstrate(options: PipelineOptions, folder: Path) -> None:
    specs = plan(options)
    print(f"Starting the ROS 2 nodes {', '.join(spec.name for spec in specs)}.")
    print("The sensors and the platform are simulated. The localizer is not told where it starts.")
    processes = {spec.name: start_node(spec, folder, {}) for spec in specs}
    try:
        rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
        observer = Observer(options)
        _watch(observer, processes)
    finally:
        for process in processes.values():
            process.interrupt()
        codes = {name: process.stop() for name, process in processes.items()}
        rclpy.try_shutdown()
    for name, code in codes.items():
        if code:
            raise InputError(f"The {name} node ended with code {code}:\n{processes[name].output}")
    print(f"\nLocked, a median of {np.median(observer.errors_m):.1f} m from the truth.")


def main() -> int:
    parser = argparse.ArgumentParser("scripts/demo", description="Run the nodes on a simulation.")
    parser.add_argument("--map", default="", help="an anomaly map; by default the synthetic one")
    parser.add_argument("--scenario", default="vehicle", choices=SCENARIOS)
    arguments = parser.parse_args()
    # The demo keeps to this computer, and out of the way of a robot's own nodes.
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ.setdefault("ROS_DOMAIN_ID", str(random.SystemRandom().randrange(215, 233)))
    map_path = arguments.map and str(Path(arguments.map).expanduser().absolute())
    namespace = f"qmag_demo_{os.getpid()}"
    options = PipelineOptions(map=map_path, scenario=arguments.scenario, namespace=namespace)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory() as folder:
            _demonstrate(options, Path(folder))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
