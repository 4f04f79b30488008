"""An autopilot's messages of one kind, as an array for each field and `time_s`."""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError, warn

Topic = dict[str, Array]

_LONGEST_GAP_S = 2.0


@contextmanager
def reading(path: str | Path, layout: str, library: str) -> Iterator[None]:
    """These libraries have no error class of their own, and print what they think of a file."""
    complaints: deque[str] = deque(maxlen=1)
    output: Any = SimpleNamespace(write=lambda _: None)
    errors: Any = SimpleNamespace(write=complaints.append)
    try:
        with redirect_stdout(output), redirect_stderr(errors):
            yield
    except ImportError:
        raise InputError(
            f"{path} is a {layout}; to read it, run `pip install {library}`."
        ) from None
    except Exception as error:
        raise InputError(
            f"{path} is no whole {layout} ({str(error)[:80]!r}); copy it again."
        ) from error
    if complaints:
        warn_of_damage(path)


def warn_of_damage(path: str | Path) -> None:
    warn(f"Parts of {path} are damaged, and are left out.", stacklevel=1)


def collected(messages: Iterable[tuple[float, Any]], fields: Mapping[str, str]) -> dict[str, Topic]:
    """From pymavlink's messages with their times. A field that one lacks is 0, or as in `U=1`."""
    wanted = {kind: re.findall(r"(\w+)=?(\d*)", text) for kind, text in fields.items()}
    numbers: dict[str, dict[str, array[float]]] = {
        kind: {name: array("d") for name in ("time_s", *dict(wanted[kind]))} for kind in fields
    }
    for time_s, message in messages:
        topic = numbers[kind := message.get_type()]
        topic["time_s"].append(time_s)
        for name, default in wanted[kind]:
            topic[name].append(getattr(message, name, int(default or 0)))
    return {kind: {n: np.asarray(one) for n, one in numbers[kind].items()} for kind in fields}


def rows_of(topic: Topic, is_kept: Array | bool = True, **columns: Array) -> Topic:
    """In order, and one for each time. With `columns`, only those."""
    time_s = topic["time_s"]
    kept = np.flatnonzero(is_kept & np.isfinite(time_s))
    rows = kept[np.unique(time_s[kept], return_index=True)[1]]
    return {name: values[rows] for name, values in {**(columns or topic), "time_s": time_s}.items()}


def held(time_s: Array, topic: Topic, name: str, default: float) -> Array:
    """The latest value at each time; the first before there is one."""
    if not len((topic := rows_of(topic))["time_s"]):
        return np.full(len(time_s), default)
    return topic[name][np.maximum(np.searchsorted(topic["time_s"], time_s, side="right") - 1, 0)]


def between(time_s: Array, known_s: Array, values: Array) -> Array:
    """Interpolated, but not across a gap."""
    if len(known_s) < 2:
        return np.full(len(time_s), np.nan)
    step = np.clip(np.searchsorted(known_s, time_s) - 1, 0, len(known_s) - 2)
    found = np.interp(time_s, known_s, values, np.nan, np.nan)
    return np.where(np.diff(known_s)[step] <= _LONGEST_GAP_S, found, np.nan)
