"""The analytic policy: the setting that removes the most variance from the next batch."""

import dataclasses
import math

import numpy as np

from qmag_nav.sensing import ramsey
from qmag_nav.sensing.bounds import best_tau_s
from qmag_nav.sensing.policies.base import Belief, Choice, Policy, usual_tau_s
from qmag_nav.sensing.ramsey import SensorSettings

# Candidate values of γ·σ·τ. A Gaussian wants about 0.75; a narrow peak with faint, far rivals more.
_PHASE_SPREADS_RAD = np.geomspace(0.45, 7.0, 13)


class AnalyticPolicy(Policy):
    """Scores a few taus by the variance that a linear estimator would remove, in closed form.

    The best phase for each follows from the covariance of the field with the fringe.
    """

    def __init__(self, sensor: SensorSettings) -> None:
        super().__init__(sensor)
        # An uneven readout is at its best a little to the dark side of quadrature.
        phases_rad = np.linspace(1.2, 1.9, 71)
        plain = dataclasses.replace(sensor, hyperfine_hz=0.0, phase_offset_rad=0.0)
        information = ramsey.fisher_information(plain, 0.0, best_tau_s(sensor), phases_rad)
        self._steepest_rad = float(phases_rad[information.argmax()])

    def choose(self, belief: Belief) -> Choice:
        sensor = self.sensor
        taus_s = _PHASE_SPREADS_RAD / (sensor.gamma * belief.sigma_nt)
        longest_s = best_tau_s(sensor)
        if taus_s[1] >= longest_s:
            return Choice(longest_s, self._steepest_rad)
        taus_s = ramsey.revival_s(sensor, np.minimum(taus_s, longest_s))
        first, second, lever = belief.fringe_moments(sensor.gamma * taus_s)
        phases_rad = math.pi - np.angle(lever)
        turn = np.exp(1j * phases_rad)
        mean, mean_square = (first * turn).real, (1 + (second * turn**2).real) / 2
        coherence = np.exp(-2 * (taus_s / sensor.t2_star_s) ** 2)
        # The batch's shot noise, relative to the fringe. Its time is fixed, so long shots are few.
        usual_s = usual_tau_s(sensor, belief.sigma_nt)
        at_usual = (sensor.gamma * belief.sigma_nt * usual_s) ** 2 / (usual_s + sensor.overhead_s)
        at_usual *= math.exp(-2 * (usual_s / sensor.t2_star_s) ** 2) / belief.gain
        noise = at_usual * (taus_s + sensor.overhead_s) / coherence
        if not sensor.counts_photons:  # a shot is less noisy near the fringe's extremes
            noise *= 1 - mean_square * coherence * (2 * sensor.full_amplitude) ** 2
        best = np.argmax(np.abs(lever) ** 2 / (mean_square - mean**2 + noise))
        return Choice(float(taus_s[best]), float(phases_rad[best]))
