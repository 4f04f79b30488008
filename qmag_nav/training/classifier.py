"""Stage 1: a network that turns shots of one fixed setting into a posterior over the range."""

from collections.abc import Callable

import numpy as np
import torch

from qmag_nav.arrays import Array
from qmag_nav.sensing import ramsey
from qmag_nav.sensing.learned import Network, random_network
from qmag_nav.sensing.policies.two_stage import classifier_inputs, first_batch
from qmag_nav.sensing.priors import searched_nt
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.training.settings import TrainingSettings
from qmag_nav.training.torch_network import run_tensors, to_network, to_tensors

_HIDDEN = (32, 32)
_EXAMPLES_PER_STEP = 128
_LEARNING_RATE = 0.01


def train_classifier(
    sensor: SensorSettings,
    settings: TrainingSettings,
    shots: int,
    rng: np.random.Generator,
    on_step: Callable[[], None],
) -> tuple[Network, Array]:
    """Minimise the cross-entropy with the posteriors of simulated runs.

    Returns the network and, for each step, the cross-entropy above its floor, in nats.
    """
    batch = first_batch(sensor, shots)
    edges_nt = np.linspace(*searched_nt(sensor), settings.bins + 1)
    means = ramsey.signal(sensor, (edges_nt[1:] + edges_nt[:-1]) / 2, batch.tau_s, batch.phase_rad)
    tensors = to_tensors(random_network((1, *_HIDDEN, settings.bins), rng))
    optimiser = torch.optim.Adam(tensors, _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, settings.classifier_steps)
    losses = []
    for _ in range(settings.classifier_steps):
        counts = ramsey.draw_counts(sensor, rng.choice(means, _EXAMPLES_PER_STEP), shots, rng)
        terms = ramsey.log_likelihood_terms(sensor, means, np.array(shots), counts[:, None])
        targets = torch.from_numpy(terms).log_softmax(1).float()
        logits = run_tensors(tensors, torch.from_numpy(classifier_inputs(sensor, counts, shots)))
        loss = (targets.exp() * (targets - logits.log_softmax(1))).sum(1).mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
        on_step()
    return to_network(tensors), np.array(losses)
