"""A small map, and simulated logs over it, for the tests of the offline commands."""

import csv
import functools

import numpy as np

from qmag_nav.fieldmap.synthetic import synthetic_map
from qmag_nav.geo.frames import offset_m
from qmag_nav.simulation.journey import Journey
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1_750_000_000.0


@functools.cache
def small_map():
    return synthetic_map(np.random.default_rng(5), shape=(100, 100), source_depth_m=90)


def journey(duration_s=100, rate_hz=2, *, sensors=None, ramsey=None, **settings):
    world = World(small_map(), SimulationSettings(**{"speed_mps": 50, **settings}), START_S)
    return Journey(world, duration_s, rate_hz=rate_hz, sensors=sensors, ramsey=ramsey)


def read_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def distances_m(rows, others):
    places = [column(each, name) for each in (rows, others) for name in ("latitude", "longitude")]
    return np.hypot(*offset_m(*places))
