"""Real nodes as processes on real DDS, watched from this process. The benchmarks use it too."""

import os
import random
import signal
import socket
import threading
import time
from pathlib import Path

import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from rclpy.executors import SingleThreadedExecutor

from qmag_nav.ros.launch.node_plan import NodeSpec, PipelineOptions, plan
from qmag_nav.ros.launch.without_ros2_launch import Process, start_node

# Generous, for a busy machine; a passing test never waits it out.
PATIENCE_S = float(os.environ.get("QMAG_NAV_PATIENCE_S", 240))
_DOMAINS = range(70, 102)


def claim_domain():
    """A domain id that no other test on this machine has, until the returned socket closes."""
    for domain in random.SystemRandom().sample(_DOMAINS, len(_DOMAINS)):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0qmag_nav_test_domain_{domain}")
            return domain, claim
        except OSError:
            claim.close()
    raise RuntimeError("every test domain id is taken")


class Ros:
    """A context manager. Relative topic names are in the namespace `qmag`."""

    def __init__(self, folder):
        # A shell's background job ignores Ctrl-C, and `ros2 launch` would inherit that.
        if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        self.folder = Path(folder)
        self.processes = []
        self.diagnostics = {}  # every DiagnosticStatus heard, by the node's full name
        domain, self._claim = claim_domain()
        os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
        self.environment = {
            "ROS_DOMAIN_ID": str(domain),
            "ROS_HOME": str(self.folder / "home"),
            "ROS_LOG_DIR": str(self.folder / "log"),
            "PYTHONUNBUFFERED": "1",
        }
        self._context = rclpy.Context()
        self._context.init([], domain_id=domain, initialize_logging=False)
        self.node = rclpy.create_node(
            "harness",
            namespace="qmag",
            context=self._context,
            enable_rosout=False,
            start_parameter_services=False,
        )
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 100)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._is_done = False
        self._spinner = threading.Thread(target=self._spin, daemon=True)
        self._spinner.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.interrupt()
        for process in self.processes:
            process.stop()
        self._is_done = True
        self._spinner.join()
        self._executor.shutdown()
        self.node.destroy_node()
        self._context.shutdown()
        self._claim.close()

    def start(self, spec):
        folder = self.folder / f"process_{len(self.processes)}"
        self.processes.append(start_node(spec, folder, self.environment))
        return self.processes[-1]

    def start_one(self, executable, parameters=None, *, namespace="qmag"):
        """One node, with its parameters by dotted name."""
        return self.start(NodeSpec(executable, executable, namespace, parameters or {}))

    def start_pipeline(self, parameters=None, **arguments):
        """What localize.launch.py starts with these arguments, by node name."""
        specs = plan(PipelineOptions(**arguments))
        return {spec.name: self.start(spec.with_parameters(parameters or {})) for spec in specs}

    def command(self, *words):
        """Any other program on this domain, such as `ros2 bag play`."""
        log = self.folder / f"command_{len(self.processes)}.log"
        self.processes.append(Process([str(word) for word in words], log, self.environment))
        return self.processes[-1]

    def launch(self, file, **arguments):
        pairs = (f"{name}:={value}" for name, value in arguments.items())
        return self.command("ros2", "launch", "qmag_nav", file, *pairs)

    def collect(self, kind, topic, qos=10_000):
        """A list that grows with each message."""
        messages = []
        self.node.create_subscription(kind, topic, messages.append, qos)
        return messages

    def publisher(self, kind, topic, qos=10_000, *, subscribers=1):
        publisher = self.node.create_publisher(kind, topic, qos)
        self.wait_until(
            lambda: publisher.get_subscription_count() >= subscribers, f"a subscriber of {topic}"
        )
        return publisher

    def call(self, kind, service, **fields):
        """A service's answer. A request is repeated, since a new client may miss the first."""
        client = self.node.create_client(kind, service)
        self.wait_until(client.service_is_ready, f"the service {service}")
        for _ in range(int(PATIENCE_S / 10)):
            if answer := client.call(kind.Request(**fields), timeout_sec=10):
                return answer
        raise AssertionError(f"{service} does not answer.")

    def wait_until(self, condition, what="the condition", timeout_s=PATIENCE_S):
        """Return the condition's first true value, or fail with every process's output."""
        deadline_s = time.monotonic() + timeout_s
        while not (value := condition()):
            crashed = any(p.has_ended and "Traceback" in p.output for p in self.processes)
            if crashed or time.monotonic() > deadline_s:
                logs = "\n".join(process.output[-4000:] for process in self.processes)
                raise AssertionError(f"Gave up waiting for {what}.\n{logs}")
            time.sleep(0.02)
        return value

    def wait_for_more(self, messages, count=1):
        """The next `count` messages of a list from `collect`."""
        first = len(messages)
        self.wait_until(lambda: len(messages) >= first + count, f"{count} more messages")
        return messages[first : first + count]

    def wait_for_exit(self, process):
        self.wait_until(lambda: process.has_ended, "the process to end")
        return process.popen.returncode

    def wait_for_report(self, node, words="", *, level=None):
        """The next diagnostics of a node ("localizer" or "/a/localizer") that say these words."""
        reports = self.diagnostics.setdefault(node if node[0] == "/" else f"/qmag/{node}", [])
        first = len(reports)

        def found():
            fitting = (r for r in reports[first:] if level in (None, r.level))
            return next((report for report in fitting if words in report.message), None)

        return self.wait_until(found, f"{node} to report {words!r}")

    def _on_diagnostics(self, message):
        for status in message.status:
            self.diagnostics.setdefault(status.name, []).append(status)

    def _spin(self):
        while not self._is_done:
            self._executor.spin_once(timeout_sec=0.1)


def values_of(report):
    return {pair.key: pair.value for pair in report.values}
