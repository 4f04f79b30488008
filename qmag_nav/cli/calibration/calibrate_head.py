"""`qmag-nav calibrate-head`: fit a vector head's calibration to a tumble."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer

from qmag_nav.cli.options import ConfigOption, JsonOption, SeedOption, showing
from qmag_nav.cli.options._head import head_settings, open_device
from qmag_nav.drivers.base import HeadDriver
from qmag_nav.drivers.registry import driver_class
from qmag_nav.drivers.simulated_head.head import SimulatedHead
from qmag_nav.errors import InputError
from qmag_nav.pipeline.head_messages import HEAD_ESTIMATE, raw_reading_of
from qmag_nav.sensing.head.batches import RawReading
from qmag_nav.sensing.head.calibration import HeadCalibration, save_head_calibration
from qmag_nav.sensing.head.estimator import HeadEstimator
from qmag_nav.sensing.head.tumble import check_field, fit_tumble
from qmag_nav.simulation.attitudes import tumbling, turning
from qmag_nav.storage import check_outputs
from qmag_nav.text import figure

_USUAL_DURATION_S = 120.0
_SIMULATED_SWING_K, _SIMULATED_TURN_DEG_PER_S = 5.0, 20.0


def command(
    bag: Annotated[
        Path | None, typer.Argument(metavar="[BAG]", help="A recording of head/estimate.")
    ] = None,
    out: Annotated[Path, typer.Option(help="The calibration to write.")] = Path("head.json"),
    driver: Annotated[
        str | None,
        typer.Option(help="Tumble now: swabian-head, simulated-head, or package.module:Class."),
    ] = None,
    duration_s: Annotated[
        float, typer.Option(min=10, max=7200, help="Of a tumble with --driver.")
    ] = _USUAL_DURATION_S,
    field_nt: Annotated[
        float | None, typer.Option(help="The total field on the spot, if you have measured it.")
    ] = None,
    sensor: Annotated[str, typer.Option(help="The head's name, if the bag has several.")] = "",
    preset: Annotated[str | None, typer.Option(help="ensemble or centres (head.preset).")] = None,
    tilt_deg: Annotated[
        float | None,
        typer.Option(min=0, max=90, help="simulated-head: only turn, and tilt by this much."),
    ] = None,
    config: ConfigOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Calibrate a vector head. Turn it every way on one spot, while it warms or cools."""
    if (bag is None) == (driver is None):
        raise InputError("Give either a bag of the tumble, or --driver to tumble now.")
    if math.isnan(duration_s + (tilt_deg or 0)):
        raise InputError("--duration-s and --tilt-deg must be numbers.")
    check_field(field_nt)
    head, sensor_settings = head_settings(config, preset)
    check_outputs([out], config, bag, *(bag.iterdir() if bag and bag.is_dir() else ()))
    if driver is None:
        assert bag is not None
        readings = _recorded(bag, sensor)
    else:
        estimator = HeadEstimator(head, sensor_settings, calibration=HeadCalibration())
        with _open(driver, estimator, config, seed, duration_s, tilt_deg) as device:
            readings = _tumbled(device, estimator, duration_s)
    calibration = fit_tumble(readings, field_nt)
    save_head_calibration(calibration, head, out)
    print(json.dumps(calibration.quality) if as_json else _summary(calibration, out))


def _open(
    driver: str,
    estimator: HeadEstimator,
    config: Path | None,
    seed: int,
    duration_s: float,
    tilt_deg: float | None,
) -> Any:
    kind = driver_class(driver)
    if not issubclass(kind, HeadDriver):
        raise InputError(f"{driver} is no vector head; give swabian-head or simulated-head.")
    flags = {}
    if kind is SimulatedHead:
        flags = {"temperature_swing_k": _SIMULATED_SWING_K, "temperature_period_s": duration_s}
    elif tilt_deg is not None:
        raise InputError("--tilt-deg is for simulated-head; leave it out.")
    field = (
        tumbling() if tilt_deg is None else turning(_SIMULATED_TURN_DEG_PER_S, tilt_deg=tilt_deg)
    )
    offered = {"sensor": estimator.sensor, "head": estimator.head, "field_nt": field}
    return open_device(driver, config, seed, flags, **offered)


def _tumbled(device: HeadDriver, estimator: HeadEstimator, duration_s: float) -> list[RawReading]:
    readings, spent_s = [], 0.0
    with showing("Turn the head") as progress:
        while spent_s < duration_s:
            estimate = estimator.measure(device)
            readings += [estimate.raw] if estimate.raw else []
            spent_s += estimate.total.elapsed_s
            progress(spent_s / duration_s)
    return readings


def _recorded(path: Path, sensor: str) -> list[RawReading]:
    from qmag_nav.recordings.bags.reader import open_bag  # slow to import

    heads: dict[str, list[RawReading]] = {}
    with open_bag(path) as bag:
        for message in bag.messages(bag.topics_of(HEAD_ESTIMATE)):
            readings = heads.setdefault(message.content.header.frame_id, [])
            if reading := raw_reading_of(message.content):
                readings.append(reading)
        if not heads:
            raise InputError(f"{path} has no head/estimate; record it. It holds {bag.contents()}.")
    if sensor not in heads and (sensor or len(heads) > 1):
        raise InputError(f"Choose a head of {path} with --sensor: {', '.join(heads)}.")
    return heads[sensor or next(iter(heads))]


def _summary(calibration: HeadCalibration, out: Path) -> str:
    quality = calibration.quality
    nt = {name: f"{figure(value)} nT" for name, value in quality.items() if name.endswith("_nt")}
    coldest, warmest = quality["temperatures_c"]
    return (
        f"{quality['readings']:,} readings from {coldest:.1f} to {warmest:.1f} °C, in a field of "
        f"{quality['field_nt']:,.1f} nT.\n"
        f"Scatter of the total field: {nt['before_nt']} before, {nt['after_nt']} after, of which "
        f"noise {nt['noise_nt']}.\n"
        f"The calibration's own 1σ: {nt['sigma_inside_nt']} in the tumble, "
        f"{nt['sigma_any_attitude_nt']} at the worst attitude, {nt['sigma_5_k_warmer_nt']} "
        "5 K away.\n"
        f"Wrote {out}. Use it as head.calibration."
    )
