"""What is read from each of the files that the releases wrote."""

import dataclasses
import hashlib

import numpy as np

from qmag_nav import open_map
from qmag_nav.compensation.compass import load_compass_calibration
from qmag_nav.logs.bag_log import BagLog
from qmag_nav.logs.bags import open_bag
from qmag_nav.planning.files.reading import read_route
from qmag_nav.sensing.compensation_file import load_calibration
from qmag_nav.sensing.head.calibration import load_head_calibration
from qmag_nav.sensing.head.settings import HeadSettings
from qmag_nav.sensing.learned import load_weights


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


def of_map(path):
    field_map = open_map(path)
    last_row, last_col = (size - 1 for size in field_map.grid.shape)
    corners = field_map.grid.to_geodetic(np.array([0, last_row]), np.array([0, last_col]))
    names = "anomaly_nt", "uncertainty_nt", "altitude_m", "altitude_span_m"
    names += "vector_nt", "vector_uncertainty_nt"
    found = {name: getattr(field_map, name) for name in names}
    found["is_local"] = field_map.grid.is_local
    found["corners_millidegrees"] = [1000 * each for each in corners]
    return plain(found | {"index": dict(getattr(field_map, "index_arrays", {}))})


def of_calibration(path):
    calibration = load_calibration(path)
    vector_nt, rate = np.array([[21e3, -4e3, -43e3]]), np.array([[900.0, 50.0, -400.0]])
    earth_nt = calibration.earth_nt(np.array([48e3]), vector_nt, rate, np.array([[7.0]]))
    return plain(calibration) | {"corrects 48000 nT to": plain(earth_nt)}


def of_compass(path):
    calibration = load_compass_calibration(path)
    raw_nt = np.array([30e3, -4e3, -40e3])
    corrected = calibration.corrected(np.linalg.norm(raw_nt), raw_nt)
    return plain(calibration) | {"corrects a reading to": plain(corrected)}


def of_head(path):
    calibration = load_head_calibration(path, HeadSettings())
    raw = np.array([[21e3, -4e3, -43e3]]), np.array([28.0])
    corrected = calibration.vectors_nt(*raw), calibration.variances_nt2(*raw)
    return plain(calibration) | {"corrects a reading to": plain(corrected)}


def of_route(path):
    route = read_route(path)
    return plain([route.latitude, route.longitude, route.altitude_m])


def of_bag(path):
    """For each topic: its type, how many messages it has, and its first and last."""
    with open_bag(path) as bag:
        found = {topic: {"type": kind, "messages": []} for topic, kind in bag.types.items()}
        for message in bag.messages(bag.types):
            found[message.topic]["messages"].append([message.recorded_s, plain(message.content)])
    for topic in found.values():
        messages = topic.pop("messages")
        topic.update(count=len(messages), first=messages[0], last=messages[-1])
    return found


def readings_of(path):
    """The readings that a bag gives the localizer. Raw results are estimated again."""
    events = BagLog(path).events()
    return [plain(reading) for event in events for reading in getattr(event, "readings", ())]


def _bags(*kinds):
    return {f"{kind}_{storage}": of_bag for kind in kinds for storage in ("mcap", "sqlite3")}


READERS = {
    "aecdda8": {
        "prepared.qmap": of_map,
        "surveyed.tif": of_map,
        "calibration.json": of_calibration,
        "weights.npz": lambda path: plain(load_weights(path)),
        **_bags("estimates", "ramsey"),
    },
    "822e734": {
        **dict.fromkeys(("hall.tif", "hall.qmap", "hall_magnitude.tif", "laps.tif"), of_map),
        "hall_on_earth.tif": of_map,
        "compass.json": of_compass,
        "head.json": of_head,
        "learnt.json": of_calibration,
        **dict.fromkeys(("route.csv", "route.geojson", "route.gpx"), of_route),
        **_bags("head"),
    },
}
