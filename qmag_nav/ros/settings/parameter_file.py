"""Reads a parameter file for one node: ROS's form, or the plain sections of `--config`.

ROS's own reader refuses `[1.5, 0, 0]` and a byte-order mark, so the launch files read it here.
"""

import datetime
import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qmag_nav.config_file import read_flat
from qmag_nav.errors import InputError

_MARK = "ros__parameters"


def read_parameters(path: str | Path, namespace: str, *names: str) -> dict[str, Any]:
    """The values for the node of these names, by dotted name, in types that ROS parameters have.

    Those under a name beat those under a wildcard, and a later name beats an earlier one.
    """
    path = Path(path).expanduser()
    entries = []
    for key, value in read_flat(path).items():
        selector, _, parameter = key.rpartition(f".{_MARK}.")
        pattern = selector.replace(".", "/") or "**"
        if value is None or value == []:  # ROS has no empty list, and it is the default anyway
            continue
        for rank, name in enumerate(filter(None, names), 1):
            if pattern == name or _matches(pattern, [*namespace.split("/"), name]):
                entries.append((rank if pattern.endswith(name) else 0, parameter, value))
    entries.sort(key=lambda entry: entry[0])
    return {parameter: _as_ros(value, parameter, path) for _, parameter, value in entries}


def refuse_misspelt_nodes(path: str | Path, names: Sequence[str]) -> None:
    """ROS would ignore their parameters in silence. Other nodes may share the file."""
    for key in read_flat(Path(path).expanduser()):
        selector = key.rpartition(f".{_MARK}.")[0]
        name = re.split("[/.]", selector)[-1]
        close = difflib.get_close_matches(name, names, n=1, cutoff=0.82)
        if close and not name.startswith(close[0]):
            raise InputError(f"{path} names a node {name!r}; did you mean {close[0]!r}?")
        if not selector and (slip := re.search(r"ros_+param\w*", key)) and slip[0] != _MARK:
            raise InputError(f"{path} has {slip[0]!r}; write {_MARK}, with two underscores.")


def _as_ros(value: Any, name: str, source: str | Path) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if not isinstance(value, list | tuple):
        return value
    if any(item is None or isinstance(item, list | dict) for item in value):
        raise InputError(f"In {source}, {name} must be a flat list such as [a, b].")
    kinds = {type(item) for item in value}
    if len(kinds) == 1 and kinds <= {bool, int, float, str}:
        return list(value)
    return [float(item) if kinds == {int, float} else str(item) for item in value]


def _matches(pattern: str, name_parts: list[str]) -> bool:
    wildcards = {"**": "(/[^/]+)*", "*": "/[^/]+"}
    parts = [part for part in pattern.split("/") if part]
    regex = "".join(wildcards.get(part, "/" + re.escape(part)) for part in parts)
    return re.fullmatch(regex, "".join(f"/{part}" for part in name_parts if part)) is not None
