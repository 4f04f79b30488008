"""`--config FILE.yaml`: sections of settings, plain or inside a ROS parameter file."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from qmag_nav.errors import InputError
from qmag_nav.settings import AnySettings, suggestion
from qmag_nav.text import open_text

SECTIONS = (
    "autopilot",
    "compensation",
    "driver",
    "estimator",
    "formation",
    "fusion",
    "gridding",
    "head",
    "map",
    "matching",
    "odometry",
    "quspin",
    "sensor",
    "simulated_head",
    "simulation",
    "swabian",
    "tracker",
    "training",
)
_ROS_PARAMETERS = "ros__parameters"


def load_settings(kind: type[AnySettings], path: str | Path | None, **flags: Any) -> AnySettings:
    """Defaults, then the file's section for `kind`, then each flag that is not None."""
    values = _read_section(path, kind.section) if path else {}
    values.update({name: value for name, value in flags.items() if value is not None})
    return kind.from_mapping(values)


def read_flat(path: str | Path) -> dict[str, Any]:
    """Every value of a YAML file, by its dotted name. A section given twice is merged."""
    with open_text(path) as file:
        try:
            document = yaml.load(file, _MergingLoader) or {}
        except _RepeatedError as error:
            raise InputError(f"{path} gives {error} two values; keep one.") from None
        except (yaml.YAMLError, ValueError) as error:
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
    if not isinstance(document, dict):
        raise InputError(f"{path} must hold sections of settings, such as 'tracker:'.")
    flat: dict[str, Any] = {}
    for name, value in _flatten(document):
        if repr(flat.setdefault(name, value)) != repr(value):
            raise InputError(f"{path} gives {name} two values; keep one.")
    return flat


class _RepeatedError(Exception):
    pass


class _MergingLoader(yaml.SafeLoader):
    """PyYAML by itself keeps only the last of two equal keys."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        own = [pair for pair in node.value if not pair[0].tag.endswith(":merge")]
        mapping = super().construct_mapping(node, deep=True)
        seen: dict[Any, Any] = {}
        for key_node, value_node in own:
            key, value = (self.construct_object(part, deep=True) for part in (key_node, value_node))
            seen[key] = _merged(seen.get(key), value, str(key))
        return mapping | seen


def _merged(first: Any, second: Any, name: str) -> Any:
    if isinstance(first, dict) and isinstance(second, dict):
        return first | {k: _merged(first.get(k), v, f"{name}.{k}") for k, v in second.items()}
    if first is not None and second is not None and repr(first) != repr(second):
        raise _RepeatedError(name)
    return first if second is None else second


def _read_section(path: str | Path, section: str) -> dict[str, Any]:
    values = {}
    for name, value in read_flat(path).items():
        _, for_node, name = name.rpartition(f"{_ROS_PARAMETERS}.")
        found, _, setting_name = name.partition(".")
        if found == section and setting_name:
            values[setting_name] = value
        elif for_node:  # a node's own parameters are for the node to check
            continue
        elif found not in SECTIONS:
            raise InputError(f"{path} has no section {found!r}; {suggestion(found, SECTIONS)}")
        elif not setting_name and value is not None:
            raise InputError(f"In {path}, '{found}:' must be followed by indented settings.")
    return values


def _flatten(tree: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
