"""Stage 2: one agent for each subrange learns by policy gradient, and FedAvg merges them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from qmag_nav.sensing.learned import Network, Weights
from qmag_nav.training.episodes import gather
from qmag_nav.training.torch_network import run_tensors, to_network, to_tensors

_LOCAL_STEPS = 3
_TRUST = 0.3  # proximal policy optimisation: how far an action's chance may move in a round


class Update(NamedTuple):
    """An agent's policy after a round, learned from `decisions` that earned `mean_reward`."""

    policy: Network
    decisions: int
    mean_reward: float


class Agent:
    """Sees fields from its own subrange only, and shares weights, never experience."""

    def __init__(
        self, policy: Network, subrange_nt: tuple[float, float], rng: np.random.Generator
    ) -> None:
        self.subrange_nt = subrange_nt
        self._rng = rng
        self._tensors = to_tensors(policy)
        self._optimiser = torch.optim.Adam(self._tensors, betas=(0.7, 0.99))

    def learn(self, weights: Weights, decisions: int, learning_rate: float) -> Update:
        """Start from the global policy in `weights`, and improve it on fresh episodes."""
        experience = gather(weights, self.subrange_nt, decisions, self._rng)
        with torch.no_grad():
            for tensor, part in zip(self._tensors, weights.policy, strict=True):
                tensor.copy_(torch.from_numpy(part))
        self._optimiser.param_groups[0]["lr"] = learning_rate
        features = torch.from_numpy(experience.features)
        actions = torch.from_numpy(experience.actions)[:, None]
        advantages = torch.from_numpy(experience.advantages).float()
        advantages /= advantages.std() + 1e-6
        before = None
        for _ in range(_LOCAL_STEPS):
            scores = run_tensors(self._tensors, features)[..., 0]
            log_chances = scores.log_softmax(1).gather(1, actions)[:, 0]
            before = log_chances.detach() if before is None else before
            ratios = (log_chances - before).exp()
            held = ratios.clamp(1 - _TRUST, 1 + _TRUST)
            self._optimiser.zero_grad()
            (-torch.minimum(ratios * advantages, held * advantages).mean()).backward()
            self._optimiser.step()
        return Update(to_network(self._tensors), len(actions), float(experience.rewards.mean()))


def federated_round(
    weights: Weights, agents: Sequence[Agent], decisions: int, learning_rate: float
) -> Weights:
    """The weights after every agent has learned, with the round's reward added to the curve."""
    updates = [agent.learn(weights, decisions, learning_rate) for agent in agents]
    shares = [update.decisions for update in updates]
    policy = [
        np.average(parts, axis=0, weights=shares).astype(np.float32)
        for parts in zip(*(update.policy for update in updates), strict=True)
    ]
    reward = np.average([update.mean_reward for update in updates], weights=shares)
    return dataclasses.replace(weights, policy=policy, rewards=np.append(weights.rewards, reward))
