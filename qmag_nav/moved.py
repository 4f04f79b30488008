"""Keeps the import paths of released versions working after their modules have moved."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

# Old path: new path. A package takes its modules along, as does a prefix that ends in "_", and the
# longest old path that fits decides. A module that was split names all its parts, with spaces.
MOVED = {
    "bags": "recordings.bags",
    "cli.base_station_options": "cli.options.base_station",
    "cli.calibrate": "cli.calibration.calibrate",
    "cli.column_options": "cli.options.table",
    "cli.demo": "cli.simulation.demo",
    "cli.fix": "cli.navigation.fix",
    "cli.localize": "cli.navigation.localize",
    "cli.localize_inputs": "cli.options.log",
    "cli.localize_outputs": "cli.navigation.outputs",
    "cli.map_": "cli.map.",
    "cli.map_options": "cli.options.field_map",
    "cli.measure_sensor": "cli.sensor.measure_sensor",
    "cli.sense": "cli.sensor.sense",
    "cli.simulate": "cli.simulation.simulate",
    "cli.site_options": "cli.options.site",
    "cli.study_": "cli.study.",
    "cli.track_options": "cli.options.track",
    "cli.train": "cli.sensor.train",
    "cli.world_options": "cli.options.world",
    "drivers.errors": "drivers.base",
    "drivers.one_line": "drivers.sensor_survey",
    "drivers.scalar": "drivers.base",
    "drivers.swabian_": "drivers.swabian.",
    "fieldmap.attitude": "compensation.compass geo.rotations",
    "fieldmap.base_station": "compensation.base_station",
    "fieldmap.core_field": "fieldmap.core_lattice geo.core_field",
    "fieldmap.dates": "geo.dates",
    "fieldmap.frames": "geo.frames",
    "fieldmap.given_box": "fieldmap.regions",
    "fieldmap.igrf": "geo.igrf",
    "fieldmap.orientation": "fieldmap.grid",
    "fieldmap.spikes": "compensation.spikes",
    "fieldmap.survey": "mapping.survey",
    "fieldmap.survey.vector.iron": "compensation.turns.iron",
    "fieldmap.survey.vector.passes": "compensation.turns.passes",
    "localization.snapshot.places": "localization.snapshot.ranking",
    "logs": "recordings",
    "logs.bag_files": "recordings.bags.files",
    "logs.bag_writer": "recordings.bags.writer",
    "logs.bags": "recordings.bags.reader",
    "logs.base_station": "recordings.stations.files",
    "logs.base_station_iaga": "recordings.stations.iaga",
    "logs.cells": "recordings.tables.cells recordings.tables.clocks.texts",
    "logs.columns": "recordings.tables.columns recordings.tables.vocabulary",
    "logs.corrections": "pipeline.corrections",
    "logs.described": "recordings.stream.source",
    "logs.events": "pipeline.events",
    "logs.localizing": "tracks.offline",
    "logs.locating": "pipeline.stages",
    "logs.messages": "pipeline.messages",
    "logs.offline": "tracks.offline",
    "logs.ramsey_messages": "pipeline.ramsey_messages",
    "logs.survey": "recordings.surveys.files recordings.surveys.placing",
    "logs.survey_": "recordings.surveys.",
    "logs.survey_bag": "recordings.surveys.placing",
    "logs.surveys.dating": "recordings.surveys.files",
    "logs.table": "recordings.tables.reader",
    "logs.table_header": "recordings.tables.header",
    "logs.timeline": "pipeline.timeline",
    "logs.track_files": "tracks.files",
    "logs.truth": "tracks.truth recordings.reference",
    "logs.windows": "pipeline.windows",
    "pipeline.merger": "pipeline.stages",
    "pipeline.rotations": "geo.rotations",
    "report.compass_plot": "report.calibration_plots",
    "report.compensation_plot": "report.calibration_plots",
    "report.track_": "report.track.",
    "report.track_panels": "report.track.panels report.track.map_panel",
    "ros.display": "ros.nodes.display",
    "ros.driver_node": "ros.nodes.driver",
    "ros.estimator_node": "ros.nodes.estimator",
    "ros.feed": "ros.fusion.ekf_inputs",
    "ros.feed_messages": "ros.messages.fusion",
    "ros.feeder_node": "ros.nodes.ekf_feeder",
    "ros.fusion_plan": "ros.launch.fusion_plan",
    "ros.fusion_settings": "ros.fusion.settings",
    "ros.health": "ros.nodes.health",
    "ros.launch.replay.options": "ros.launch.options",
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
    "ros.replay_options": "ros.launch.options",
    "ros.replay_plan": "ros.launch.replay.plan",
    "ros.replay_starter_node": "ros.nodes.replay_starter",
    "ros.sensor_threads": "ros.nodes.sensor_threads",
    "ros.simulated_world": "ros.nodes.simulated_world",
    "ros.simulator_node": "ros.nodes.simulator",
    "sensing.compensation": "compensation.compensator",
    "sensing.compensation_": "compensation.",
    "sensing.network": "sensing.learned",
    "slam": "mapping.slam",
    "slam.odometry": "mapping.slam.drive",
    "slam.survey": "mapping.slam.loops",
    "tables": "recordings.tables",
    "tables.layouts.ulog": "recordings.tables.layouts.autopilots.detection",
    "tracks.reference": "recordings.reference",
}
# Old path: {old name: new name}.
RENAMED = {
    "fieldmap.attitude": {"turn_matrices": "attitude_matrices", "turned": "rotated"},
    "logs.described": {"DescribedLog": "Stream"},
    "logs.locating": {"Localizing": "Pipeline"},
    "pipeline.rotations": {
        "Turn": "Quaternion",
        "turn_by": "from_rotation_vector",
        "turn_from": "from_euler",
        "turn_of": "quaternion_of",
    },
}

_PREFIX = "qmag_nav."


def new_paths(old: str) -> list[str]:
    """Empty if no move touches this path. Neither has the leading "qmag_nav."."""
    starts = [one for one in MOVED if f"{old}.".startswith(one if one[-1] == "_" else f"{one}.")]
    start = max(starts, key=len, default="")
    return [new + old.removeprefix(start) for new in MOVED.get(start, "").split()]


class _OldPaths:
    """An import finder and loader. Python asks it only for what it cannot find as a file."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        paths = new_paths(name.removeprefix(_PREFIX)) if name.startswith(_PREFIX) else []
        if not (paths and (new := importlib.util.find_spec(_PREFIX + paths[0]))):
            return None
        # An old package is an empty one of its own, so that no file is loaded under two names.
        is_package = new.submodule_search_locations is not None
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if hasattr(module, "__path__"):
            return
        old = module.__name__.removeprefix(_PREFIX)
        parts = [importlib.import_module(_PREFIX + new) for new in new_paths(old)]
        if len(parts) == 1 and old not in RENAMED:
            sys.modules[module.__name__] = parts[0]  # the very module, so that patching it works
            return
        names = {k: v for part in parts for k, v in vars(part).items() if not k.startswith("__")}
        names |= {before: names[now] for before, now in RENAMED.get(old, {}).items()}
        vars(module).update(names)


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
