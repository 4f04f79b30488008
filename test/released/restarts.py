"""A tracker that is stopped part of the way through a stored flight, and started again."""

from released.flights import FOLDER

from qmag_nav import OdometrySample, Tracker, open_map
from qmag_nav.logs.csv_log import CsvLog
from qmag_nav.resources import shipped_file
from qmag_nav.ros.localizing.state_file import StateFile
from qmag_nav.ros.settings.nodes import ResumeSettings

# Each is saved as NAME.state.json, after so many rows.
STOPS = {"cold": (shipped_file("maps/synthetic.tif"), 150), "hall": (FOLDER / "hall.tif", 300)}


def _rows(name):
    events = list(CsvLog(FOLDER / f"{name}.csv.gz").events())
    samples = [event for event in events if isinstance(event, OdometrySample)]
    readings = [one for event in events for one in getattr(event, "readings", ())]
    return list(zip(samples, readings, strict=True))


def _followed(tracker, rows):
    estimates = []
    for sample, reading in rows:
        tracker.add_odometry(sample)
        tracker.add_reading(reading)
        estimates += tracker.update()
    return estimates


def _state_file(path):
    return StateFile(ResumeSettings(state_file=str(path)), "/qmag/localizer")


def stop(name, path):
    map_path, count = STOPS[name]
    tracker, rows = Tracker(open_map(map_path)), _rows(name)[:count]
    _followed(tracker, rows)
    _state_file(path).save(tracker, rows[-1][0], False)


def start_again(name, path, rows_after):
    map_path, count = STOPS[name]
    tracker, rows = Tracker(open_map(map_path)), _rows(name)[count : count + rows_after]
    _state_file(path).resume(tracker, rows[0][0], None)
    return _followed(tracker, rows)
