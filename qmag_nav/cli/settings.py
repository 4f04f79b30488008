"""`qmag-nav settings`: the reference of all settings, from the classes that define them."""

import math
from typing import Annotated, Any

import typer

from qmag_nav.autopilot.settings import AutopilotSettings
from qmag_nav.compensation.settings import CompensationSettings
from qmag_nav.drivers.quspin import QuSpinSettings
from qmag_nav.drivers.simulated_head.settings import HeadFlaws
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError
from qmag_nav.fieldmap.map_settings import MapSettings
from qmag_nav.localization.snapshot.settings import MatchingSettings
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.mapping.survey.settings import GriddingSettings
from qmag_nav.pipeline.formation.settings import FormationSettings
from qmag_nav.pipeline.odometry_forms import OdometrySettings
from qmag_nav.ros.fusion.settings import FusionSettings
from qmag_nav.sensing.estimator_settings import EstimatorSettings
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.settings import Settings, SettingSpec, suggestion
from qmag_nav.simulation.settings import SimulationSettings
from qmag_nav.training.settings import TrainingSettings

KINDS: tuple[type[Settings], ...] = (
    MapSettings,
    TrackerSettings,
    OdometrySettings,
    FormationSettings,
    MatchingSettings,
    FusionSettings,
    AutopilotSettings,
    SensorSettings,
    EstimatorSettings,
    HeadSettings,
    SwabianSettings,
    QuSpinSettings,
    CompensationSettings,
    GriddingSettings,
    SimulationSettings,
    HeadFlaws,
    TrainingSettings,
)
_INTRODUCTION = """\
# Settings

`qmag-nav settings` prints this page from the code. A command takes settings from
`--config FILE.yaml`, and its flags override the file:

```yaml
tracker:
  odometry: wheel
sensor:
  overhead_s: 1.0e-4
```

In ROS the same settings are parameters named `section.name`, such as `tracker.odometry`, and a ROS
parameter file also works as `--config`. The nodes' own parameters are in [ros.md](ros.md).
"""


def command(
    section: Annotated[str | None, typer.Argument(help="Print this section alone.")] = None,
) -> None:
    """List the settings of --config files and ROS parameters, as Markdown."""
    kinds = {kind.section: kind for kind in KINDS}
    if section is None:
        print("\n".join([_INTRODUCTION, *map(_table, KINDS)]), end="")
    elif section in kinds:
        print(_table(kinds[section]), end="")
    else:
        raise InputError(f"There is no section {section!r}; {suggestion(section, kinds)}")


def _table(kind: type[Settings]) -> str:
    rows = [
        (f"`{spec.name}`", _default(spec.default), spec.unit, _limits(spec), spec.description)
        for spec in kind.specs()
    ]
    lines = [("Name", "Default", "Unit", "Range", "Meaning"), ("---",) * 5, *rows]
    table = "".join(
        f"| {' | '.join(cell.replace('|', '&#124;') for cell in line)} |\n" for line in lines
    )
    return f"## {kind.section}\n\n{table}"


def _default(value: Any) -> str:
    if value in ("", ()) or (isinstance(value, float) and math.isnan(value)):
        return "unset"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_default, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def _limits(spec: SettingSpec) -> str:
    if spec.minimum is not None and spec.maximum is not None:
        return f"{spec.minimum:g} to {spec.maximum:g}"
    if spec.minimum is not None:
        return f"≥ {spec.minimum:g}"
    if spec.maximum is not None:
        return f"≤ {spec.maximum:g}"
    return ", ".join(choice for choice in spec.choices if choice)
