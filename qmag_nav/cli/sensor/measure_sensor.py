"""`qmag-nav measure-sensor`: an NV sensor's contrast, T2*, lines and offsets, as settings."""

import json
import math
import sys
from functools import partial
from typing import Annotated, Any

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, JsonOption, SeedOption, progress_bar
from qmag_nav.cli.options._head import head_settings, open_device
from qmag_nav.config_file import load_settings
from qmag_nav.drivers.base import HeadDriver, RamseyDriver
from qmag_nav.drivers.characterise import decay_misfit
from qmag_nav.drivers.registry import driver_class, settings_class
from qmag_nav.drivers.sensor_survey import SensorSurvey, survey_head, survey_sensor
from qmag_nav.drivers.simulated import SimulatedNV
from qmag_nav.drivers.swabian.settings import SwabianSettings
from qmag_nav.errors import InputError, warn
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.simulation.attitudes import EARTH_ENU_NT

_LOOSE_SHARE = 0.15
_WORST_MISFIT = 4.0
_LOOSE_BEAT_RAD = 0.3  # at T2*
_CLEAR_PHASE_RAD = 0.05
_CLEAR_BIAS_NT = 1.0


def command(
    driver: Annotated[
        str,
        typer.Option(
            help="swabian, swabian-head, simulated, simulated-head, or package.module:Class."
        ),
    ],
    budget: Annotated[
        float, typer.Option(help="Seconds of shots to spend.", metavar="S", max=3600)
    ] = 20.0,
    readout: Annotated[
        str | None, typer.Option(help="single-shot or photon-counts (sensor.readout).")
    ] = None,
    config: ConfigOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    second_field: Annotated[
        bool,
        typer.Option(
            "--second-field",
            help="Pause for you to change the field, which tells a single line's offset of tau "
            "from that of its phase.",
        ),
    ] = False,
    line: Annotated[
        str, typer.Option(help="Of a head, such as 2+. Default: the axis nearest the bias.")
    ] = "",
) -> None:
    """Measure an NV sensor's contrast, T2*, hyperfine lines and offsets. Keep it still."""
    kind = driver_class(driver)
    if not issubclass(kind, RamseyDriver | HeadDriver):
        raise InputError(f"{driver} runs no Ramsey shots, so it has no contrast or T2* to measure.")
    offered: dict[str, Any]
    if is_head := issubclass(kind, HeadDriver):
        head, sensor = head_settings(config, readout=readout)
        offered = {"head": head, "field_nt": EARTH_ENU_NT}
    else:
        sensor = load_settings(SensorSettings, config, readout=readout)
        offered = {"field_nt": sensor.unknown_field[0]}
    if second_field if is_head else line:
        raise InputError("--line is for a head, and --second-field for a single axis.")
    with (
        open_device(driver, config, seed, sensor=sensor, **offered) as device,
        progress_bar() as bar,
    ):
        task = bar.add_task("Measuring", total=1.0, visible=bar.console.is_terminal)
        advance = partial(bar.advance, task)

        def change_field(_: float) -> None:
            bar.stop()
            _change_field(device, sensor)

        if is_head:
            found = survey_head(device, sensor, head, budget, line=line, progress=advance)
        else:
            move_line = change_field if second_field else None
            found = survey_sensor(device, sensor, budget, move_line=move_line, progress=advance)
    _warn_of_doubts(found, sensor, is_head)
    sections = {"sensor": {"readout": sensor.readout, **found.settings}}
    if found.lines and settings_class(driver) is SwabianSettings:
        # That driver fits the free time to sensor.tau_offset_s, so the rest is its own to know.
        known_s = load_settings(SwabianSettings, config).extra_precession_s
        sections["sensor"]["tau_offset_s"] = sensor.tau_offset_s
        sections["sensor"]["phase_offset_rad"] = found.lines.phase_offset_rad
        sections["swabian"] = {"extra_precession_s": known_s + found.lines.extra_tau_s}
    print(_as_json(sections, found) if as_json else _as_yaml(sections, found, driver))


