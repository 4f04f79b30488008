"""How `qmag-nav localize` opens its log, and reads the localizer node's parameters."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.localization.inputs import StartGuess
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.bags.files import is_bag
from qmag_nav.recordings.csv_log import CsvLog
from qmag_nav.recordings.stream.source import Stream
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.ros.settings.nodes import (
    OFFSETS,
    LocalizerSettings,
    PlaceSettings,
    offset_spec,
    under,
)
from qmag_nav.ros.settings.parameter_file import read_parameters
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.ramsey import SensorSettings


@dataclass
class Topics:
    mag: list[str]
    odom: str | None
    vector: str | None
    gnss: str | None = None
    imu: str | None = None


class NodeParameters:
    """What a ROS parameter file tells the localizer node, under the flags that are not None."""

    def __init__(self, config: Path | None, **flags: Any) -> None:
        given = read_parameters(config, "qmag", "localizer") if config else {}
        own = {spec.name: given.get(spec.name, spec.default) for spec in LocalizerSettings.specs()}
        own |= {name: value for name, value in flags.items() if value is not None}
        self.config = config
        self.settings = LocalizerSettings(**own)
        self.datum = PlaceSettings(datum=given.get("datum", ())).datum
        self.base_frame = str(given.get("base_frame", "base_link"))
        self.own_frames = [str(given.get(f"{name}_frame", name)) for name in ("map", "odom")]
        self.formation = under("formation", given)
        self.offsets_m = {
            name: offset_spec(name).checked(value) for name, value in under(OFFSETS, given).items()
        }
        for name, offset_m in self.offsets_m.items():
            if len(offset_m) not in (3, 6):
                raise InputError(
                    f"In {config}, {OFFSETS}.{name} must be [forward, left, up], with or without "
                    "roll, pitch and yaw after them."
                )

    @property
    def files(self) -> list[Path]:
        """The parameter file, and those that it names."""
        if self.config is None:
            return []
        names = [*self.settings.calibration.split(","), self.settings.learn_calibration]
        names.append(load_settings(EstimatorSettings, self.config).weights)
        return [self.config, *(Path(name.strip()).expanduser() for name in names if name.strip())]


def open_chosen_log(
    path: Path,
    topics: Topics,
    columns: TableFormat | dict[str, str],
    node: NodeParameters,
    *,
    read_guess: Callable[[Any], StartGuess],
) -> Stream:
    """Where a bag has several topics of a type, a user at a terminal is asked which."""
    needs_odometry = node.settings.method == "tracker"
    form = columns if isinstance(columns, TableFormat) else TableFormat(columns)
    if not is_bag(path):
        if topics.mag or topics.odom or topics.vector or topics.gnss or topics.imu:
            raise InputError(f"{path} is not a bag, so it has no topics; see --column.")
        return CsvLog(path, offsets_m=node.offsets_m, needs_odometry=needs_odometry, form=form)
    form.refuse_for_bag(str(path))

    from qmag_nav.recordings.bag_log import BagLog  # rosbags is slow to import
    from qmag_nav.recordings.bags.reader import SeveralTopicsError
    from qmag_nav.sensing.estimator import FieldEstimator

    sensor = load_settings(SensorSettings, node.config)
    make_estimator = partial(FieldEstimator, sensor, load_settings(EstimatorSettings, node.config))
    while True:
        try:
            return BagLog(
                path,
                mag_topics=topics.mag,
                odom_topic=topics.odom,
                vector_topic=topics.vector,
                offsets_m=node.offsets_m,
                read_guess=read_guess,
                make_estimator=make_estimator,
                needs_odometry=needs_odometry,
                form=form,
                gnss_topic=topics.gnss,
                imu_topic=topics.imu,
                odometry=load_settings(OdometrySettings, node.config),
                base_frame=node.base_frame,
                formation=FormationSettings.from_mapping(node.formation),
            )
        except SeveralTopicsError as error:
            if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
                raise
            try:
                choice = _ask(error.topics, error.option)
            except EOFError:
                raise error from None
            if error.option == "--odom-topic":
                topics.odom = choice
            elif error.option == "--imu-topic":
                topics.imu = choice
            else:
                topics.mag = [choice]


def _ask(topics: list[str], option: str) -> str:
    from rich.console import Console
    from rich.prompt import IntPrompt

    console = Console(stderr=True, highlight=False)
    for number, topic in enumerate(topics, 1):
        console.print(f"  {number}  {topic}", markup=False)
    numbers = [str(number) for number in range(1, len(topics) + 1)]
    return topics[IntPrompt.ask(f"Which is the {option}?", choices=numbers, console=console) - 1]
