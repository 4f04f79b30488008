"""The vector head's figures, each beside its target. The head and all fields are simulated.

    python benchmarks/head.py [PART ...] [--scale 0.1]

`nodes` needs ROS: source scripts/activate first.
"""

import argparse
import copy
import dataclasses
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from sensing import runs, show

from qmag_nav.compensation.fit import fit_calibration
from qmag_nav.drivers.sensor_survey import OneLine, survey_head, survey_sensor
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.drivers.simulated_head.settings import HeadFlaws
from qmag_nav.fieldmap.opening import open_map
from qmag_nav.geo.dates import parse_date
from qmag_nav.localization.tracker import Tracker
from qmag_nav.pipeline.corrections import Corrections
from qmag_nav.pipeline.events import ExtraSample, Log, Readings, VectorSample
from qmag_nav.resources import shipped_file
from qmag_nav.sensing.estimator import FieldEstimator
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.settings import PRESETS, HeadSettings
from qmag_nav.sensing.head.spectrum import AXES, REFERENCE_C, HeadLines
from qmag_nav.sensing.head.tumble import directions, fit_tumble
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.attitudes import EARTH_ENU_NT, in_body, tumbling, turning
from qmag_nav.simulation.calibration_flight import fly_manoeuvres
from qmag_nav.simulation.head import HeadKit, makers_calibration
from qmag_nav.simulation.journey import DEFAULT_DATE, Journey
from qmag_nav.simulation.magnetic_vehicle import MagneticVehicle
from qmag_nav.simulation.world import SimulationSettings, World
from qmag_nav.studies.head import run_head
from qmag_nav.tracks.offline import follow
from qmag_nav.tracks.truth import Score

SETTLING = 20  # windows after a cold start, while tau still grows
MEASURE_S = 120.0
NITROGEN_HZ = 2.1627e6  # not quite what the presets assume


def head_in(field, preset, rng, true=None, **flaws):
    head = HeadSettings(preset=preset)
    sensor = head.sensor_kind(**true or {})
    return SimulatedHead(sensor, field, rng, head=head, settings=HeadFlaws(**flaws))


def calibrated(device):
    return HeadEstimator(device.head, device.sensor, calibration=makers_calibration(device))


def on_its_side(rng, deg_per_s=0.0, tilt_deg=0.0):
    """The head is mounted at a random attitude on a vehicle that turns."""
    mount, field = rng.uniform(-np.pi, np.pi, 3), turning(deg_per_s, tilt_deg=tilt_deg)
    return lambda times_s: in_body(field(times_s), *np.outer(mount, np.ones(len(times_s))))


