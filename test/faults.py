"""Seeded journeys in the air and indoors, the faults of their inputs, and what a tracker makes of
them. Everything is simulated. Places are x + iy in metres."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import buildings
import numpy as np
from journeys import START_S
from scipy import ndimage, signal

from qmag_nav import FieldMap, FieldReading, GnssFix, OdometrySample, StartGuess, Tracker
from qmag_nav.fieldmap import local
from qmag_nav.fieldmap.grid import Grid
from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import offset_m

FIX_SIGMA_M = 3.0
AISLES, AISLE_M = 5, 24.0


def normal(rng, size=None):
    return rng.normal(size=size) + 1j * rng.normal(size=size)


def markov(rng, count, steps):
    kept, noise = np.exp(-1 / steps), normal(rng, count)
    noise[1:] *= np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], noise)


def between(rng, low, high):
    """Uniform in the logarithm."""
    return low * (high / low) ** rng.random()


def direction(rng):
    return np.exp(2j * np.pi * rng.random())


class Site:
    """A flawed map about the origin, and the true field's rasters on the same grid."""

    def __init__(self, field_map, true_nt):
        self.map, self.true_nt, self.grid = field_map, true_nt, field_map.grid

    def pixel(self, place):
        rows, cols = (np.array(self.grid.shape) - 1) / 2
        return rows - place.imag / self.grid.cell_size_m, cols + place.real / self.grid.cell_size_m

    def geodetic(self, place):
        return np.array(self.grid.to_geodetic(*self.pixel(place)))

    def read(self, place, rasters=None):
        rasters = self.true_nt if rasters is None else rasters
        return np.array([ndimage.map_coordinates(one, self.pixel(place)) for one in rasters])


@cache
def survey(seed):
    rng = np.random.default_rng(seed)
    field_map = synthetic_map(rng, shape=(241, 241))
    flaw_nt = ndimage.gaussian_filter(rng.normal(size=(241, 241)), 2)
    return Site(field_map, [field_map.anomaly_nt + 6 * flaw_nt / flaw_nt.std()])


