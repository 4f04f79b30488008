"""The tracker's error on an exact map, against the posterior Cramér-Rao bound along its path."""

import argparse

import numpy as np
from textbook_ekf import TextbookEkf

from qmag_nav.fieldmap.field_map import FieldMap
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.frames import displace, offset_m
from qmag_nav.localization.inputs import FieldReading, StartGuess
from qmag_nav.localization.tracker import Tracker
from qmag_nav.localization.tracker_settings import TrackerSettings
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.world import SimulationSettings, World

START_S = 1.7e9
SECONDS = 1200
BIAS_WALK_NT = TrackerSettings().bias_walk_nt


def squares_m2(tracker: Tracker, field_map: FieldMap, seed: int, noise_nt: float) -> list[float]:
    """The mean squared error, reported variance and bound over the second half of a flight."""
    settings = SimulationSettings(seed=seed, map_error_nt=0, variation_nt=0, drift_time_s=3600)
    world, cell_m = World(field_map, settings, START_S), field_map.grid.cell_size_m
    rng, times_s = world.rng("benchmark"), START_S + np.arange(SECONDS)
    bias_nt = rng.normal(0, 30) + np.cumsum(rng.normal(0, BIAS_WALK_NT / 60, SECONDS))
    fields_nt = world.field_nt(times_s) + bias_nt + rng.normal(0, noise_nt, SECONDS)
    truth = np.array(world.place(times_s))

    tracker.reset()
    guess = displace(*truth[:, 0], *rng.normal(0, cell_m, 2))
    tracker.set_start(StartGuess(float(guess[0]), float(guess[1]), cell_m))
    for time_s, field_nt in zip(times_s.tolist(), fields_nt.tolist(), strict=True):
        tracker.add_odometry(world.odometry(time_s))
        tracker.add_reading(FieldReading(time_s, field_nt, noise_nt**2))
    late = tracker.update()[SECONDS // 2 :]
    found = np.array([(estimate.latitude, estimate.longitude) for estimate in late]).T
    error_m = np.hypot(*offset_m(*truth[:, SECONDS // 2 :], *found))

    pixels = np.transpose(field_map.grid.to_pixel(*truth))
    bound = TextbookEkf(
        field_map.anomaly_nt,
        pixels[0],
        sigma_cells=1,
        drift_cells_per_s=settings.drift_fraction * world.speed_mps / cell_m,
        noise_nt=noise_nt,
        bias_walk_nt=BIAS_WALK_NT,
    )
    bounds_m2 = []
    for pixel in pixels:
        bound.correct(0, pixel)
        bounds_m2.append(np.trace(bound.covariance[:2, :2]) * cell_m**2)
        bound.predict(np.zeros(2), 1)
    reported_m2 = np.mean([np.trace(estimate.covariance_en_m2) for estimate in late])
    return [np.mean(error_m**2), reported_m2, np.mean(bounds_m2[SECONDS // 2 :])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--flights", type=int, default=20)
    flights = parser.parse_args().flights
    field_map = open_map(shipped_file("maps/synthetic.tif"))
    tracker = Tracker(field_map)
    for noise_nt in (1.0, 5.0):
        squares = [squares_m2(tracker, field_map, seed, noise_nt) for seed in range(flights)]
        error_m, reported_m, bound_m = np.sqrt(np.mean(squares, axis=0))
        print(
            f"noise {noise_nt:g} nT: error {error_m:.2f} m, reported {reported_m:.2f} m, "
            f"bound {bound_m:.2f} m, ratio {error_m / bound_m:.2f} (target 1.3)"
        )


if __name__ == "__main__":
    main()
