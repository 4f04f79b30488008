import dataclasses

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="training needs torch")

from qmag_nav.sensing.learned import (  # noqa: E402
    load_weights,
    run_network,  # noqa: E402
    untrained_policy,
)
from qmag_nav.sensing.ramsey import SensorSettings  # noqa: E402
from qmag_nav.training import episodes  # noqa: E402
from qmag_nav.training.federated import Agent, federated_round  # noqa: E402
from qmag_nav.training.protocol import train  # noqa: E402
from qmag_nav.training.settings import TrainingSettings  # noqa: E402
from qmag_nav.training.torch_network import run_tensors, to_tensors  # noqa: E402

SUBRANGES = [(2e4, 3e4), (3e4, 5e4), (5e4, 6.7e4)]
TINY = TrainingSettings(classifier_steps=20, subranges=2, rounds=1, decisions=16)


@pytest.fixture(scope="module")
def start():
    torch.set_num_threads(1)
    return dataclasses.replace(load_weights(), policy=untrained_policy(0), rewards=np.zeros(0))


def agents(weights):
    return [
        Agent(weights.policy, subrange, np.random.default_rng(seed))
        for seed, subrange in enumerate(SUBRANGES)
    ]


def flat(network):
    return np.concatenate([part.ravel() for part in network])


def test_numpy_and_torch_run_a_network_alike(start):
    inputs = np.random.default_rng(0).normal(size=(7, 10)).astype(np.float32)
    by_torch = run_tensors(to_tensors(start.policy), torch.from_numpy(inputs)).detach().numpy()
    assert run_network(start.policy, inputs) == pytest.approx(by_torch, abs=1e-5)


def test_every_clients_update_reaches_the_global_policy(start):
    updates = [agent.learn(start, 16, 0.01) for agent in agents(start)]
    steps = np.array([flat(update.policy) - flat(start.policy) for update in updates])
    merged = flat(federated_round(start, agents(start), 16, 0.01).policy) - flat(start.policy)
    shares, _, rank, _ = np.linalg.lstsq(steps.T, merged, rcond=None)
    decisions = np.array([update.decisions for update in updates])
    assert rank == len(SUBRANGES)
    assert shares == pytest.approx(decisions / decisions.sum(), abs=1e-3)


def test_a_client_starts_each_round_from_the_global_policy(start):
    agent = agents(start)[0]
    agent.learn(start, 16, 0.01)
    other = dataclasses.replace(start, policy=untrained_policy(5))
    assert flat(agent.learn(other, 16, 1e-6).policy) == pytest.approx(flat(other.policy), abs=1e-4)


def test_a_client_sees_only_its_subrange(start, monkeypatch):
    fields, real = [], episodes.SimulatedNV

    def watched(sensor, field_nt, rng):
        fields.append(field_nt)
        return real(sensor, field_nt, rng)

    monkeypatch.setattr(episodes, "SimulatedNV", watched)
    agents(start)[1].learn(start, 150, 0.01)
    assert len(fields) > 1
    assert all(3e4 <= field <= 5e4 for field in fields)


def test_both_stages_learn():
    settings = TrainingSettings(classifier_steps=300, subranges=2, rounds=10, decisions=150)
    weights, losses = train(SensorSettings(), settings)
    assert losses[-10:].mean() < 0.01 < 0.3 < losses[0]
    assert weights.rewards[-3:].mean() > 1.05 * weights.rewards[:2].mean()


def test_the_seed_decides_the_weights():
    sensor = SensorSettings(readout="photon-counts", overhead_s=3e-6)
    first, again, other = (
        train(sensor, dataclasses.replace(TINY, seed=seed))[0] for seed in (1, 1, 2)
    )
    assert np.array_equal(
        flat(first.policy + first.classifier), flat(again.policy + again.classifier)
    )
    assert not np.array_equal(flat(first.policy), flat(other.policy))
