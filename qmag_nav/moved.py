"""Keeps the import paths of released versions working after their modules have moved."""

import importlib
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Old path: new path. A module that was split names all of its parts, with spaces between.
MOVED = {
    "cli.column_options": "cli.table_options",
    "cli.localize_inputs": "cli.localizing.inputs",
    "cli.localize_outputs": "cli.localizing.outputs",
    "logs.bag_files": "bags.files",
    "logs.bag_writer": "bags.writer",
    "logs.bags": "bags.reader",
    "logs.base_station": "logs.stations.files",
    "logs.base_station_iaga": "logs.stations.iaga",
    "logs.cells": "tables.cells tables.clocks.texts",
    "logs.columns": "tables.columns tables.vocabulary",
    "logs.corrections": "pipeline.corrections",
    "logs.events": "pipeline.events",
    "logs.localizing": "logs.offline",
    "logs.locating": "pipeline.stages",
    "logs.messages": "pipeline.messages",
    "logs.ramsey_messages": "pipeline.ramsey_messages",
    "logs.survey": "logs.surveys.files logs.surveys.table",
    "logs.survey_bag": "logs.surveys.bag",
    "logs.survey_format": "logs.surveys.format",
    "logs.table": "tables.reader",
    "logs.table_header": "tables.header",
    "logs.timeline": "pipeline.timeline",
    "logs.track_files": "tracks.files",
    "logs.truth": "tracks.truth tracks.reference",
    "logs.windows": "pipeline.windows",
    "ros.display": "ros.nodes.display",
    "ros.driver_node": "ros.nodes.driver",
    "ros.estimator_node": "ros.nodes.estimator",
    "ros.feed": "ros.fusion.ekf_inputs",
    "ros.feed_messages": "ros.messages.fusion",
    "ros.feeder_node": "ros.nodes.ekf_feeder",
    "ros.fusion_plan": "ros.launch.fusion_plan",
    "ros.fusion_settings": "ros.fusion.settings",
    "ros.health": "ros.nodes.health",
    "ros.launching": "ros.launch.actions",
    "ros.localizer_node": "ros.nodes.localizer",
    "ros.node": "ros.nodes.base",
    "ros.node_settings": "ros.settings.nodes",
    "ros.parameter_file": "ros.settings.parameter_file",
    "ros.parameters": "ros.settings.parameters",
    "ros.pipeline": "ros.launch.node_plan",
    "ros.pose_messages": "ros.messages.poses",
    "ros.processes": "ros.launch.without_ros2_launch",
    "ros.ramsey_messages": "ros.messages.ramsey",
    "ros.replay_actions": "ros.launch.replay.actions",
    "ros.replay_options": "ros.launch.replay.options",
    "ros.replay_plan": "ros.launch.replay.plan",
    "ros.replay_starter_node": "ros.nodes.replay_starter",
    "ros.sensor_threads": "ros.nodes.sensor_threads",
    "ros.simulated_world": "ros.nodes.simulated_world",
    "ros.simulator_node": "ros.nodes.simulator",
    "sensing.compensation": "compensation.compensator",
    "sensing.compensation_coverage": "compensation.coverage",
    "sensing.compensation_file": "compensation.file",
    "sensing.compensation_fit": "compensation.fit",
    "sensing.compensation_regression": "compensation.regression",
    "sensing.compensation_settings": "compensation.settings",
    "sensing.compensation_solver": "compensation.solver",
    "sensing.compensation_terms": "compensation.terms",
}
# Old path: {old name: new name}.
RENAMED = {"logs.locating": {"Localizing": "Pipeline"}}

_PREFIX = "qmag_nav."


class _OldPaths:
    """An import finder and loader. Python asks it only for what it cannot find as a file."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)
        parts = [importlib.import_module(_PREFIX + new) for new in MOVED[old].split()]
        if len(parts) == 1 and old not in RENAMED:
            sys.modules[module.__name__] = parts[0]  # the very module, so that patching it works
            return
        names = {k: v for part in parts for k, v in vars(part).items() if not k.startswith("__")}
        names |= {before: names[now] for before, now in RENAMED.get(old, {}).items()}
        vars(module).update(names)


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
