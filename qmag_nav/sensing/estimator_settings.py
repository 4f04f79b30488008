"""Settings of the field estimator."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from qmag_nav.settings import Settings, setting

POLICIES = ("analytic", "two-stage", "bonato", "fixed-tau")
_rate = partial(setting, unit="nT/s", minimum=0.0, maximum=1e6)


@dataclass(frozen=True)
class EstimatorSettings(Settings):
    """How shots are chosen, for how long, and how the field is expected to move."""

    section: ClassVar[str] = "estimator"

    policy: str = setting("analytic", "How tau and phase are chosen.", choices=POLICIES)
    budget_s: float = setting(
        0.1,
        "Time charged for the shots of one estimate, without the gaps between batches.",
        unit="s",
        minimum=1e-6,
        maximum=600.0,
    )
    rate_sigma_nt_per_s: float = _rate(
        math.nan,
        "Likely rate of the field (1σ). Unset: 20, or less for a sensor too slow to follow that; "
        "0 for bonato and fixed-tau.",
    )
    rate_change_nt_per_s: float = _rate(
        math.nan,
        "Likely change of that rate in a second (1σ). Unset: 10, or less for a slow sensor.",
    )
    weights: str = setting("", "two-stage: a file from `qmag-nav train`. Empty: the shipped one.")
    fixed_tau_s: float = setting(
        math.nan,
        "fixed-tau: its tau. Unset: the longest that tells the whole range apart.",
        unit="s",
        minimum=1e-12,
        maximum=1.0,
    )
    hum: str = setting(
        "auto",
        "When to follow mains hum shot by shot. auto: once the counts show it. always: from the "
        "first window. A head always does.",
        choices=("auto", "always", "never"),
    )
