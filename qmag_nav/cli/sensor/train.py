"""`qmag-nav train`: train the two-stage protocol for a sensor."""

import importlib.util
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from qmag_nav.cli.options import ConfigOption, progress_bar
from qmag_nav.config_file import load_settings
from qmag_nav.errors import InputError
from qmag_nav.sensing.learned import save_weights
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import all_or_none, check_outputs
from qmag_nav.training.settings import TrainingSettings

_Number = float | None


def command(
    out: Annotated[Path, typer.Option(help="The weights to write.")] = Path("two_stage.npz"),
    curve: Annotated[
        Path | None, typer.Option(help="The learning curves (default: a PNG beside the weights).")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Seed of the random numbers.")] = None,
    rounds: Annotated[int | None, typer.Option(help="Rounds of federated averaging.")] = None,
    t2_star_s: Annotated[_Number, typer.Option(help="Dephasing time in seconds.")] = None,
    fidelity_0: Annotated[_Number, typer.Option(help="Readout fidelity of state 0.")] = None,
    fidelity_1: Annotated[_Number, typer.Option(help="Readout fidelity of state 1.")] = None,
    overhead_s: Annotated[_Number, typer.Option(help="Seconds that a shot adds to tau.")] = None,
    min_field_nt: Annotated[_Number, typer.Option(help="Least field to search.")] = None,
    max_field_nt: Annotated[_Number, typer.Option(help="Greatest field to search.")] = None,
    config: ConfigOption = None,
) -> None:
    """Train the two networks of the two-stage protocol for your sensor. Needs torch."""
    sensor = load_settings(
        SensorSettings,
        config,
        t2_star_s=t2_star_s,
        fidelity_0=fidelity_0,
        fidelity_1=fidelity_1,
        overhead_s=overhead_s,
        min_field_nt=min_field_nt,
        max_field_nt=max_field_nt,
    )
    settings = load_settings(TrainingSettings, config, seed=seed, rounds=rounds)
    if importlib.util.find_spec("torch") is None:
        raise InputError("Training needs torch; install it with `pip install 'qmag_nav[train]'`.")
    from qmag_nav.report.sensing_plots import check_picture_name, plot_learning
    from qmag_nav.training.protocol import train

    curve = curve or out.with_suffix(".png")
    check_picture_name(curve)
    if curve.resolve() == out.resolve():
        raise InputError(f"{out} cannot hold both the weights and the curves; end it in .npz.")
    check_outputs([out, curve], config)
    with progress_bar() as progress:
        first = progress.add_task("Stage 1", total=settings.classifier_steps)
        second = progress.add_task("Stage 2", total=settings.rounds)
        rewards: list[float] = []

        def on_round(reward: float) -> None:
            rewards.append(reward)
            progress.advance(second)
            if len(rewards) == 1 or len(rewards) % 10 == 0:
                progress.print(f"round {len(rewards)} of {settings.rounds}: reward {reward:.3f}")

        weights, losses = train(
            sensor, settings, on_step=lambda: progress.advance(first), on_round=on_round
        )
    with all_or_none():
        save_weights(weights, out)
        plot_learning(losses, weights.rewards, curve)
    print(f"Stage 1 is {np.mean(losses[-20:]):.2g} nats from the exact posterior.")
    print(f"Stage 2's reward went from {rewards[0]:.3f} to {rewards[-1]:.3f}.")
    print(f"Wrote {out} and {curve}.")
    print(
        "Use them with the same sensor settings, estimator.policy two-stage and estimator.weights."
    )
