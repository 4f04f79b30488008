"""Pictures of the bounds, of each policy's error, and of training."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from qmag_nav.arrays import Array
from qmag_nav.report._figures import add_legend, check_picture_path, save_figure
from qmag_nav.sensing.bounds import best_tau_s, classical_bound_nt2, quantum_bound_nt2
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.studies.sensing import Trials

_MEDIAN_OF_SQUARED_NORMAL = 0.455
check_picture_name = check_picture_path  # the name that this module was released with


def plot_bounds(
    sensor: SensorSettings, budget_s: float, classical_nt: Mapping[str, float], path: Path
) -> None:
    """The quantum bound against tau, beside one reading of each classical sensor."""
    taus_s = np.geomspace(1e-4, 3.5, 400) * sensor.t2_star_s
    bounds_nt2 = quantum_bound_nt2(sensor, budget_s, taus_s)
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.loglog(taus_s * 1e6, bounds_nt2, color="C3", label=f"NV centre, {budget_s:g} s of shots")
    for index, (name, noise_nt) in enumerate(classical_nt.items()):
        level_nt2, colour = classical_bound_nt2(noise_nt), f"C{index + (index >= 3)}"
        label = f"{name}, {noise_nt:g} nT".replace("$", r"\$")
        axes.axhline(level_nt2, color=colour, linestyle="--", label=label)
        better = bounds_nt2 < level_nt2
        axes.fill_between(taus_s * 1e6, bounds_nt2, level_nt2, better, color=colour, alpha=0.1)
    best_us, least_nt2 = best_tau_s(sensor) * 1e6, float(quantum_bound_nt2(sensor, budget_s))
    axes.plot(best_us, least_nt2, "o", color="C3", label=f"{least_nt2:.3g} nT² at {best_us:.3g} µs")
    axes.set(xlabel="τ of each shot (µs)", ylabel="least variance (nT²)")
    axes.set(title="Cramér-Rao bounds (shaded where the NV's is lower)")
    add_legend(figure, "bottom", ncols=3, fontsize="small")
    save_figure(figure, path)


def plot_errors(results: Sequence[Trials], path: Path) -> None:
    """Median and mean squared error against the budget, for each policy, beside the bound."""
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    medians, means = figure.subplots(1, 2, sharey=True)
    results = sorted(results, key=lambda trials: trials.budget_s)
    for policy in dict.fromkeys(trials.policy for trials in results):
        own = [trials for trials in results if trials.policy == policy]
        budgets_s = [trials.budget_s for trials in own]
        [line] = medians.loglog(budgets_s, [trials.median_nt2 for trials in own], "o-", ms=4)
        quartiles = np.array([np.percentile(trials.errors_nt**2, [25, 75]) for trials in own])
        medians.fill_between(budgets_s, *quartiles.T, color=line.get_color(), alpha=0.12)
        means.loglog(budgets_s, [trials.mean_nt2 for trials in own], "o-", ms=4, label=policy)
    budgets_s = [trials.budget_s for trials in results]
    bounds_nt2 = np.array([trials.bound_nt2 for trials in results])
    medians.plot(budgets_s, _MEDIAN_OF_SQUARED_NORMAL * bounds_nt2, "k_--")
    means.plot(budgets_s, bounds_nt2, "k_--", label="at the bound")
    medians.set(title="Median and quartiles", ylabel="squared error (nT²), simulated")
    means.set(title=f"Mean of all {len(results[0].errors_nt)} runs")
    for axes in (medians, means):
        axes.set_xticks(sorted(set(budgets_s)), [f"{value:g}" for value in sorted(set(budgets_s))])
        axes.set_xticks([], minor=True)
        axes.set_xlabel("budget (s)")
        axes.grid(alpha=0.3)
    add_legend(figure, "bottom", ncols=5)
    save_figure(figure, path)


def plot_learning(losses: Array, rewards: Array, path: Path) -> None:
    """The learning curves of both stages."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    first, second = figure.subplots(1, 2)
    first.semilogy(np.maximum(losses, 1e-9), linewidth=0.6)
    first.set(title="Stage 1", xlabel="step", ylabel="cross-entropy above its floor (nats)")
    second.plot(np.arange(1, len(rewards) + 1), rewards, ".-")
    second.set(title="Stage 2", xlabel="federated round", ylabel="fall in log width per batch")
    save_figure(figure, path)
