"""The two-stage protocol's networks in NumPy, which need no torch, and their weights' file."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.sensing.ramsey import SensorSettings
from qmag_nav.storage import load_arrays, save_arrays

# The matrix (inputs by outputs) and the bias of each layer, in turn. Hidden layers use tanh.
Network = list[Array]
SHIPPED_WEIGHTS = Path(__file__).parent / "weights" / "two_stage.npz"
POLICY_INPUTS = 10
_KIND = "weights"
_VERSION = 1


def random_network(widths: Sequence[int], rng: np.random.Generator) -> Network:
    """An untrained network with these layer widths, from input to output."""
    network = []
    for inputs, outputs in pairwise(widths):
        network.append(rng.normal(0, inputs**-0.5, (inputs, outputs)).astype(np.float32))
        network.append(np.zeros(outputs, dtype=np.float32))
    return network


def run_network(network: Network, inputs: Array) -> Array:
    """The outputs for each row of `inputs`."""
    for matrix, bias in zip(network[:-2:2], network[1:-2:2], strict=True):
        inputs = np.tanh(inputs @ matrix + bias)
    return inputs @ network[-2] + network[-1]


@dataclass(frozen=True, eq=False)
class Weights:
    """Both networks, with the sensor and the training settings that made them.

    `classifier` reads a batch of `first_shots`. `rewards` is the policy's learning curve.
    """

    sensor: SensorSettings
    first_shots: int
    classifier: Network
    policy: Network
    training: dict[str, Any] = field(default_factory=dict)
    rewards: Array = field(default_factory=lambda: np.zeros(0))


def untrained_policy(seed: int) -> Network:
    """The policy network from which training with this seed starts."""
    return random_network((POLICY_INPUTS, 16, 16, 1), np.random.default_rng(seed))


def save_weights(weights: Weights, path: str | Path) -> None:
    arrays = {"rewards": weights.rewards.astype(np.float32)}
    for name in ("classifier", "policy"):
        arrays |= {f"{name}_{index}": part for index, part in enumerate(getattr(weights, name))}
    metadata = {
        "sensor": dataclasses.asdict(weights.sensor),
        "first_shots": weights.first_shots,
        "training": weights.training,
    }
    save_arrays(path, arrays, kind=_KIND, version=_VERSION, metadata=metadata)


def load_weights(path: str | Path = SHIPPED_WEIGHTS) -> Weights:
    arrays, header = load_arrays(Path(path).expanduser(), kind=_KIND, version=_VERSION)
    try:
        return Weights(
            SensorSettings.from_mapping(header["sensor"]),
            int(header["first_shots"]),
            _network(arrays, "classifier", 1),
            _network(arrays, "policy", POLICY_INPUTS),
            header["training"],
            arrays["rewards"],
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} holds no usable networks; run `qmag-nav train` again.") from error


def _network(arrays: dict[str, Array], name: str, width: int) -> Network:
    count = max(2, sum(key.startswith(f"{name}_") for key in arrays))
    network = [arrays[f"{name}_{index}"].astype(np.float32) for index in range(count)]
    for matrix, bias in zip(network[::2], network[1::2], strict=True):
        if matrix.shape != (width, *bias.shape) or not np.isfinite(matrix + bias).all():
            raise ValueError(f"the layers of {name} do not fit")
        width = len(bias)
    return network
