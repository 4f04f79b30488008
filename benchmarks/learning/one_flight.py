"""One simulated flight of a vehicle that is learnt on the way, or of its clean twin."""

import functools
import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.ndimage import uniform_filter1d

from qmag_nav.compensation.file import load_calibration
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import FieldReading, GnssFix, StartGuess
from qmag_nav.pipeline.events import ExtraSample, Log, Readings, VectorSample
from qmag_nav.resources import shipped_file
from qmag_nav.simulation import route
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.tracks.offline import localize

sys.path.append(str(Path(__file__).parents[1]))
from real_data import DATA  # noqa: E402

START_S, DURATION_S, PAYLOAD_S = 1.75e9, 600, 300
MAPS = {"synthetic": shipped_file("maps/synthetic.tif"), "britain": DATA / "maps/britain_500m.tif"}
SPEEDS_MPS = {"synthetic": 60.0, "britain": 200.0}


@dataclass(frozen=True)
class Flight:
    seed: int
    vehicle: int
    map: str = "synthetic"
    rate_hz: int = 10
    noise_nt: float = 1.0
    sway_deg: float = 2.0
    has_legs: bool = False
    load_nt: float = 40.0
    payload_nt: float = 0.0
    payload_takes_s: float = 0.0
    tells_motor: bool = True
    start: str = "guess"  # or cold, or gnss for the first two minutes


class Result(NamedTuple):
    rms_m: float  # over the second half, as is `locked`
    locked: float
    first_lock_s: float
    relocked_s: float  # after the payload's time, until a lock that lasts for 30 s
    inside: float  # share of the locked rows within the 95% ellipse
    worst_sigmas: float
    is_misled: bool
    locked_reading_s: float  # CPU time


@functools.cache
def field_map(name):
    return open_map(MAPS[name])


def star(field_map, rng, middle):
    """Five straight legs of about 200 cells, or 3 minutes, joined by turns of 144° in 12 s."""
    grid, cell_m = field_map.grid, field_map.grid.cell_size_m
    (row, col), radius_m = route.clear_ground(field_map, middle)
    radius_m = min(radius_m, 18_000)
    corners = radius_m * np.exp(1j * (rng.uniform(0, 7) + np.arange(6) * 0.8 * math.pi))
    path = np.interp(np.linspace(0, 5, 2**15, endpoint=False), np.arange(6), corners)
    turn = round(max(14 * cell_m if cell_m < 100 else 0, radius_m / 8) / (9.5 * radius_m) * 2**15)
    for size in (turn, turn // 5):
        path = uniform_filter1d(path, size, mode="wrap")
    path = np.append(path, path[0])
    return route.Route(grid, row + path.imag / cell_m, col + path.real / cell_m)


class Recorded(Log):
    def __init__(self, events):
        super().__init__("the flight")
        self._events = events

    def events(self, regressors=None):
        for time_s, event in self._events:
            self.clock_s = time_s
            yield event


def _world(flight):
    settings = SimulationSettings(
        seed=flight.seed,
        vehicle_seed=flight.vehicle,
        speed_mps=SPEEDS_MPS[flight.map],
        interference_nt=200.0,
        sway_deg=flight.sway_deg,
        load_nt=flight.load_nt,
        payload_nt=flight.payload_nt,
        payload_s=PAYLOAD_S,
    )
    with mock.patch("qmag_nav.simulation.world.wander", star if flight.has_legs else route.wander):
        return World(field_map(flight.map), settings, START_S)


def _log(flight, world, times_s, is_clean):
    fields_nt = world.field_nt(times_s)
    fields_nt += world.rng("noise").normal(0, flight.noise_nt, len(times_s))
    if not is_clean:
        vehicle = MagneticVehicle(world, 200.0)
        if flight.payload_nt and flight.payload_takes_s:
            ramp_s = START_S + PAYLOAD_S + np.array([0, flight.payload_takes_s])
            source, _ = vehicle.body.parts.pop()
            vehicle.body.parts.append((source, lambda at_s: np.interp(at_s, ramp_s, (0, 1))))
        on_board = vehicle.sample(times_s)
        fields_nt += on_board.added_nt
    events = []
    for at, (time_s, field_nt) in enumerate(zip(times_s.tolist(), fields_nt.tolist(), strict=True)):
        now = [world.odometry(time_s)] if at % max(flight.rate_hz // 10, 1) == 0 else []
        if flight.start == "gnss" and at % flight.rate_hz == 0 and time_s < START_S + 120:
            now.append(GnssFix(time_s, *map(float, world.place(time_s)), 3.0))
        if not is_clean:
            now.append(ExtraSample("motor", time_s, float(on_board.motor_current_a[at])))
            now.append(VectorSample(time_s, tuple(on_board.vector_nt[at].tolist())))
        now.append(Readings(time_s, [FieldReading(time_s, field_nt, flight.noise_nt**2)]))
        events += [(time_s, event) for event in now]
    return Recorded(events)


def fly(flight, out=None, earlier=None):
    """With neither a file to write nor an earlier one, the vehicle is clean."""
    world = _world(flight)
    times_s = START_S + np.arange(DURATION_S * flight.rate_hz + 1) / flight.rate_hz
    latitude, longitude = world.place(times_s)
    cell_m, start = world.field_map.grid.cell_size_m, None
    if flight.start == "guess":
        wrong_m = world.rng("guess").normal(0, 2 * cell_m, 2)
        start = StartGuess(*map(float, displace(latitude[0], longitude[0], *wrong_m)), 2 * cell_m)
    estimates, clock_s = [], []
    for estimate in localize(
        _log(flight, world, times_s, not (out or earlier)),
        world.field_map,
        start=start,
        calibrations=[load_calibration(earlier)] if earlier else [],
        learn_calibration=out,
        extras=["motor"] * flight.tells_motor,
    ):
        estimates.append(estimate)
        clock_s.append(time.process_time())

    places = np.array([(one.latitude, one.longitude) for one in estimates]).T
    apart_m = np.transpose(offset_m(latitude, longitude, *places))
    error_m, half = np.nan_to_num(np.hypot(*apart_m.T), nan=np.inf), len(times_s) // 2
    locked = np.array([one.status == "locked" for one in estimates])
    covariances = np.array([one.covariance_en_m2 for one in estimates])[locked]
    pulls = np.linalg.solve(covariances, apart_m[locked, :, None])[:, :, 0]
    sigmas = np.sqrt(np.sum(pulls * apart_m[locked], axis=1))
    lasting = np.convolve(locked[half:], np.ones(30 * flight.rate_hz), "valid")
    lasting = lasting == 30 * flight.rate_hz
    return Result(
        float(np.sqrt(np.mean(error_m[half:] ** 2))),
        float(locked[half:].mean()),
        float(locked.argmax() / flight.rate_hz) if locked.any() else math.inf,
        float(lasting.argmax() / flight.rate_hz) if lasting.any() else math.inf,
        float(np.mean(sigmas**2 < 5.991)) if locked.any() else math.nan,
        float(sigmas.max(initial=0)),
        bool(np.any((sigmas > 5) & (error_m[locked] > 4 * cell_m))),
        float(np.diff(clock_s)[locked[1:]].mean()) if locked[1:].any() else math.nan,
    )
