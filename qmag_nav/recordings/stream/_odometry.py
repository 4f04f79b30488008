"""A table's odometry, in any of its forms, as x, y and z."""

import cmath
import math

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.geo.frames import offset_m
from qmag_nav.recordings.tables.recording import Recording

_POSITIONS = ("odom_x_m", "odom_y_m")
_INS = ("ins_latitude", "ins_longitude")
_VELOCITIES = (("vel_east_mps", "vel_north_mps"), ("vel_west_mps", "vel_north_mps"))
_HEIGHTS = ("odom_z_m", "vel_up_mps", "vel_down_mps")


class TableOdometry:
    """`names` are the columns to read: none, if the table has no odometry."""

    def __init__(self, recording: Recording, *, is_needed: bool, has_altitude: bool) -> None:
        table, self._understood = recording.table, recording.understood
        # Beside velocities of another source, an INS's position may be a reference.
        is_ins = table.found.get("vel_north_mps", "ins").casefold().startswith("ins")
        is_ins |= recording.is_named(_INS[0])
        order: tuple[tuple[str, ...], ...] = (
            (_POSITIONS, _INS, *_VELOCITIES) if is_ins else (_POSITIONS, *_VELOCITIES, _INS)
        )
        best, *others = [pair for pair in order if recording.has(*pair)] or [()]
        if is_needed and not best:
            missing = [name for name in _VELOCITIES[0] if not recording.has(name)]
            raise InputError(
                f"{recording.name} has no column for {', '.join(missing)} (nor odom_x_m and "
                f"odom_y_m, nor ins_lat and ins_lon); its headings are "
                f"{', '.join(table.headings)[:300]}. Name the right one with "
                f"--column {missing[0]}=HEADING."
            )
        for pair in others[:1]:
            headings = " and ".join(table.found[name] for name in pair)
            choice = f"{headings} could be the odometry too: --column {best[0]}=none"
            self._understood.choices.append(choice)
        heights = [name for name in _HEIGHTS if best and recording.has(name) and not has_altitude]
        self.names = [*best, *heights[:1]]
        self.has_own_axes = best == _POSITIONS
        self.has_begun = False
        self._level, self._up = _Sum(), _Sum()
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
        else:
            east_mps = -first if "west" in self.names[0] else first
            place_m = self._level.of(chunk["time"], east_mps + 1j * second)
        self.has_begun |= bool(np.isfinite(place_m).any())
        chunk["odom_x_m"], chunk["odom_y_m"] = place_m.real, place_m.imag
        for name, sign in (("vel_up_mps", 1), ("vel_down_mps", -1)):
            if name in chunk:
                chunk["odom_z_m"] = self._up.of(chunk["time"], sign * chunk.pop(name)).real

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


class _Sum:
    """Of velocities that are each the mean since the row before."""

    def __init__(self) -> None:
        self._sum_m = self._velocity_mps = 0j
        self._known_s = self._previous_s = self._latest_s = math.nan

    def of(self, times_s: Array, velocities_mps: Array) -> Array:
        sums_m = np.full(len(times_s), complex(math.nan, math.nan))
        for row, (time_s, velocity_mps) in enumerate(
            zip(times_s.tolist(), velocities_mps.tolist(), strict=True)
        ):
            if not (math.isnan(time_s) or time_s == self._latest_s):
                self._previous_s, self._latest_s = self._latest_s, time_s
            if cmath.isnan(time_s + velocity_mps) or time_s == self._known_s:
                continue
            if not math.isnan(self._known_s):  # rows with none get the mean of those on either side
                mean_mps = (self._velocity_mps + velocity_mps) / 2
                self._sum_m += mean_mps * (self._previous_s - self._known_s)
                self._sum_m += velocity_mps * (time_s - self._previous_s)
            self._known_s, self._velocity_mps, sums_m[row] = time_s, velocity_mps, self._sum_m
        return sums_m
