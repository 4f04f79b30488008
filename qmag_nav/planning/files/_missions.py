"""MAVLink missions as text: QGroundControl's .plan and Mission Planner's .waypoints."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.planning.files._flown import ABOVE_HOME, ABOVE_SEA, LAND, WAYPOINT, Item, flown

_COLUMNS = 12
_QGC_ABSOLUTE = 2  # QGroundControl's own number for altitudes above the sea


def is_mission(text: str, path: Path) -> bool:
    is_plan = text.startswith("{") and re.search(r'"fileType"\s*:\s*"Plan"', text)
    return bool(is_plan) or text.startswith("QGC WPL") or path.suffix.lower() == ".waypoints"


def read_mission(text: str, path: Path) -> Array:
    """Rows of longitude, latitude and altitude."""
    if not text.startswith("{"):
        return flown(*_from_waypoints(text, path), path)
    try:
        mission = json.loads(text)["mission"]
        home = np.array(mission.get("plannedHomePosition", [0, 0, 0]), float).reshape(3)
        items = list(_from_plan(mission["items"], path))
    except InputError:
        raise
    except (AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
        problem = f"{type(error).__name__}: {str(error)[:80]}"
        raise InputError(f"{path} is not a whole plan ({problem}); save it again.") from None
    return flown(home, items, path)


def _from_plan(entries: list[Any], path: Path) -> Iterator[Item]:
    for entry in entries:
        if "TransectStyleComplexItem" in entry:  # a survey or a corridor scan
            yield from _from_plan(entry["TransectStyleComplexItem"]["Items"], path)
        elif "landCoordinate" in entry:
            frame = ABOVE_HOME if entry["altitudesAreRelative"] else ABOVE_SEA
            approach = entry.get("landingApproachCoordinate") or entry["loiterCoordinate"]
            for command, place in ((WAYPOINT, approach), (LAND, entry["landCoordinate"])):
                yield Item(-1, frame, command, np.array([0, 0, 0, 0, *place], float).reshape(7))
        elif kind := entry.get("complexItemType"):
            raise InputError(f"{path} has a {kind!r}, whose waypoints it does not hold; remove it.")
        else:  # older plans keep the last three apart
            params = np.array(entry["params"] + entry.get("coordinate", []), float).reshape(7)
            number = int(entry.get("doJumpId", -1))
            yield Item(number, int(entry["frame"]), int(entry["command"]), params)


def _from_waypoints(text: str, path: Path) -> tuple[Array, list[Item]]:
    title, *lines = text.splitlines() or [""]
    if not (version := re.match("QGC WPL (110|120)", title)):
        raise InputError(f"{path} does not begin with QGC WPL 110; save it from Mission Planner.")
    items = []
    for number, line in enumerate(lines, 2):
        # Between tabs, a comma is a decimal mark.
        cells = line.replace(",", "." if "\t" in line else " ").split()
        if not cells or cells[0].startswith("#"):
            continue
        try:
            row = np.array(cells, float).reshape(_COLUMNS)
            items.append(Item(int(cells[0]), int(cells[2]), int(cells[3]), row[4:11]))
        except ValueError:
            problem = f"is not the {_COLUMNS} numbers of a mission item; correct it"
            raise InputError(f"{path}, line {number}, {problem}.") from None
    has_home = version[1] == "110" and items and items[0].number == 0
    return items.pop(0).params[4:] if has_home else np.zeros(3), items


def as_plan(rows: Array) -> str:
    """From rows of longitude, latitude and altitude. A yaw of null leaves it to the autopilot."""
    places = rows[:, [1, 0, 2]].tolist()
    kind = {"type": "SimpleItem", "command": WAYPOINT, "frame": ABOVE_SEA, "autoContinue": True}
    items = [
        {**kind, "doJumpId": number, "params": [0, 0, 0, None, *place]}
        for number, place in enumerate(places, 1)
    ]
    mission = {"version": 2, "firmwareType": 0, "globalPlanAltitudeMode": _QGC_ABSOLUTE}
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "qmag-nav",
        "mission": {**mission, "plannedHomePosition": places[0], "items": items},
        "geoFence": {"version": 2, "circles": [], "polygons": []},
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=4) + "\n"


def as_waypoints(rows: Array) -> str:
    """Row 0 is home and is not flown, so the first place is written twice."""
    lines = (
        f"{n}\t{n == 0:d}\t{ABOVE_SEA}\t{WAYPOINT}\t0\t0\t0\t0\t{y:.10f}\t{x:.10f}\t{z:.3f}\t1\n"
        for n, (x, y, z) in enumerate([rows[0], *rows])
    )
    return "QGC WPL 110\n" + "".join(lines)
