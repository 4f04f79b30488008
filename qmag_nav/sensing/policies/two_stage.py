"""The paper's two-stage protocol: a Bayesian network's coarse posterior, then a learned policy."""

import dataclasses
import math

import numpy as np
from scipy.special import softmax

from qmag_nav.arrays import Array
from qmag_nav.errors import warn
from qmag_nav.sensing.batches import BatchResult, ShotBatch
from qmag_nav.sensing.learned import POLICY_INPUTS, Network, Weights, run_network
from qmag_nav.sensing.planning import Planner
from qmag_nav.sensing.policies.base import Belief, Choice, Policy, usual_tau_s
from qmag_nav.sensing.priors import unambiguous_tau_s
from qmag_nav.sensing.ramsey import SensorSettings, revival_s, shots_per_good_shot

# The actions: taus that fall from a longest one, each at every phase relative to the mean.
_LONGEST_PHASE_SPREAD_RAD = 5.0
_LONGEST_IN_T2 = 0.95
_TAU_SHARES = 1.3 ** -np.arange(11)
_PHASES_RAD = np.arange(12) * math.tau / 12
_TURNS = np.exp(1j * _PHASES_RAD).astype(np.complex64)
_LEAST_CHANCE = 1e-6  # the network is not trusted to rule a bin out


def first_choice(sensor: SensorSettings, shots: int) -> Choice:
    """Stage 1's fixed setting: half a fringe across the search, bright at its low end."""
    return Choice(unambiguous_tau_s(sensor), math.pi / 2, shots)


def first_batch(sensor: SensorSettings, shots: int) -> ShotBatch:
    middle_nt = sensor.min_field_nt + sensor.range_nt / 2
    return Planner(sensor).work(first_choice(sensor, shots), shots, middle_nt, 0.0)


def classifier_inputs(sensor: SensorSettings, counts: Array, shots: int) -> Array:
    """Shots of one setting are told fully by their sum, here scaled to about -1..1."""
    scaled = (counts / shots - sensor.mean_signal) / sensor.full_amplitude
    return scaled.astype(np.float32)[:, None]


def classify(classifier: Network, inputs: Array) -> Array:
    """The posterior over the bins, for each row of inputs."""
    return softmax(run_network(classifier, inputs).astype(float), axis=1)


def describe_actions(sensor: SensorSettings, belief: Belief) -> tuple[Array, Array]:
    """The candidate taus, and a row of features for each pair of tau and phase.

    No feature has a unit or knows where in the range the field lies, so one policy serves every
    subrange and budget. The last three describe the state alone.
    """
    per_s = sensor.gamma * belief.sigma_nt
    longest_s = min(_LONGEST_PHASE_SPREAD_RAD / per_s, _LONGEST_IN_T2 * sensor.t2_star_s)
    taus_s = revival_s(sensor, longest_s * _TAU_SHARES)
    usual_shot_s = usual_tau_s(sensor, belief.sigma_nt) + sensor.overhead_s
    first, second, lever = belief.fringe_moments(sensor.gamma * taus_s)
    coherence = np.exp(-((taus_s / sensor.t2_star_s) ** 2))[:, None]
    shots = (usual_shot_s / (taus_s + sensor.overhead_s))[:, None]
    strength = coherence * np.sqrt(shots) / min(1.0, per_s * sensor.t2_star_s)
    mean = (first[:, None] * _TURNS).real
    variance = (1 + (second[:, None] * _TURNS**2).real) / 2 - mean**2
    shots_left = belief.left_s / (usual_shot_s * shots_per_good_shot(sensor))
    features = np.empty((len(taus_s), len(_TURNS), POLICY_INPUTS), dtype=np.float32)
    features[..., 0] = 5 * strength * np.abs((lever[:, None] * _TURNS).real) - 1
    features[..., 1] = 5 * strength * np.sqrt(np.maximum(variance, 0)) - 2
    features[..., 2] = coherence * mean
    features[..., 3] = np.maximum(np.log(per_s * taus_s), -3)[:, None]
    features[..., 4] = 2 * taus_s[:, None] / sensor.t2_star_s
    features[..., 5] = np.clip(np.log(shots), -2, 2)
    features[..., 6] = np.abs(_TURNS.imag)
    features[..., 7] = math.tanh(math.log(per_s * sensor.t2_star_s) / 3)
    features[..., 8] = math.tanh(math.log(shots_left / 100) / 2)
    features[..., 9] = math.log(belief.gain / 2)
    return taus_s, features.reshape(-1, POLICY_INPUTS)


def action_choice(taus_s: Array, action: int) -> Choice:
    """The setting behind a row of `describe_actions`."""
    tau, phase = divmod(action, len(_PHASES_RAD))
    return Choice(float(taus_s[tau]), float(_PHASES_RAD[phase]))


class TwoStagePolicy(Policy):
    """Runs trained weights in NumPy. The policy network scores each action; the best is taken."""

    def __init__(self, sensor: SensorSettings, weights: Weights) -> None:
        super().__init__(sensor)
        self.weights = weights
        differences = _differences(sensor, weights.sensor)
        if differences:
            warn(
                f"The two-stage weights were trained for another sensor ({differences}), so "
                "stage 1 uses the exact posterior; run `qmag-nav train` and set estimator.weights."
            )
        self._classifier_fits = not differences
        scale = shots_per_good_shot(sensor) / shots_per_good_shot(weights.sensor)
        self._first_shots = max(1, round(weights.first_shots * scale))
        self._first_batch = first_batch(sensor, self._first_shots)

    def choose(self, belief: Belief) -> Choice:
        if belief.is_blank:
            return first_choice(self.sensor, self._first_shots)
        taus_s, features = describe_actions(self.sensor, belief)
        scores = run_network(self.weights.policy, features)[:, 0]
        return action_choice(taus_s, self.pick(scores, features, belief))

    def pick(self, scores: Array, features: Array, belief: Belief) -> int:
        """The action to take. Training draws one instead."""
        return int(scores.argmax())

    def first_posterior(self, result: BatchResult) -> Array | None:
        ran, meant, shots = result.batch, self._first_batch, self._first_shots
        is_paired = self.sensor.counts_photons and ran.is_paired
        if not (
            self._classifier_fits
            and (is_paired or len(ran) == 1)
            and ran.repetitions.sum() == shots - shots % 2 * is_paired
            and np.allclose(ran.tau_s, meant.tau_s[0], rtol=1e-4, atol=0)
            and math.isclose(ran.phase_rad[0], meant.phase_rad[0], abs_tol=1e-3)
        ):
            return None
        counts = result.counts
        if is_paired:  # what one setting would have counted at the usual brightness
            fringe = counts @ np.cos(ran.phase_rad - meant.phase_rad[0]) / max(counts.sum(), 1)
            counts = np.array([(1 + fringe) * self.sensor.mean_signal * shots])
        inputs = classifier_inputs(self.sensor, counts, shots)
        return classify(self.weights.classifier, inputs)[0] + _LEAST_CHANCE


def _differences(sensor: SensorSettings, trained: SensorSettings) -> str:
    ours, theirs = dataclasses.asdict(sensor), dataclasses.asdict(trained)
    unused = (
        ("fidelity_0", "fidelity_1") if sensor.counts_photons else ("photons_per_shot", "contrast")
    )
    return ", ".join(
        f"{name} {theirs[name]} there, {value} here"
        for name, value in ours.items()
        if value != theirs[name] and name not in unused
    )
