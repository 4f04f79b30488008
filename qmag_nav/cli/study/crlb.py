"""`qmag-nav study crlb`: the quantum bound against tau, beside classical sensors."""

import math
from pathlib import Path
from typing import Annotated

import typer

from qmag_nav.cli.options import ConfigOption
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.sensing.bounds import best_tau_s, classical_bound_nt2, quantum_bound_nt2
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import refuse_overwrite

# Round figures for one reading of each kind of instrument, not those of any one product.
_TYPICAL_NOISE_NT = {"compass chip": 200.0, "magneto-inductive": 15.0, "optically pumped": 0.02}


def command(
    out: Annotated[Path, typer.Option(help="The picture to write.")] = Path("crlb.png"),
    budget: Annotated[float, typer.Option(help="Seconds of shots.")] = 1.5,
    classical: Annotated[
        list[str] | None,
        typer.Option(help="A classical sensor and its noise (1σ); repeatable.", metavar="NAME=NT"),
    ] = None,
    config: ConfigOption = None,
) -> None:
    """Draw the NV sensor's Cramér-Rao bound against tau, beside classical sensors."""
    from qmag_nav.report.sensing_plots import check_picture_name, plot_bounds

    if not 0 < budget < math.inf:
        raise InputError(f"--budget must be a number of seconds above 0, not {budget}.")
    check_picture_name(out)
    refuse_overwrite(out, config)
    sensor = load_settings(SensorSettings, config)
    noises_nt = dict(map(_parse_sensor, classical)) if classical else _TYPICAL_NOISE_NT
    plot_bounds(sensor, budget, noises_nt, out)
    bound_nt2, tau_us = quantum_bound_nt2(sensor, budget), best_tau_s(sensor) * 1e6
    print(f"NV centre: {bound_nt2:.3g} nT² in {budget:g} s, at tau = {tau_us:.3g} µs")
    for name, noise_nt in noises_nt.items():
        print(f"{name}: {classical_bound_nt2(noise_nt):.3g} nT² in one reading")
    print(f"Wrote {out}.")


def _parse_sensor(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    try:
        noise_nt = float(number)
    except ValueError:
        noise_nt = math.nan
    if not name or not 1e-9 <= noise_nt <= 1e9:
        raise InputError(f"--classical takes NAME=NT, such as fluxgate=0.1, not {text!r}.")
    return name, noise_nt