def _change_field(device: RamseyDriver, sensor: SensorSettings) -> None:
    if isinstance(device, SimulatedNV):
        device.field_nt = sensor.min_field_nt
        return
    print(
        "Change the field along the axis by 10 µT or more, within the sensor's range. Hold it "
        "still, and press Enter.",
        file=sys.stderr,
    )
    if not sys.stdin.readline():
        raise InputError("--second-field waits for Enter; run it in a terminal.")


def _as_json(sections: dict[str, dict[str, Any]], found: SensorSurvey) -> str:
    decay, lines = found.decay, found.lines
    values = {name: value for section in sections.values() for name, value in section.items()}
    values |= {
        "contrast": decay.contrast,
        "contrast_sigma": decay.contrast_sigma,
        "t2_star_sigma_s": decay.t2_star_sigma_s,
    }
    if lines:
        tau_sigma_s = lines.extra_tau_sigma_s
        values |= {
            "hyperfine_sigma_hz": lines.hyperfine_sigma_hz,
            "tau_offset_sigma_s": tau_sigma_s if math.isfinite(tau_sigma_s) else None,
            "phase_offset_sigma_rad": lines.phase_sigma_rad,
        }
    return json.dumps(values)


def _as_yaml(sections: dict[str, dict[str, Any]], found: SensorSurvey, driver: str) -> str:
    decay, lines = found.decay, found.lines
    percent = ".1%" if decay.contrast_sigma > 1e-3 else ".3%"
    rows = [
        f"# Measured on {driver}: contrast {decay.contrast:{percent}} +- "
        f"{decay.contrast_sigma:{percent}}, "
        f"T2* {1e6 * decay.t2_star_s:.4g} +- {1e6 * decay.t2_star_sigma_s:.2g} us"
    ]
    if lines:
        notes = [
            f"Splitting +- {lines.hyperfine_sigma_hz:.0f} Hz" if lines.hyperfine_hz else "One line",
            f"phase offset +- {lines.phase_sigma_rad:.2g} rad",
            f"tau offset +- {1e9 * lines.extra_tau_sigma_s:.2g} ns"
            if math.isfinite(lines.extra_tau_sigma_s)
            else "tau offset not told from it",
        ]
        rows.append(f"# {', '.join(notes)}")
    for section, values in sections.items():
        rows.append(f"{section}:")
        rows += [f"  {name}: {_text(value, name)}" for name, value in values.items()]
    return "\n".join(rows)


def _text(value: Any, name: str) -> str:
    """With no exponent, which YAML can read as text."""
    if isinstance(value, str):
        return value
    if isinstance(value, tuple):
        return f"[{', '.join(_text(round(item, 3), name) for item in value)}]"
    digits = 7 if name == "hyperfine_hz" else 4
    return np.format_float_positional(value, precision=digits, fractional=False, trim="0")


def _warn_of_doubts(found: SensorSurvey, sensor: SensorSettings, is_head: bool) -> None:
    decay, lines = found.decay, found.lines
    if decay_misfit(decay) > _WORST_MISFIT:
        warn("The fringes do not decay as one Gaussian; keep the field and the laser steady.")
    elif decay.t2_star_sigma_s > _LOOSE_SHARE * decay.t2_star_s:
        warn("T2* is only roughly known; give a longer --budget.")
    if lines and math.tau * lines.hyperfine_sigma_hz * decay.t2_star_s > _LOOSE_BEAT_RAD:
        warn("The hyperfine splitting is only roughly known; give a longer --budget.")
    elif lines and not is_head:
        lower, _, upper = lines.shares
        bias_nt = abs(upper - lower) * lines.hyperfine_sigma_hz / sensor.gyromagnetic_hz_per_nt
        if bias_nt > _CLEAR_BIAS_NT:
            warn(
                f"With lines so unequal, the splitting's error shifts every reading by about "
                f"{bias_nt:.1f} nT; give a longer --budget."
            )
    is_new = lines and abs(lines.phase_offset_rad - sensor.phase_offset_rad) > _CLEAR_PHASE_RAD
    if lines and is_new and math.isinf(lines.extra_tau_sigma_s):
        warn(
            "The phase offset may be one of tau, and then holds only near this field; "
            "--second-field tells them apart."
        )
