"""Starts the nodes as processes where there is no `ros2 launch`: the demo, tests and benchmarks."""

import os
import signal
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import yaml
from ament_index_python import get_package_prefix

from qmag_nav.ros.launch.options import NodeSpec


class Process:
    """A child whose output goes to a file."""

    def __init__(self, command: list[str], log: Path, environment: Mapping[str, str]) -> None:
        self.log = log
        self._is_interrupted = False
        with log.open("wb") as file:
            self.popen = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                env={**os.environ, **environment},
                cwd=log.parent,
            )

    @property
    def output(self) -> str:
        return self.log.read_text(errors="replace")

    @property
    def has_ended(self) -> bool:
        return self.popen.poll() is not None

    def interrupt(self) -> None:
        """Ctrl-C, once: `ros2 launch` can hang on a second that follows at once."""
        if not self._is_interrupted:
            self._is_interrupted = True
            self.popen.send_signal(signal.SIGINT)

    def stop(self, timeout_s: float = 60.0) -> int:
        """Ctrl-C, then a kill if that fails. Returns the exit code."""
        self.interrupt()
        try:
            return self.popen.wait(timeout_s)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self) -> int:
        self.popen.kill()
        return self.popen.wait()


def start_node(spec: NodeSpec, folder: Path, environment: Mapping[str, str]) -> Process:
    """Run an installed executable. Its parameter file and its log go into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    parameters = folder / f"{spec.name}.yaml"
    parameters.write_text(yaml.safe_dump({"/**": {"ros__parameters": spec.parameters}}))
    program = Path(get_package_prefix("qmag_nav"), "lib", "qmag_nav", spec.executable)
    rules = {"__node": spec.name, "__ns": "/" + spec.namespace.strip("/"), **spec.remappings}
    command = [sys.executable, str(program), "--ros-args"]
    if spec.parameters:
        command += ["--params-file", str(parameters)]
    for ours, theirs in rules.items():
        command += ["-r", f"{ours}:={theirs}"]
    return Process(command, folder / f"{spec.name}.log", environment)
