"""A table's odometry, in any of its forms, as x, y and z."""

import cmath
import itertools
import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.geo.atmosphere import true_airspeed_mps
from qmag_nav.geo.frames import offset_m
from qmag_nav.recordings.tables.recording import Recording

UNSEEN = "the odometry's unseen_mps"
_POSITIONS = ("odom_x_m", "odom_y_m")
_INS = ("ins_latitude", "ins_longitude")
_VELOCITIES = (("vel_east_mps", "vel_north_mps"), ("vel_west_mps", "vel_north_mps"))
_HEIGHTS = ("odom_z_m", "vel_up_mps", "vel_down_mps")
_MEDIA = {
    "vel_forward_mps": "",
    "airspeed_mps": "air",
    "indicated_airspeed_mps": "air",
    "water_speed_mps": "water",
}
_HEADINGS = ("heading_deg", "true_heading_deg", "yaw_rad")
_HEADING_LASTS_S = 2.0
_LOGGED_S = 1.5  # rows that are farther apart were thinned or digitised, and hold true means


class TableOdometry:
    """`names` are the columns to read: none, if the table has no odometry.

    `medium` is air or water, if they give the travel through that.
    """

    def __init__(self, recording: Recording, *, is_needed: bool, has_altitude: bool) -> None:
        table, self._understood = recording.table, recording.understood
        best, *others = _forms(recording) or [()]
        if is_needed and not best:
            raise _missing(recording)
        self.medium = _MEDIA.get(best[0], "") if best else ""
        for pair in others[:1]:
            headings = " and ".join(table.found[name] for name in pair)
            how = f"--odometry {_MEDIA[pair[0]]}" if _MEDIA.get(pair[0]) else ""
            choice = f"{headings} could be the odometry too: {how or f'--column {best[0]}=none'}"
            self._understood.choices.append(choice)
        if best and (medium := recording.form.medium) not in ("", self.medium):
            self._understood.note(
                f"it has no speed through the {medium} with a heading, so {table.found[best[0]]} "
                "is taken as that"
            )
        heights = [name for name in _HEIGHTS if best and recording.has(name) and not has_altitude]
        is_speed = bool(best) and best[0] in _MEDIA
        self.names = [*best, *heights[:1], *["vel_left_mps"] * is_speed]
        self.has_own_axes = best == _POSITIONS
        self.has_begun = False
        self._level, self._up = _Sum(are_means=not is_speed), _Sum(are_means=True)
        self._heading, self._altitude = _Held(_HEADING_LASTS_S), _Held(math.inf)
        self._last: Array = np.empty((0, 2))  # the INS's latest position
        self._travel_m = 0j
        is_stated = best == _INS and (table.unit_of(_INS[0]) or _INS[0] in table.factors)
        self._degrees = 1.0 if is_stated else math.nan

    def convert(self, chunk: dict[str, Array]) -> None:
        """Replace the columns in `names` with odom_x_m, odom_y_m and any odom_z_m."""
        first, second = (chunk.pop(name) for name in self.names[:2])
        if self.names[0] == _INS[0]:
            place_m = self._travelled_m(np.column_stack([first, second]))
        elif self.has_own_axes:
            place_m = first + 1j * second
        elif self.names[0] in _MEDIA:
            place_m = self._level.of(chunk["time"], self._along_heading(chunk, first, second))
        else:
            east_mps = -first if "west" in self.names[0] else first
            place_m = self._level.of(chunk["time"], east_mps + 1j * second)
        if len(self._level.unseen_mps):
            chunk[UNSEEN] = self._level.unseen_mps
        self.has_begun |= bool(np.isfinite(place_m).any())
        chunk["odom_x_m"], chunk["odom_y_m"] = place_m.real, place_m.imag
        for name, sign in (("vel_up_mps", 1), ("vel_down_mps", -1)):
            if name in chunk:
                chunk["odom_z_m"] = self._up.of(chunk["time"], sign * chunk.pop(name)).real

    def _along_heading(self, chunk: dict[str, Array], speed_mps: Array, heading: Array) -> Array:
        """The velocity east and north. The heading becomes the chunk's yaw."""
        chunk.pop("heading_deg", None)
        yaw_rad = heading if self.names[1] == "yaw_rad" else np.radians(90 - heading)
        chunk["yaw_rad"] = yaw_rad = self._heading.of(chunk["time"], yaw_rad)
        if self.names[0] == "indicated_airspeed_mps":
            given_m = chunk.get("altitude_m", np.zeros(len(speed_mps)))
            altitude_m = np.nan_to_num(self._altitude.of(chunk["time"], given_m))
            speed_mps = true_airspeed_mps(speed_mps, altitude_m)
        return (speed_mps + 1j * chunk.pop("vel_left_mps", 0.0)) * np.exp(1j * yaw_rad)

    def _travelled_m(self, positions: Array) -> Array:
        """The sum of the steps east and north, as an INS's velocities would give it."""
        place_m = np.full(len(positions), complex(math.nan, math.nan))
        if not (known := np.isfinite(positions).all(axis=1)).any():
            return place_m
        path = positions[known]
        if math.isnan(self._degrees):  # as degrees, so small a place is in the open Atlantic
            is_radians = (np.abs(path) <= (math.pi / 2, math.pi)).all()
            self._degrees = math.degrees(1) if is_radians else 1.0
            for name in _INS * bool(is_radians):
                self._understood.restate(name, "rad, by its size")
        path *= self._degrees
        if not len(self._last):
            start = "{:.6f},{:.6f}".format(*path[0])
            self._understood.choices.append(f"the INS's first place is a guess: --start {start}")
        before = np.r_[self._last if len(self._last) else path[:1], path[:-1]]
        east_m, north_m = offset_m(*before.T, *path.T)
        place_m[known] = self._travel_m + np.nancumsum(east_m + 1j * north_m)
        self._last, self._travel_m = path[-1:], place_m[known][-1]
        return place_m


