"""The tracker's state on disk, for a localizer that is started again. There is no ROS in it."""

import dataclasses
import json
import math
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

from qmag_nav.errors import InputError
from qmag_nav.geo.frames import offset_m
from qmag_nav.localization.inputs import OdometrySample, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.ros.settings.nodes import ResumeSettings
from qmag_nav.storage import atomic_path, check_format

_KIND, _VERSION = "localizer state", 1
_MOST_BYTES = 50_000_000


class _Saved(NamedTuple):
    wall_s: float
    odometry_s: float
    odometry_m: complex
    is_summed: bool
    place: tuple[float, float]
    tracker: dict[str, Any] | None


def default_path(node_name: str, is_simulated: bool) -> Path:
    """One file for each node of each ROS domain. A simulation never replaces a vehicle's state."""
    home = Path(os.environ.get("ROS_HOME") or "~/.ros").expanduser()
    parts = os.environ.get("ROS_DOMAIN_ID") or "0", *filter(None, node_name.split("/"))
    return home / "qmag_nav" / ("-".join(parts) + "-simulated" * is_simulated + ".json")


class StateFile:
    """`problem` says why the file cannot be read or written. The localizer works on regardless."""

    def __init__(self, settings: ResumeSettings, node_name: str) -> None:
        self._settings = settings
        given = settings.state_file and Path(settings.state_file).expanduser()
        self.path = given or default_path(node_name, bool(settings.journey_id))
        self.problem = ""
        self._saved: _Saved | None = None
        self._place = (math.nan, math.nan)
        self._has_file = os.path.exists(self.path)  # noqa: PTH110 (it never raises)
        if not settings.resume_within_s:
            return
        try:
            self._saved = self._read()
        except FileNotFoundError:
            pass
        except InputError:
            if given:  # it may be a file of the user's, named by mistake
                raise
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            if given and not self._looks_like_ours():
                raise InputError(
                    f"{given} is not a saved state; give state_file a new name."
                ) from error
            self.problem = f"{self.path} cannot be read, so nothing is resumed"

    def resume(self, tracker: Tracker, first: OdometrySample, start: StartGuess | None) -> str:
        """Call before the tracker gets its first odometry. Returns what was done, for the log."""
        saved, self._saved = self._saved, None
        if saved is None:
            return ""
        self._place, limit_s = saved.place, self._settings.resume_within_s
        gap_s, age_s = first.time_s - saved.odometry_s, time.time() - saved.wall_s
        is_fresh = 0 <= gap_s <= limit_s and 0 <= age_s <= limit_s
        here_m = complex(first.x_m, first.y_m)
        goes_on = (
            is_fresh
            if saved.is_summed
            else gap_s >= 0 and abs(here_m - saved.odometry_m) < abs(here_m)
        )
        done = []
        if start and start.trusted and goes_on and _is_elsewhere(saved.place, start):
            tracker.set_start(dataclasses.replace(start, trusted=False))
            done.append("The vehicle has left its start, which is now only a guess.")
        if is_fresh and saved.tracker and not saved.is_summed:
            tracker.resume(saved.tracker)
            done.append(f"Resuming the state of {gap_s:.1f} s ago, if the odometry continues it.")
        return " ".join(done)

    def discard(self) -> None:
        """The user has said more than the file can, before the first odometry."""
        self._saved = None

    def save(self, tracker: Tracker, odometry: OdometrySample, is_summed: bool) -> None:
        """`odometry` is the newest that the tracker has."""
        if not self._settings.resume_within_s:
            return
        state = tracker.saved_state()
        if not (state or self._has_file):
            return
        if state and (latest := tracker.latest()):
            self._place = float(latest.latitude), float(latest.longitude)
        content = {
            "kind": _KIND,
            "format_version": _VERSION,
            "journey_id": self._settings.journey_id,
            "wall_s": time.time(),
            "odometry": [odometry.time_s, odometry.x_m, odometry.y_m],
            "is_summed": is_summed,
            "place": self._place,
            "tracker": state,
        }
        try:
            # Poses must not wait for the disk, and a state that is lost costs only a search.
            with atomic_path(self.path, sync=False) as scratch:
                scratch.write_text(json.dumps(content), encoding="utf-8")
        except (OSError, InputError) as error:
            self.problem = f"the state cannot be saved in {self.path} ({error}); set state_file"
        else:
            self.problem, self._has_file = "", True

    def _read(self) -> _Saved | None:
        with self.path.open("rb") as file:
            content = json.loads(file.read(_MOST_BYTES))
        check_format(content, self.path, kind=_KIND, version=_VERSION)
        if content["journey_id"] != self._settings.journey_id:
            return None
        time_s, x_m, y_m = map(float, content["odometry"])
        latitude, longitude = map(float, content["place"])
        return _Saved(
            *(float(content["wall_s"]), time_s, complex(x_m, y_m), bool(content["is_summed"])),
            *((latitude, longitude), content["tracker"]),
        )

    def _looks_like_ours(self) -> bool:
        """A cut in the power can leave it empty or short."""
        opening = json.dumps({"kind": _KIND})[:-1].encode()
        try:
            with self.path.open("rb") as file:
                return opening.startswith(file.read(len(opening)).rstrip(b"\0"))
        except OSError:
            return not self.path.is_dir()


def _is_elsewhere(place: tuple[float, float], start: StartGuess) -> bool:
    return math.hypot(*offset_m(start.latitude, start.longitude, *place)) > 3 * start.sigma_m
