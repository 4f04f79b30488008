"""Settings of snapshot matching."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from qmag_nav.settings import Settings, setting

PIPELINES = ("gradient", "corner", "gradient-corner", "corner-gradient")
SEARCHES = ("exact", "coarse-to-fine", "scan")
_sigma_nt = partial(setting, unit="nT", minimum=0.0, maximum=1e4)


@dataclass(frozen=True)
class MatchingSettings(Settings):
    """What is compared with the map, how far it is trusted, and how the map is searched."""

    section: ClassVar[str] = "matching"

    metric: str = setting(
        "corner",
        "corner compares the readings, gradient only their differences. A pair names the coarse "
        "and the fine pass of coarse-to-fine; other searches use its second half.",
        choices=PIPELINES,
    )
    search: str = setting(
        "exact",
        "exact gives the answer of scan, which tries every cell; coarse-to-fine is the paper's.",
        choices=SEARCHES,
    )
    map_error_nt: float = _sigma_nt(
        0.0, "Error of each map node (1σ), on top of the map's own uncertainty band."
    )
    offset_sigma_nt: float = _sigma_nt(
        0.05, "Unknown offset common to all sensors (1σ). Daily variation needs about 30."
    )
    unknown_sigma_nt: float = _sigma_nt(
        1.0, "Error (1σ) of a reading that states none.", minimum=1e-3
    )
    lock_probability: float = setting(
        0.995, "Probability that one place needs for a lock.", minimum=0.5, maximum=0.9999
    )
    lost_probability: float = setting(
        1e-4, "Chance that noise alone makes the true place fail.", minimum=1e-12, maximum=0.1
    )
    doubt: float = setting(
        0.005,
        "Chance that errors are far greater than stated: an offset of some 50 nT, or in gradient "
        "space four times the noise. Places that would then fit count against a lock.",
        minimum=0.0,
        maximum=0.5,
    )
    on_nodes: float = setting(
        0.9,
        "Chance that an array with the size and heading of a map cell stands on a cell's corners, "
        "as the paper's does. At 0 it is treated like any other array, and at 1 no other "
        "position is tried.",
        minimum=0.0,
        maximum=1.0,
    )
    candidates: int = setting(10, "Most candidates to report.", minimum=1, maximum=10_000)
    stride: int = setting(4, "coarse-to-fine: step of the coarse pass.", unit="cells", minimum=1)
    seeds: int = setting(
        200, "coarse-to-fine: coarse cells that are refined.", minimum=1, maximum=10_000
    )
    window: int = setting(
        4,
        "coarse-to-fine: reach of the fine pass to each side of a seed.",
        unit="cells",
        minimum=0,
        maximum=32,
    )

    @property
    def coarse_metric(self) -> str:
        return self.metric.split("-")[0]

    @property
    def fine_metric(self) -> str:
        return self.metric.split("-")[-1]

    @property
    def fewest_readings(self) -> int:
        return 2 if "gradient" in self.metric else 1