def settled_runs(preset, rng, windows, *motion, true=None):
    """Four heads, each with its own flaws and mounting."""
    for seed in range(4):
        device = head_in(on_its_side(rng, *motion), preset, rng, true, seed=seed)
        estimator = calibrated(device)
        run_head(estimator, device, SETTLING)
        yield run_head(estimator, device, windows // 4)


def joined(found, name):
    return np.concatenate([getattr(run, name) for run in found])


def show_valid(name, found, least):
    share = np.mean([run.valid_share for run in found])
    show(f"{name}: valid", f"{share:.1%}", f"≥ {least:.0%}", share >= least)
    inside = np.mean(np.abs(joined(found, "scores")) <= 1.96)
    target = ("92-98%", 0.92 <= inside <= 0.98) if "still" in name else ()
    show(f"{name}: truth within 1.96 σ", f"{inside:.1%}", *target)


def still(options, rng):
    for preset in PRESETS:
        found = list(settled_runs(preset, rng, runs(options, 4000)))
        squares, name = joined(found, "errors_nt") ** 2, f"{preset}, still"
        ratios = squares / np.mean([run.bound_nt2 for run in found])
        value = f"{ratios.mean():.2f} ± {ratios.std() / len(ratios) ** 0.5:.2f}"
        show(f"{name}: mean squared error / bound", value, "≤ 1.3", ratios.mean() <= 1.3)
        show(f"{name}: rms", f"{squares.mean() ** 0.5:.2f} nT")
        show_valid(name, found, 0.95)
        # A tumble cannot see a rotation or an offset of temperature, so the means are set apart.
        scatter_nt = np.concatenate(
            [r.vector_errors_nt - r.vector_errors_nt.mean(0) for r in found]
        )
        scores = np.linalg.solve(joined(found, "covariances_nt2"), scatter_nt[..., None])[..., 0]
        value = f"{scatter_nt.std():.2f} nT, {np.mean(scores * scatter_nt) ** 0.5:.2f} σ"
        show(f"{name}: scatter of the vector's components", value)
        turned = max(np.linalg.norm(run.vector_errors_nt.mean(0)) for run in found) / 50_000
        show(f"{name}: greatest rotation of the vector", f"{np.degrees(turned):.3f}°")
        errors_k = joined(found, "temperature_errors_k")
        rms_k, sigma_k = np.mean(errors_k**2) ** 0.5, joined(found, "temperature_sigmas_k").mean()
        show(f"{name}: temperature's rms error, σ", f"{1e3 * rms_k:.2f}, {1e3 * sigma_k:.2f} mK")


def turns(options, rng):
    for preset in PRESETS:
        for rate, most_nt in ((10, 3), (30, 5)):
            found = list(settled_runs(preset, rng, runs(options, 1200), rate, 5.0))
            rms_nt, name = np.mean(joined(found, "errors_nt") ** 2) ** 0.5, f"{preset}, {rate}°/s"
            show(f"{name}, swaying 5°: rms", f"{rms_nt:.2f} nT", f"≤ {most_nt}", rms_nt <= most_nt)
            show_valid(name, found, 0.95)


def bright(options, rng):
    """The ensemble's own bound is 19 nT. With a hundred times the light it is 1.9 nT."""
    for rate, most_nt in ((10, 3), (30, 5)):
        true = {"photons_per_shot": 1e6}
        found = list(settled_runs("ensemble", rng, runs(options, 600), rate, 5.0, true=true))
        rms_nt, name = np.mean(joined(found, "errors_nt") ** 2) ** 0.5, f"10⁶ photons, {rate}°/s"
        show(f"{name}, swaying 5°: rms", f"{rms_nt:.2f} nT", f"≤ {most_nt}", rms_nt <= most_nt)
        show_valid(name, found, 0.95)


def systematic_nt(device, calibration, keep=lambda direction: True):
    """The errors with no shot noise, over all attitudes and ±5 K, and the calibration's σ."""
    lines, rows = HeadLines(device.sensor, device.head), []
    axis, transition = np.repeat([1, 2, 3, 4], 2), np.tile([1, -1], 4)
    for index, direction in enumerate(filter(keep, directions(600))):
        temperature_c = np.full(8, REFERENCE_C + 5 * (index % 5 / 2 - 1))
        lines_hz = device.lines_hz(axis, transition, 5e4 * direction, temperature_c)
        rows.append(lines.invert(lines_hz @ device.sensor.line_shares))
    at = np.array(rows)[:, :3], REFERENCE_C + np.array(rows)[:, 3]
    errors_nt = np.linalg.norm(calibration.vectors_nt(*at), axis=1) - 5e4
    return np.mean(errors_nt**2) ** 0.5, calibration.variances_nt2(*at).mean() ** 0.5


def tumbled(preset, field, duration_s, rng):
    device = head_in(field, preset, rng, temperature_swing_k=5, temperature_period_s=duration_s)
    estimator = HeadEstimator(device.head, device.sensor)
    estimates = [estimator.measure(device) for _ in range(int(10 * duration_s))]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        calibration = fit_tumble([one.raw for one in estimates if one.raw], 50_000.0)
    return device, calibration, len(warned)


def tumble(options, rng):
    for preset, duration_s in (("centres", 120), ("ensemble", 120), ("ensemble", 1200)):
        device, calibration, _ = tumbled(
            preset, tumbling(), max(options.scale * duration_s, 30), rng
        )
        name, (rms_nt, sigma_nt) = f"{preset}, {duration_s} s", systematic_nt(device, calibration)
        show(f"{name}: heading error before", f"{calibration.quality['before_nt']:.0f} nT")
        show(f"{name}: after, and its σ", f"{rms_nt:.2f}, {sigma_nt:.2f} nT", "≤ 1", rms_nt <= 1)
        device.flaws = dataclasses.replace(device.flaws, magnet_mismatch_k=0.01)
        rms_nt = systematic_nt(device, calibration)[0]
        show(f"{name}: with the magnet 10 mK off", f"{rms_nt:.2f} nT", "≤ 5", rms_nt <= 5)
    device, calibration, warned = tumbled("centres", turning(20, tilt_deg=10), 60, rng)
    dip = np.arcsin(EARTH_ENU_NT[2] / 50_000)
    for where, keep in (
        ("inside", lambda direction: abs(np.arcsin(direction[2]) - dip) < np.radians(10)),
        ("anywhere", lambda direction: True),
    ):
        value = "{:.2f}, {:.2f} nT".format(*systematic_nt(device, calibration, keep))
        show(f"centres, 60 s with 10° of tilt: {where}, and its σ", value)
    show("centres, 60 s with 10° of tilt: warnings", str(warned), "≥ 1", warned > 0)


# The preset, the sensor as it truly is, and the flaws.
EFFECTS = {
    "turning": ("centres", {}, {}),
    "0.1 K in 10 s": ("centres", {}, {"temperature_swing_k": 0.1, "temperature_period_s": 10}),
    "laser 0.1% low, drifting 1%": ("ensemble", {}, {"laser_error": -1e-3, "laser_drift": 0.01}),
    "20 nT at 50 Hz": ("centres", {}, {"mains_nt": 20, "mains_hz": 50.03}),
    "20 nT at 60 Hz": ("centres", {}, {"mains_nt": 20, "mains_hz": 59.97}),
    "phase 15° off": ("centres", {}, {"phase_error_deg": 15}),
    "41 ns more tau": ("centres", {}, {"half_pi_s": 64e-9}),
    "¹⁴N, 80% polarised": ("centres", {"hyperfine_shares": (0.8, 0.1, 0.1)}, {}),
    "¹⁴N, unpolarised": ("centres", {"hyperfine_shares": (1, 1, 1)}, {}),
    "nine levels, centres": ("centres", {}, {"nuclear_mixing": True}),
    "nine levels, ensemble": ("ensemble", {}, {"nuclear_mixing": True}),
}


def show_effect(name, scores, windows):
    wrong, valid = int(np.sum(np.abs(scores) > 5)), len(scores) / windows
    value = f"{wrong} in {windows}; {valid:.1%}"
    show(f"{name}: over 5 σ; valid", value, "0.1%; 70%", wrong <= windows / 1000 and valid >= 0.7)


def effects(options, rng):
    """As a user would: measure-sensor, a tumble, and then every window from a cold start."""
    for name, (preset, true, flaws) in EFFECTS.items():
        true = {"hyperfine_hz": NITROGEN_HZ, **true}
        device = head_in(turning(0), preset, rng, true, **{"temperature_swing_k": 0, **flaws})
        assumed, usual_flaws = device.head.sensor_kind(), device.flaws
        found = survey_head(device, assumed, device.head, MEASURE_S).settings
        sensor = dataclasses.replace(assumed, **found)
        device.field_nt, estimator = tumbling(), HeadEstimator(device.head, sensor)
        device.flaws = dataclasses.replace(
            usual_flaws, temperature_swing_k=2, temperature_period_s=40
        )
        raws = [estimator.measure(device).raw for _ in range(400)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            calibration = fit_tumble([raw for raw in raws if raw], 50_000.0)
        device.flaws, device.field_nt = (
            usual_flaws,
            on_its_side(rng, 20.0 * name.startswith(("turn", "nine"))),
        )
        estimator, windows = HeadEstimator(device.head, sensor, calibration=calibration), 1500
        run = run_head(estimator, device, runs(options, windows))
        show_effect(f"head, {name}", run.scores, run.statuses.total())


def one_axis(preset, true, flaws, field_nt, rng):
    """One centre along the field, with no bias. Its pulses take no time by default."""
    sensor = PRESETS[preset](**{"hyperfine_hz": NITROGEN_HZ * bool(true), **true})
    ideal = {"misalignment_deg": 0, "bias_error_nt": 0, "strain_hz": 0, "temperature_swing_k": 0}
    flaws = {**ideal, **flaws, "half_pi_s": flaws.get("half_pi_s", 2e-12) / 2}
    head = HeadSettings(bias_nt=(0, 0, 0))
    device = SimulatedHead(sensor, field_nt * AXES[0], rng, head=head, settings=HeadFlaws(**flaws))
    device.mains_direction = AXES[0]
    return OneLine(device, head.splitting_hz)


def single(options, rng):
    """The single-axis estimator: hum and the laser with no measure-sensor, the rest after it."""
    for name, (preset, true, flaws) in list(EFFECTS.items())[2:-2]:
        sensor = SensorSettings.from_mapping(
            dataclasses.asdict(PRESETS[preset](hyperfine_hz=0, tau_offset_s=0))
        )
        if true or {"phase_error_deg", "half_pi_s"} & set(flaws):
            driver = one_axis(preset, true, flaws, 55_000, rng)

            def move_line(_, device=driver.head):
                device.field_nt = 30_000 * AXES[0]

            found = survey_sensor(driver, sensor, MEASURE_S, move_line=move_line).settings
            sensor = dataclasses.replace(sensor, **found)
        scores, windows = [], runs(options, 600)
        for field_nt in rng.uniform(22_000, 65_000, 5):
            estimator, driver = FieldEstimator(sensor), one_axis(preset, true, flaws, field_nt, rng)
            estimates = [estimator.measure(driver) for _ in range(windows)]
            scores += [(one.field_nt - field_nt) / one.sigma_nt for one in estimates if one.valid]
        show_effect(f"one axis, {name}", scores, 5 * windows)


def hum(options, rng):
    """One axis, in its first window. The runs take turns at 50 and 60 Hz, at any phase."""
    for mains_nt in (5, 10, 15, 20, 30, 50, 100):
        wrong, valid, count = 0, 0, runs(options, 400)
        for run in range(count):
            flaws = {"mains_nt": mains_nt, "mains_hz": (50.03, 59.97)[run % 2]}
            one = FieldEstimator().measure(one_axis("centres", {}, flaws, 50_000, rng))
            valid += one.valid
            wrong += one.valid and abs(one.field_nt - 50_000) > 5 * one.sigma_nt
        show(f"first window in {mains_nt} nT: valid; over 5 σ", f"{valid}; {wrong} in {count}")


def steps(options, rng):
    """Steps in any direction and at any time, at rest. Fringes are 43 and 5,000 nT."""
    for preset, sizes_nt in (("centres", (15, 100)), ("ensemble", (100, 6000))):
        device = head_in(turning(0), preset, rng)
        estimator, wrong, count = calibrated(device), np.zeros(2, int), runs(options, 600)
        run_head(estimator, device, 60)
        for _ in range(count):
            estimator.measure(device)
            stepped_estimator, stepped = copy.deepcopy((estimator, device), {id(rng): rng})
            at_s, by = device.time_s + rng.uniform(0, 0.1), rng.normal(size=3)
            by *= np.exp(rng.uniform(*np.log(sizes_nt))) / np.linalg.norm(by)
            stepped.field_nt = lambda t, at_s=at_s, by=by: EARTH_ENU_NT + np.outer(t > at_s, by)
            for _ in range(3):
                start_s, one = stepped.time_s, stepped_estimator.measure(stepped).total
                times_s = np.append(np.linspace(start_s, stepped.time_s, 500), one.time_s)
                truths_nt = np.linalg.norm(stepped.field_nt(times_s), axis=1)
                errors_nt = one.field_nt - np.array([truths_nt[:-1].mean(), truths_nt[-1]])
                wrong += one.valid & (np.abs(errors_nt) > 5 * one.sigma_nt)
        name = f"{preset}, steps: valid and 5 σ from the mean; the middle"
        show(name, f"{wrong[0]}; {wrong[1]} in {count} steps")


class Recorded(Log):
    def __init__(self, events):
        super().__init__("a flight")
        self._events = events

    def events(self, regressors=None):
        return iter(self._events)


def flight(options, rng):
    """The same flights with the head, and with a scalar sensor that has the head's noise."""
    field_map, squares = open_map(shipped_file("maps/synthetic.tif")), {"head": [], "scalar": []}
    for seed in range(1, 1 + max(round(5 * options.scale), 1)):
        settings = SimulationSettings(scenario="aircraft", seed=seed)
        world = World(field_map, settings, parse_date(DEFAULT_DATE))
        journey = Journey(world, 240, head=HeadKit.load(lambda kind: kind()))
        events = list(journey.events())
        readings = [event.readings[0] for event in events if isinstance(event, Readings)]
        errors_nt = np.array([one.field_nt - world.field_nt(one.time_s) for one in readings])
        noise_nt = float(np.sqrt(np.nanmean(errors_nt**2)))
        value = f"{noise_nt:.1f} nT, {np.isfinite(errors_nt).mean():.1%}"
        show(f"flight {seed}: the head's rms error, valid", value)
        logs = {"head": Recorded(events), "scalar": Journey(world, 240, noise_nt=noise_nt)}
        for name, log in logs.items():
            score = Score()
            for estimate in follow(log, Tracker(field_map), Corrections()):
                score.add(estimate, journey.true_place(estimate.time_s))
            value = (
                f"{score.first_lock_s:.0f} s, {score.rms_m:.0f} m" if score.compared else "never"
            )
            show(
                f"flight {seed}, {name}: first lock, rms error", value, "locks", score.compared > 0
            )
            squares[name].append(score.rms_m**2 if score.compared else np.inf)
    ratio = np.sqrt(np.mean(squares["head"]) / np.mean(squares["scalar"]))
    show("all flights: rms error, head / scalar", f"{ratio:.2f}", "≤ 1.5", ratio <= 1.5)


def compensation(options, rng):
    """A magnetic aircraft whose head is its only magnetometer, in the manoeuvres and after them."""
    settings = SimulationSettings(scenario="aircraft", interference_nt=500)
    world = World(open_map(shipped_file("maps/synthetic.tif")), settings, parse_date(DEFAULT_DATE))
    kit = HeadKit.load(lambda kind: kind())
    manoeuvres = fly_manoeuvres(MagneticVehicle(world, settings.interference_nt), head=kit)
    corrections, raw = Corrections([fit_calibration(manoeuvres.log).calibration]), []
    for event in Journey(world, 120, head=kit).events():
        if isinstance(event, VectorSample):
            corrections.add_vector(*event)
        elif isinstance(event, ExtraSample):
            corrections.add_extra(*event)
        elif isinstance(event, Readings):
            corrections.add_reading(event.readings[0])
            raw += event.readings
    for name, readings in (("before", raw), ("after", corrections.pop(finish=True))):
        errors_nt = [one.field_nt - world.field_nt(one.time_s) for one in readings]
        show(f"scatter {name} compensation", f"{np.nanstd(errors_nt):.1f} nT")


def nodes(options, rng):
    """The driver's process, which holds the estimator and here the simulated head as well."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))
    from ros_harness import Ros
    from ros_nodes import cpu_s

    from qmag_nav.msg import HeadEstimate

    for preset in PRESETS:
        with tempfile.TemporaryDirectory() as folder, Ros(folder) as ros:
            estimates = ros.collect(HeadEstimate, "head/estimate")
            driver = ros.start_pipeline({"head.preset": preset}, scenario="aircraft")["driver"]
            ros.wait_for_more(estimates, SETTLING)
            before_s, began_s = cpu_s(driver), time.monotonic()
            seen = ros.wait_for_more(estimates, runs(options, 200))
            core = (cpu_s(driver) - before_s) / (time.monotonic() - began_s)
            value = f"{core:.1%}; {np.mean([one.valid for one in seen]):.1%}"
            show(f"{preset}, live in flight: share of a core; valid", value, "≤ 20%", core <= 0.2)


PARTS = {
    part.__name__: part
    for part in (
        still,
        turns,
        tumble,
        effects,
        single,
        steps,
        flight,
        nodes,
        bright,
        compensation,
        hum,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    for name in options.parts or PARTS:
        PARTS[name](options, np.random.default_rng([options.seed, list(PARTS).index(name)]))


if __name__ == "__main__":
    main()
