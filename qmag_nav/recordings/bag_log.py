"""A journey from a bag, as the localizer node would hear it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qmag_nav.localization.inputs import StartGuess
from qmag_nav.pipeline.events import Event
from qmag_nav.pipeline.formation.settings import FormationSettings, name_of
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.recordings.bags.reader import Bag, Message, open_bag
from qmag_nav.recordings.stream._bag import BagStream
from qmag_nav.recordings.stream._followers import namespace_of
from qmag_nav.recordings.stream._topics import choose_topics, own_topic
from qmag_nav.recordings.stream.samples import Choices, Wanted
from qmag_nav.recordings.tables.cells import format_time
from qmag_nav.recordings.tables.format import TableFormat
from qmag_nav.sensing.estimator import FieldEstimator

Convert = Callable[[Message], Event | None]


class BagLog(BagStream):
    """It chooses its topics at once; `SeveralTopicsError` asks for a choice. See `Choices`.

    With no `form`, `date_s` is when a clock that starts at zero began.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        mag_topics: Sequence[str] = (),
        odom_topic: str | None = None,
        vector_topic: str | None = None,
        offsets_m: Mapping[str, Sequence[float]] | None = None,
        read_guess: Callable[[Any], StartGuess] | None = None,
        make_estimator: Callable[[], FieldEstimator] = FieldEstimator,
        needs_odometry: bool = True,
        date_s: float = math.nan,
        gnss_topic: str | None = None,
        odometry: OdometrySettings | None = None,
        base_frame: str = "base_link",
        form: TableFormat | None = None,
        formation: FormationSettings | None = None,
        imu_topic: str | None = None,
    ) -> None:
        form = form or TableFormat(date=format_time(date_s))
        topics = mag_topics, odom_topic, vector_topic, gnss_topic
        formation = formation or FormationSettings()
        choices = Choices(
            form, offsets_m, *topics, odometry, base_frame, read_guess, make_estimator, formation
        )
        super().__init__(str(path), choices := replace(choices, imu_topic=imu_topic))
        self.needs_odometry = needs_odometry
        with open_bag(path) as bag:
            wanted = Wanted(odometry=needs_odometry, fixes=True, is_live=True)
            roles = choose_topics(bag, choices, wanted)
        others = dict.fromkeys(map(namespace_of, roles.get("followers", ())))
        self.formation = replace(formation, followers=tuple(others))
        self.formation_topics = {
            topic: name_of(space := namespace_of(topic)) + topic.removeprefix(space)
            for role in ("followers", "relative poses", "shared poses")
            for topic in roles.get(role, ())
        }
        """With the name of each under a localizer's namespace, such as `two/relative_pose`."""
        self.mag_topics = roles["field"]
        firsts = (roles.get(role, [""])[0] for role in ("odometry", "attitude", "GNSS"))
        self.odom_topic, self.imu_topic, self.gnss_source = firsts

    def own_topic(self, bag: Bag, name: str, kind: str) -> str:
        return own_topic(bag, self.mag_topics[0], name, kind)