@cache
def building(seed, has_aisles):
    """The aisles' racks are all alike, and only their stock differs."""
    rng, size = np.random.default_rng(seed), 145
    along, pitch_m = direction(rng), rng.uniform(2.8, 4.4)
    rows, cols = np.indices((size, size)).reshape(2, -1) - size // 2
    places = (cols - 1j * rows) / 4 / along

    def steel(offset, size_nt, **how):
        field = buildings.steel([-20 - 20j, 20 + 20j], seed + offset, depth_m=1.4, **how)(places)
        field -= field.mean(axis=0)
        return field.T.reshape(3, size, size) * size_nt / field.std()

    fixed = steel(0, 3000, period_m=pitch_m if has_aisles else None)
    fixed += buildings.EARTH_NT[:, None, None]
    stock, restocked = (steel(offset, 3000 * rng.uniform(0.25, 0.4)) for offset in (100, 200))
    mapped = fixed + stock + rng.normal(0, 60, fixed.shape)
    lanes_m = pitch_m * (np.arange(AISLES) - AISLES // 2)
    off_lane_m = np.abs(places.imag[:, None] - lanes_m).min(axis=1)
    is_unseen = (off_lane_m > 1.1) & (np.abs(np.abs(places.real) - AISLE_M / 2) > 1.1)
    is_unseen |= (np.abs(places.imag) > lanes_m[-1] + 1.1) | (
        np.abs(places.real) > AISLE_M / 2 + 1.1
    )
    mapped[:, is_unseen.reshape(size, size)] = np.nan
    grid = Grid("local", (0.25, 0, -size / 8, 0, -0.25, size / 8), (size, size))
    field_map = FieldMap(np.linalg.norm(mapped, axis=0) - local.LEVEL_NT, grid, vector_nt=mapped)
    site = Site(field_map, fixed + stock + steel(300, 200))
    site.along, site.pitch_m, site.restocked_nt = along, pitch_m, fixed + restocked
    return site


@dataclass
class Trip:
    """`steps` and `odom_yaw` are the odometry's. A fault lasts from `onset_s` to `end_s`."""

    site: Site
    time_s: np.ndarray
    place: np.ndarray
    yaw: np.ndarray
    steps: np.ndarray
    odom_yaw: np.ndarray
    speed_mps: float
    onset_s: float
    end_s: float
    fixes: np.ndarray | None = None  # NaN in the rows that have none
    true_nt: np.ndarray | None = None

    @property
    def is_indoors(self):
        return self.site.grid.is_local

    @property
    def first(self):
        return int(np.searchsorted(self.time_s, self.onset_s))

    @property
    def since_s(self):
        return np.maximum(self.time_s - self.onset_s, 0)

    def lasting(self, seconds):
        """The rows of a fault that lasts this long."""
        self.end_s = self.onset_s + seconds
        return (self.time_s >= self.onset_s) & (self.time_s < self.end_s)


def flight(rng, site, rate_hz, has_fixes):
    """Arcs within the map, on an INS that is 3% of the speed off."""
    speed_mps = between(rng, 5, 70) if has_fixes else between(rng, 30, 100)
    lasts_s = 300 if has_fixes else 20_000 / speed_mps
    time_s = np.arange(0, lasts_s, 1 / rate_hz)
    angle = speed_mps * time_s / 3800 * rng.choice([-1, 1]) + rng.uniform(0, 7)
    place = (3800 + 600 * np.sin(3 * angle + rng.uniform(0, 7))) * np.exp(1j * angle)
    steps = np.diff(place, prepend=2 * place[0] - place[1])
    drift_m = 0.03 * speed_mps * markov(rng, len(time_s), 3600 * rate_hz) / rate_hz
    onset_s, yaw = rng.uniform(0.25, 0.4) * lasts_s, np.angle(steps)
    trip = Trip(site, time_s, place, yaw, steps + drift_m, yaw.copy(), speed_mps, onset_s, onset_s)
    if has_fixes:
        white = rng.uniform(0.2, 1)
        error = np.sqrt(1 - white**2) * markov(rng, len(time_s), 60 * rate_hz)
        trip.fixes = place + FIX_SIGMA_M * (error + white * normal(rng, len(time_s)))
        trip.fixes[np.arange(len(time_s)) % round(max(rate_hz / between(rng, 1, 10), 1)) > 0] = (
            np.nan
        )
    return trip


def drive(rng, site, rate_hz, first_aisle=0):
    """To and fro through four aisles, on wheels."""
    corners = np.array(buildings.lanes(4, AISLE_M, site.pitch_m)) - AISLE_M / 2
    corners = (corners + 1j * site.pitch_m * (first_aisle - AISLES // 2)) * site.along
    speed_mps, seed = between(rng, 0.4, 2), int(rng.integers(1 << 30))
    time_s, place, yaw = buildings.travel(corners, seed, speed_mps=speed_mps, rate_hz=rate_hz)
    odometry, odom_yaw = buildings.wheels(time_s, place, yaw, seed)
    onset_s, steps = rng.uniform(0.28, 0.42) * time_s[-1], np.diff(odometry, prepend=0)
    return Trip(site, time_s, place, yaw, steps, odom_yaw, speed_mps, onset_s, onset_s)


def healthy(trip, rng):
    trip.onset_s = trip.end_s = 0.0


def outlier(trip, rng):
    row = trip.first + np.isfinite(trip.fixes[trip.first :]).argmax()
    trip.fixes[row] += between(rng, 30, 3000) * direction(rng)


def first_fix(trip, rng):
    trip.onset_s = trip.end_s = 0.0
    trip.fixes[0] += between(rng, 30, 3000) * direction(rng)


def multipath(trip, rng):
    """They stray steadily and snap back."""
    during = trip.lasting(seconds := rng.uniform(10, 60))
    trip.fixes += during * trip.since_s / seconds * between(rng, 25, 120) * direction(rng)


def reflections(trip, rng):
    """They wander about by tens of metres."""
    steps = between(rng, 1, 10) / trip.time_s[1]
    during = trip.lasting(rng.uniform(10, 60))
    trip.fixes += during * between(rng, 10, 50) * markov(rng, len(during), steps)


def held_fix(trip, rng):
    last = trip.fixes[: trip.first][np.isfinite(trip.fixes[: trip.first])][-1]
    trip.fixes[trip.lasting(rng.uniform(30, 120)) & np.isfinite(trip.fixes)] = last


def late_fix(trip, rng):
    trip.onset_s = trip.end_s = 0.0
    trip.fixes -= rng.uniform(0.05, 0.4) * np.gradient(trip.place, trip.time_s)


def jump(trip, rng):
    trip.fixes += trip.lasting(rng.uniform(30, 120)) * between(rng, 60, 3000) * direction(rng)


def drag(trip, rng):
    trip.lasting(np.inf)
    trip.fixes += trip.since_s * between(rng, 0.3, 10) * direction(rng)


def frozen(trip, rng):
    """The odometry stops for a fifth of the way, and then goes on from there or catches up."""
    during = trip.lasting(0.2 * trip.time_s[-1])
    after, catches_up = np.flatnonzero(during)[-1] + 1, rng.random() < 0.5
    trip.steps[after] += catches_up * trip.steps[during].sum()
    trip.steps[during], trip.odom_yaw[during] = 0, trip.odom_yaw[trip.first]


def reset(trip, rng):
    """The odom frame starts again, at any distance from its origin."""
    away_m = between(rng, 1, 100) * trip.site.grid.cell_size_m * direction(rng)
    trip.steps[0] += away_m - trip.steps[: trip.first].sum()
    trip.steps[trip.first] -= away_m
    if trip.is_indoors:
        turn_rad = trip.odom_yaw[trip.first]
        trip.steps[trip.first + 1 :] *= np.exp(-1j * turn_rad)
        trip.odom_yaw[trip.first :] -= turn_rad


def slip(trip, rng):
    """For 10 to 40 cells of travel, the odometry counts up to twice the way, or a third of it."""
    seconds = rng.uniform(10, 40) * trip.site.grid.cell_size_m / trip.speed_mps
    trip.steps[trip.lasting(seconds)] *= rng.choice([rng.uniform(0.3, 0.7), rng.uniform(1.4, 2)])


def mirrored(trip, rng):
    trip.onset_s, trip.end_s = 0.0, np.inf
    trip.steps, trip.odom_yaw = -trip.steps.conj(), np.pi - trip.odom_yaw


def paused(trip, pace, is_carried):
    """The journey at a pace from 0 to 1. In the rows that it `is_carried`, it goes on unseen."""
    clock_s, before = (np.cumsum(pace + is_carried) - 1) * trip.time_s[1], trip.place
    odometry, trip.place, trip.yaw, trip.odom_yaw = (
        np.interp(clock_s, trip.time_s, one)
        for one in (np.cumsum(trip.steps), before, np.unwrap(trip.yaw), np.unwrap(trip.odom_yaw))
    )
    trip.steps = np.diff(odometry, prepend=0) * ~is_carried
    if trip.fixes is not None:
        trip.fixes += trip.place - before


def sudden_stop(trip, rng):
    """No fault: the vehicle really stops at once, as in a simulator, and later goes on."""
    during = trip.lasting(between(rng, 0.01, 0.3) * trip.time_s[-1])
    paused(trip, 1.0 * ~during, during & False)


def carried(trip, rng):
    """The vehicle brakes, is carried along its route with its wheels still, and drives on."""
    lasts_s = between(rng, 4, 60) * trip.site.grid.cell_size_m / trip.speed_mps
    beyond_s = np.abs(trip.time_s - trip.onset_s - lasts_s / 2) - lasts_s / 2
    paused(trip, np.clip((beyond_s - 3) * 1.5 / trip.speed_mps, 0, 1), trip.lasting(lasts_s))


def lifted(trip, rng):
    """It is put down in the next aisle, in an instant."""
    trip.place[trip.first :] += 1j * trip.site.pitch_m * trip.site.along


def restocked(trip, rng):
    trip.onset_s, trip.end_s, trip.true_nt = 0.0, np.inf, trip.site.restocked_nt


def unmapped(trip, rng):
    """All of the drive is in like aisles beyond the mapped ones."""
    trip.onset_s, trip.end_s = 0.0, np.inf
    rows, shift = len(trip.time_s) // 4, 1j * AISLES * trip.site.pitch_m * trip.site.along
    for name in ("time_s", "place", "yaw", "steps", "odom_yaw"):
        setattr(trip, name, getattr(trip, name)[:rows])
    trip.place += shift


def windy(trip, rng):
    """No fault: it reckons by airspeed and compass in a gusty wind, and any fixes end.

    Gives the wind without its gusts.
    """
    rows, step_s = len(trip.time_s), trip.time_s[1]
    wind_mps = min(rng.uniform(3, 15), trip.speed_mps / 2) * direction(rng)
    wind_mps += 0.15 * abs(wind_mps) * markov(rng, rows, 600 / step_s)
    gusts_mps = 0.12 * abs(wind_mps[0]) * markov(rng, rows, 300 / trip.speed_mps / step_s)
    air_mps = np.gradient(trip.place, step_s) - wind_mps - gusts_mps
    deviation = rng.normal() + (normal(rng) * air_mps / abs(air_mps)).real
    air_mps *= (1 + rng.normal(0, 0.03)) * np.exp(1j * np.radians(2) * deviation)
    air_mps += rng.normal(0, 0.5, rows) * air_mps / abs(air_mps)
    trip.steps = (air_mps + np.r_[air_mps[0], air_mps[:-1]]) / 2 * step_s
    trip.odom_yaw = np.angle(air_mps)
    if trip.fixes is not None:
        trip.fixes[trip.lasting(np.inf)] = np.nan
    return wind_mps


OF_FIXES = (outlier, first_fix, multipath, reflections, held_fix, late_fix, jump, drag)
OF_ODOMETRY = (sudden_stop, frozen, reset, slip, mirrored, carried)
CASES = [
    *(
        ("fixes", fault)
        for fault in (healthy, *OF_FIXES, sudden_stop, frozen, reset, slip, carried)
    ),
    *((where, fault) for where in ("air", "hall") for fault in (healthy, *OF_ODOMETRY)),
    *(("aisles", fault) for fault in (healthy, lifted, restocked, unmapped)),
]


def trip_with(where, fault, seed, rate_hz=None):
    """A healthy trip's rate is from 1 to 200 Hz, and any other's up to 20 Hz."""
    rng, is_indoors = np.random.default_rng(seed), where in ("hall", "aisles")
    drawn_hz = between(rng, 5 if is_indoors else 1, 200 if fault is healthy else 20)
    if is_indoors:
        trip = drive(rng, building(seed // 4, where == "aisles"), rate_hz or drawn_hz)
    else:
        trip = flight(rng, survey(seed // 4), rate_hz or drawn_hz, where == "fixes")
    fault(trip, rng)
    return trip, rng


def inputs(trip, rng):
    """For each row: the odometry, the fix or None, and the reading."""
    site, time_s = trip.site, (START_S + trip.time_s).tolist()
    field_nt = site.read(trip.place, trip.true_nt)
    if trip.is_indoors:
        level_nt = (field_nt[0] + 1j * field_nt[1]) * np.exp(-1j * trip.yaw)
        field_nt = np.array([level_nt.real, level_nt.imag, field_nt[2]])
        field_nt += rng.normal(0, 150, field_nt.shape) + rng.normal(0, 500, (3, 1))
        sizes_nt, vectors = np.linalg.norm(field_nt, axis=0), map(tuple, field_nt.T.tolist())
    else:
        places = site.geodetic(trip.place)
        core_nt = site.map.total_at(*places, START_S) - site.read(trip.place, [site.map.anomaly_nt])
        core_nt = np.polyval(np.polyfit(trip.time_s, core_nt[0], 8), trip.time_s)
        sizes_nt = field_nt[0] + core_nt + rng.normal(0, between(rng, 0.3, 10), len(time_s))
        sizes_nt += rng.normal(0, 10) + 3 * markov(rng, len(time_s), 3600 / trip.time_s[1]).real
        vectors = [None] * len(time_s)
    odometry, fixes = np.cumsum(trip.steps), [None] * len(time_s)
    for row in np.flatnonzero(np.isfinite(trip.fixes)) if trip.fixes is not None else ():
        fixes[row] = GnssFix(time_s[row], *site.geodetic(trip.fixes[row]).tolist(), FIX_SIGMA_M)
    poses = np.c_[odometry.real, odometry.imag, 0 * trip.time_s, trip.odom_yaw].tolist()
    return [
        (OdometrySample(now_s, *pose), fix, FieldReading(now_s, size_nt, vector_nt=vector))
        for now_s, pose, fix, size_nt, vector in zip(
            time_s, poses, fixes, sizes_nt.tolist(), vectors, strict=True
        )
    ]


class Outcome(NamedTuple):
    """By row. A row is misled if it is locked, and both 5σ and far off."""

    trip: Trip
    tracker: Tracker
    estimates: list
    error_m: np.ndarray
    nees: np.ndarray
    locked: np.ndarray
    refused: np.ndarray
    far_m: float

    def way_m(self, rows):
        return float(np.abs(np.diff(self.trip.place, prepend=self.trip.place[0]))[1:] @ rows[:-1])

    @property
    def misled_m(self):
        return self.way_m(self.locked & (self.error_m > self.far_m) & (self.nees > 25))

    @property
    def unbounded_m(self):
        levels_m = np.array([one.protection_m for one in self.estimates])
        return self.way_m(self.locked & (self.error_m > levels_m))

    @property
    def alert_s(self):
        """From the onset until a lock is withdrawn or the fixes are refused."""
        is_alert = (self.refused | ~self.locked) & (np.cumsum(self.locked) > 0)
        return self._first_s(is_alert, self.trip.onset_s)

    @property
    def recovery_s(self):
        """From the end until it is locked near the truth, on the fixes if there are any."""
        near_m = self.far_m if self.trip.fixes is None else 5 * FIX_SIGMA_M
        is_good = self.locked & ~self.refused & (self.error_m < near_m)
        return self._first_s(is_good, self.trip.end_s)

    def _first_s(self, rows, from_s):
        times_s = self.trip.time_s[rows & (self.trip.time_s >= from_s)]
        return times_s[0] - from_s if len(times_s) else np.inf


def tracked(trip, rng, events=None, settings=None):
    """`events` maps times to functions of the tracker, such as an operator's calls."""
    site, cell_m = trip.site, trip.site.grid.cell_size_m
    guess = StartGuess(*site.geodetic(trip.place[0] + 2 * cell_m * normal(rng)), 2 * cell_m)
    tracker = Tracker(site.map, settings, start=guess if trip.fixes is None else None)
    due = {np.searchsorted(trip.time_s, time_s): one for time_s, one in (events or {}).items()}
    estimates = []
    for row, (sample, fix, reading) in enumerate(inputs(trip, rng)):
        if row in due:
            due[row](tracker)
        tracker.add_odometry(sample)
        if fix:
            tracker.add_fix(fix)
        tracker.add_reading(reading)
        estimates += tracker.update()
    places = np.array([(one.latitude, one.longitude) for one in estimates]).T
    east, north = offset_m(*site.geodetic(trip.place), *places)
    (ee, en), (_, nn) = np.array([one.covariance_en_m2 for one in estimates]).transpose(1, 2, 0)
    return Outcome(
        trip,
        tracker,
        estimates,
        np.hypot(east, north),
        (nn * east**2 - 2 * en * east * north + ee * north**2) / (ee * nn - en**2),
        np.array([one.status == "locked" for one in estimates]),
        np.array([one.gnss == "refused" for one in estimates]),
        10 * FIX_SIGMA_M if trip.fixes is not None else (6 if trip.is_indoors else 4) * cell_m,
    )
