"""Our compensation beside the PyPI package deinterf, on the same simulated manoeuvres.

    python -m venv ENV && ENV/bin/pip install deinterf
    python benchmarks/compensation_deinterf.py ENV/bin/python

deinterf runs with its defaults, in that Python. Each is fitted to one box and applied to another.
"""

import dataclasses
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import butter, sosfiltfilt

from qmag_nav.compensation.fit import fit_calibration
from qmag_nav.compensation.terms import vector_and_rate
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.resources import shipped_file
from qmag_nav.simulation.calibration_flight import fly_manoeuvres
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import SimulationSettings, World

BODY_SEEDS = range(10, 20)
# Name: the climb in metres, whether the motor's current varies, and whether ours is told it.
CASES = {
    "1,000 m above the survey": (1000.0, False, False),
    "at the survey's height": (0.0, False, False),
    "1,000 m above, varying motor, given to neither": (1000.0, True, False),
    "the same, with the current as our extra regressor": (1000.0, True, True),
}
PEER = """
import sys
import numpy as np
from deinterf.compensator.tmi.linear import TollesLawson
from deinterf.foundation.sensors import MagVector, Tmi
from deinterf.utils.data_ioc import DataIoC

def inputs(rows):
    vector = MagVector(bx=rows[:, 1], by=rows[:, 2], bz=rows[:, 3])
    return DataIoC().add(vector), Tmi(tmi=rows[:, 0])

results = []
for first, second in np.load(sys.argv[1]):
    model = TollesLawson().fit(*inputs(first))
    results.append([np.asarray(model.transform(*inputs(rows))) for rows in (first, second)])
np.save(sys.argv[1], results)
"""


def boxes(worlds, body_seed, climb_m, motor_varies):
    flights = []
    for world in worlds:
        vehicle = MagneticVehicle(world, 200.0, body_seed=body_seed)
        vehicle.body.throttle_a *= motor_varies
        flights.append(fly_manoeuvres(vehicle, climb_m=climb_m))
    return flights


def ours(flights, knows_current):
    """With no altitude, which deinterf does not take, and with rates from past samples alone."""
    extras = flights[0].log.extras if knows_current else {}
    bare = dataclasses.replace(flights[0].log, extras=extras, altitude_m=None)
    calibration = fit_calibration(bare).calibration
    results = []
    for log in (flight.log for flight in flights):
        motion = vector_and_rate(log.time_s, log.time_s, log.vector_nt)
        known = log.extras["motor_current_a"][:, None][:, : len(extras)]
        results.append(calibration.earth_nt(log.scalar_nt, *motion, known))
    return results


def theirs(python, pairs):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flights.npy")
        np.save(path, [[np.c_[f.log.scalar_nt, f.log.vector_nt] for f in pair] for pair in pairs])
        subprocess.run([python, "-I", "-c", PEER, path], check=True)
        return np.load(path)


def main():
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        print(f"Skipped: give the Python of an environment that has deinterf.\n{__doc__}")
        return
    field_map, start_s = open_map(shipped_file("maps/synthetic.tif")), parse_date("2025-06-01")
    worlds = {
        seed: [World(field_map, SimulationSettings(seed=seed + more), start_s) for more in (0, 100)]
        for seed in BODY_SEEDS
    }
    band = butter(4, (0.1, 0.6), "bandpass", fs=10, output="sos")
    print(f"Residual against the true field, nT: the median of {len(BODY_SEEDS)} vehicles")
    for name, (*case, knows_current) in CASES.items():
        pairs = [boxes(worlds[seed], seed, *case) for seed in BODY_SEEDS]
        earth_nt = np.array([[flight.earth_nt for flight in pair] for pair in pairs])
        own_nt = [ours(pair, knows_current) for pair in pairs]
        if not knows_current:  # otherwise the flights are those of the case before
            peer_nt = theirs(sys.argv[1], pairs)
        errors_nt = np.array([own_nt, peer_nt]) - earth_nt
        print(name)
        for measure, left_nt in (
            ("whole", errors_nt),
            ("0.1-0.6 Hz", sosfiltfilt(band, errors_nt)),
        ):
            for box, which in enumerate(("fitted box", "other box")):
                own, peer = left_nt[:, :, box].std(axis=-1)
                print(
                    f"  {measure:<10} {which:<10}: ours {np.median(own):6.3f}, deinterf "
                    f"{np.median(peer):6.3f}, ratio {np.median(own) / np.median(peer):.2f} "
                    f"(target <= 1); ours is no larger for {np.sum(own <= peer)} of {len(own)}"
                )


if __name__ == "__main__":
    main()
