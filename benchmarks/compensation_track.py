"""The track of a vehicle with 200 nT of its own field, against that of a clean vehicle.

Each vehicle is calibrated on its own manoeuvres, then flies 300 s from a cold start. The clean
one has the same path, odometry, map error and noise.
"""

import warnings

import numpy as np

from qmag_nav.compensation.fit import fit_calibration
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.calibration_flight import fly_manoeuvres
from qmag_nav.simulation.journey import DEFAULT_DATE, Journey
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.tracks.offline import localize
from qmag_nav.tracks.truth import Score

SEEDS = range(10, 20)
DURATION_S = 300.0


def fly(world, vehicle=None, calibration=None):
    journey = Journey(world, DURATION_S, sensors={"sensor": (0.0, 0.0, 0.0)})
    journey.vehicle = vehicle
    score = Score()
    for estimate in localize(journey, world.field_map, calibrations=filter(None, [calibration])):
        score.add(estimate, journey.true_place(estimate.time_s))
    return score


def main():
    warnings.simplefilter("ignore")
    field_map, start_s = open_map(shipped_file("maps/synthetic.tif")), parse_date(DEFAULT_DATE)
    scores = {name: [] for name in ("clean", "compensated")}
    for seed in SEEDS:
        world, earlier = (
            World(field_map, SimulationSettings(seed=seed + more), start_s - more * 864)
            for more in (0, 100)
        )
        vehicle = MagneticVehicle(world, 200.0, body_seed=seed)
        flight = fly_manoeuvres(MagneticVehicle(earlier, 200.0, body_seed=seed))
        scores["clean"].append(fly(world))
        scores["compensated"].append(fly(world, vehicle, fit_calibration(flight.log).calibration))
        print(
            f"vehicle {seed}: " + ", ".join(f"{n} {s[-1].rms_m:.1f} m" for n, s in scores.items())
        )

    def pooled_m(runs):
        locked = [score for score in runs if score.compared]
        squares = sum(score.rms_m**2 * score.compared for score in locked)
        return np.sqrt(squares / sum(score.compared for score in locked)) if locked else np.nan

    for name, runs in scores.items():
        share = sum(score.compared for score in runs) / sum(s.rows_with_truth for s in runs)
        target = " (target <= 1.2)" * name.startswith("compensated")
        print(
            f"{name:<11} locked {share:.0%} of the time, rms error then {pooled_m(runs):.1f} m, "
            f"{pooled_m(runs) / pooled_m(scores['clean']):.2f} x clean{target}; "
            f"worst {max(score.worst_m for score in runs):.0f} m"
        )


if __name__ == "__main__":
    main()