def _forms(recording: Recording) -> list[tuple[str, ...]]:
    """The pairs of columns that could be the odometry, best first."""
    # Beside velocities of another source, an INS's position may be a reference.
    is_ins = recording.table.found.get("vel_north_mps", "ins").casefold().startswith("ins")
    is_ins |= recording.is_named(_INS[0])
    forms: list[tuple[str, ...]] = [_INS, *_VELOCITIES] if is_ins else [*_VELOCITIES, _INS]
    headings = sorted(filter(recording.has, _HEADINGS), key=lambda one: not recording.is_named(one))
    forms = [_POSITIONS, *forms, *itertools.product(_MEDIA, headings[:1])]
    if medium := recording.form.medium:
        forms.sort(key=lambda pair: _MEDIA.get(pair[0]) != medium)
    return [pair for pair in forms if recording.has(*pair)]


def _missing(recording: Recording) -> InputError:
    missing = [name for name in _VELOCITIES[0] if not recording.has(name)]
    others = "nor odom_x_m and odom_y_m, nor ins_lat and ins_lon, nor a speed with heading_deg"
    if speed := next(filter(recording.has, _MEDIA), ""):
        missing, others = ["heading_deg"], f"which {recording.table.found[speed]} needs"
    return InputError(
        f"{recording.name} has no column for {', '.join(missing)} ({others}); its headings are "
        f"{', '.join(recording.table.headings)[:300]}. Name the right one with "
        f"--column {missing[0]}=HEADING."
    )


class _Held:
    """Fills a column's empty cells from above, since each quantity may have rows of its own."""

    def __init__(self, lasts_s: float) -> None:
        self._lasts_s, self._latest = lasts_s, (-math.inf, math.nan)

    def of(self, times_s: Array, values: Array) -> Array:
        known_s, known = np.r_[self._latest[0], times_s], np.r_[self._latest[1], values]
        rows = np.maximum.accumulate(np.arange(len(known)) * np.isfinite(known_s + known))
        self._latest = known_s[rows[-1]], known[rows[-1]]
        return np.where(times_s - known_s[rows[1:]] <= self._lasts_s, known[rows[1:]], np.nan)


class _Sum:
    """Of velocities that are each the mean since the row before, or else that of their moment."""

    def __init__(self, *, are_means: bool) -> None:
        self._are_means = are_means
        self.unseen_mps = np.empty(0)  # of the last rows, as in an `OdometrySample`
        self._sum_m = self._velocity_mps = 0j
        self._known_s = self._previous_s = self._latest_s = math.nan
        self._spare_s = 0.0  # above 0 while the mean interval is under `_LOGGED_S`

    def of(self, times_s: Array, velocities_mps: Array) -> Array:
        sums_m = np.full(len(times_s), complex(math.nan, math.nan))
        self.unseen_mps = np.full(len(times_s), math.nan)
        for row, (time_s, velocity_mps) in enumerate(
            zip(times_s.tolist(), velocities_mps.tolist(), strict=True)
        ):
            if not (math.isnan(time_s) or time_s == self._latest_s):
                self._previous_s, self._latest_s = self._latest_s, time_s
            if cmath.isnan(time_s + velocity_mps) or time_s == self._known_s:
                continue
            if not math.isnan(self._known_s):  # rows with none get the mean of those on either side
                since_s = self._previous_s if self._are_means else time_s
                self._sum_m += (self._velocity_mps + velocity_mps) / 2 * (since_s - self._known_s)
                self._sum_m += velocity_mps * (time_s - since_s)
                # A logger that drops rows gives the velocity at the end of the gap for its mean.
                self._spare_s += _LOGGED_S - (time_s - self._known_s)
                change_mps = abs(velocity_mps - self._velocity_mps) * (self._spare_s > 0)
                self.unseen_mps[row] = math.inf if since_s > self._known_s else change_mps
            self._known_s, self._velocity_mps, sums_m[row] = time_s, velocity_mps, self._sum_m
        return sums_m
