"""The pins of each release, and the rule that holds the code to them: add, but never take away."""

import json
import math
from pathlib import Path

FOLDER = Path(__file__).parent
STORED = FOLDER / "stored"
RELEASES = ("aecdda8", "822e734")


def pinned(release, name):
    return json.loads((FOLDER / "pinned" / release / f"{name}.json").read_text(encoding="utf-8"))


def each_pinned(name):
    """(release, key) for every entry of every release."""
    return [(release, key) for release in RELEASES for key in pinned(release, name)]


def broken(pin, now, where=""):
    """What `now` lacks of `pin`. A dict may gain keys, and a list may grow at its end."""
    if isinstance(pin, dict | list) and isinstance(now, type(pin)):
        pin, now = (
            each if isinstance(each, dict) else dict(enumerate(each)) for each in (pin, now)
        )
        faults = []
        for key, value in pin.items():
            place = f"{where}/{key}"
            faults += broken(value, now[key], place) if key in now else [f"{place} is gone"]
        return faults
    if isinstance(pin, float) and isinstance(now, float):
        is_same = math.isclose(pin, now, rel_tol=1e-14, abs_tol=1e-6)
    else:
        is_same = pin == now
    return [] if is_same else [f"{where} was {pin!r} and is {now!r}"]


def assert_kept(pin, now):
    faults = broken(pin, json.loads(json.dumps(now)))
    assert not faults, "A release is broken:\n" + "\n".join(faults)
