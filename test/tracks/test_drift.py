"""Odometry that holds GNSS is told from dead reckoning, on seeded journeys."""

import numpy as np
import pytest
from faults import between, direction, markov, normal

from qmag_nav.geo.frames import MapFrame
from qmag_nav.tracks._drift import tied_within_m


def share_named(error_m):
    named = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        time_s, speed_mps = np.arange(between(rng, 300, 3600)), between(rng, 15, 100)
        true_m = np.cumsum(speed_mps * np.exp(1j * np.cumsum(rng.normal(0, 0.02, len(time_s)))))
        noise_m = between(rng, 0.02, 3) * markov(rng, len(time_s), between(rng, 1, 60))
        fixes_m, odometry_m = true_m + noise_m, true_m + error_m(rng, time_s, true_m, noise_m)
        places = MapFrame(52, 5).to_geodetic(fixes_m.real, fixes_m.imag)
        path = np.column_stack([time_s, *places, odometry_m.real, odometry_m.imag])
        named.append(np.isfinite(tied_within_m(path)))
    return np.mean(named)


def schuler(rng, time_s, *_):
    angle = 1.241e-3 * time_s
    return 0.4 * (normal(rng) * np.sin(angle) + normal(rng) * (1 - np.cos(angle))) / 1.241e-3


def doppler(rng, _, true_m, __):
    return 0.002 * direction(rng) * true_m


def filtered(rng, time_s, _, noise_m):
    return np.convolve(noise_m, np.ones(10) / 10)[: len(time_s)] + 0.3 * markov(
        rng, len(time_s), 20
    )


@pytest.mark.parametrize("error_m", [schuler, doppler])
def test_the_best_dead_reckoning_is_seldom_named(error_m):
    assert share_named(error_m) <= 0.02


def receivers_velocity(rng, time_s, *_):
    return np.cumsum(0.05 * normal(rng, len(time_s)))


@pytest.mark.parametrize(
    "error_m", [filtered, receivers_velocity, lambda _, time_s, *__: 0 * time_s]
)
def test_what_holds_the_gnss_is_named(error_m):
    assert share_named(error_m) >= 0.98
