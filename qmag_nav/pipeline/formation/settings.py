"""Settings of a formation, and the names that a follower's namespace gives."""

import re
from dataclasses import dataclass
from typing import ClassVar

from qmag_nav.errors import InputError
from qmag_nav.settings import Settings, setting

RELATIVE_POSE = "relative_pose"
SHARED = "shared/"  # the leader answers here, so a follower's own localizer keeps its topics
_NAMESPACE = re.compile(r"/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*", re.ASCII)


def name_of(namespace: str) -> str:
    return namespace.rpartition("/")[2]


def frame_of(namespace: str) -> str:
    return f"{name_of(namespace)}/base_link"


@dataclass(frozen=True)
class FormationSettings(Settings):
    section: ClassVar[str] = "formation"

    followers: tuple[str, ...] = setting(
        (), "The namespaces of the other vehicles. One with no leading slash is under the leader's."
    )
    sigma_m: float = setting(
        5.0,
        "1σ on each level axis of a relative position that states none, as those on /tf.",
        unit="m",
        minimum=0,
        maximum=1e5,
    )
    yaw_sigma_rad: float = setting(
        0.1,
        "1σ of a relative heading on /tf. From 1 on, it is unknown.",
        unit="rad",
        minimum=0,
        maximum=10,
    )
    stale_s: float = setting(
        1.0,
        "The longest gap between two relative poses that is interpolated.",
        unit="s",
        minimum=0.001,
        maximum=10,
    )
    wait_s: float = setting(
        1.0,
        "How long a reading waits for those of the other vehicles, to go in order.",
        unit="s",
        minimum=0,
        maximum=5,
    )
    late_s: float = setting(
        2.0,
        "What another vehicle stamps further than this from the odometry is skipped. A follower "
        "goes on alone after this long with no shared pose.",
        unit="s",
        minimum=0.1,
        maximum=10,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        names = set(map(name_of, filter(_NAMESPACE.fullmatch, self.followers)))
        if len(names) < len(self.followers):
            raise InputError(
                "formation.followers must be ROS namespaces whose last parts differ, such as "
                f"[/uav2, /uav3], not {list(self.followers)}."
            )
