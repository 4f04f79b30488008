"""What is read from each of the files that the release wrote."""

import dataclasses
import hashlib

import numpy as np
from qmag_nav.logs.bags import open_bag
from qmag_nav.sensing.compensation_file import load_calibration
from released.pins import STORED

from qmag_nav import open_map
from qmag_nav.logs.bag_log import BagLog
from qmag_nav.sensing.learned import load_weights

BAGS = [f"{kind}_{storage}" for kind in ("estimates", "ramsey") for storage in ("mcap", "sqlite3")]


def plain(value):
    """As JSON holds it. A long array becomes its shape and a digest of its values."""
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, np.ndarray) and value.size > 4:
        numbers = np.nan_to_num(value.astype("<f8"), nan=1e300)
        return f"{value.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return "nan" if value != value else value


def of_map(name):
    field_map = open_map(STORED / name)
    last_row, last_col = (size - 1 for size in field_map.grid.shape)
    corners = field_map.grid.to_geodetic(np.array([0, last_row]), np.array([0, last_col]))
    names = "anomaly_nt", "uncertainty_nt", "altitude_m", "altitude_span_m"
    found = {name: getattr(field_map, name) for name in names}
    found["corners_millidegrees"] = [1000 * each for each in corners]
    return plain(found | {"index": dict(getattr(field_map, "index_arrays", {}))})


def of_calibration():
    calibration = load_calibration(STORED / "calibration.json")
    vector_nt, rate = np.array([[21e3, -4e3, -43e3]]), np.array([[900.0, 50.0, -400.0]])
    earth_nt = calibration.earth_nt(np.array([48e3]), vector_nt, rate, np.array([[7.0]]))
    return plain(calibration) | {"corrects 48000 nT to": plain(earth_nt)}


def of_weights():
    return plain(load_weights(STORED / "weights.npz"))


def of_bag(name):
    """For each topic: its type, how many messages it has, and its first and last."""
    with open_bag(STORED / name) as bag:
        found = {topic: {"type": kind, "messages": []} for topic, kind in bag.types.items()}
        for message in bag.messages(bag.types):
            found[message.topic]["messages"].append([message.recorded_s, plain(message.content)])
    for topic in found.values():
        messages = topic.pop("messages")
        topic.update(count=len(messages), first=messages[0], last=messages[-1])
    return found


def readings_of(name):
    """The readings that a bag gives the localizer. Raw results are estimated again."""
    events = BagLog(STORED / name).events()
    return [plain(reading) for event in events for reading in getattr(event, "readings", ())]


def contents():
    return {
        "prepared.qmap": lambda: of_map("prepared.qmap"),
        "surveyed.tif": lambda: of_map("surveyed.tif"),
        "calibration.json": of_calibration,
        "weights.npz": of_weights,
        **{name: lambda name=name: of_bag(name) for name in BAGS},
    }
