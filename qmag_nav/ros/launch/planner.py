"""Plans a launch in the nodes' Python, for a launch file that runs in another.

An apt `ros2` runs under the system's Python, which lacks what pip put in the virtual environment:
`rosbags`, `charset_normalizer`, or whatever a lab's own driver imports.
"""

import contextlib
import json
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.ros.launch.options import FusionOptions, NodeSpec, PipelineOptions, ReplayOptions


class Plan(NamedTuple):
    """`command` is the recorder's or the player's, if there is one."""

    nodes: list[NodeSpec]
    command: list[str]
    description: str


def ask_planner(options: PipelineOptions, replay: ReplayOptions | None, folder: Path) -> Plan:
    """With `replay`, for a bag. Files that the plan needs are written into `folder`."""
    return _ask(options, replay, None, folder)


def ask_fusion_planner(options: PipelineOptions, fusion: FusionOptions) -> list[NodeSpec]:
    """The feeder, and then the filters."""
    return _ask(options, None, fusion, Path()).nodes


def _ask(
    options: PipelineOptions,
    replay: ReplayOptions | None,
    fusion: FusionOptions | None,
    folder: Path,
) -> Plan:
    from ament_index_python import get_package_prefix

    program = Path(get_package_prefix("qmag_nav"), "lib", "qmag_nav", "launch_planner")
    question = json.dumps(
        [*(one and asdict(one) for one in (options, replay, fusion)), str(folder)]
    )
    run = subprocess.run([program], input=question, stdout=subprocess.PIPE, text=True)
    if run.returncode or not run.stdout:
        raise InputError("The launch cannot be planned; the reason is above.")
    answer = json.loads(run.stdout)
    if "error" in answer:
        raise InputError(answer["error"])
    return Plan([NodeSpec(**node) for node in answer["nodes"]], answer["command"], answer["text"])


def _plan(given: Any, replay: Any, fusion: Any, folder: str) -> Plan:
    options = PipelineOptions(**given)
    if fusion:
        from qmag_nav.ros.launch.fusion_plan import plan_fusion

        feeder, filters = plan_fusion(options, FusionOptions(**fusion))
        return Plan([feeder, *filters], [], "")
    if replay and options.autopilot:
        raise InputError("A bag's positions must not reach an autopilot; leave out autopilot.")
    if replay:
        from qmag_nav.ros.launch.replay.plan import plan_replay

        played = plan_replay(options, ReplayOptions(**replay))
        return Plan(played.nodes, played.player_command(Path(folder)), str(played))
    from qmag_nav.ros.launch.node_plan import plan, recorder_command

    nodes = plan(options)
    return Plan(nodes, recorder_command(options, nodes) if options.record else [], "")


def main() -> int:
    answer: dict[str, Any]
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a driver's module may print
            nodes, command, text = _plan(*json.load(sys.stdin))
        answer = {"nodes": list(map(asdict, nodes)), "command": command, "text": text}
    except (InputError, OSError) as error:
        answer = {"error": str(error)}
    json.dump(answer, sys.stdout, default=str)
    return 0
