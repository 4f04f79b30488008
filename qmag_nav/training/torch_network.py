"""The NumPy networks as torch tensors, and back."""

import torch

from qmag_nav.sensing.learned import Network


def to_tensors(network: Network) -> list[torch.Tensor]:
    return [torch.tensor(part, requires_grad=True) for part in network]


def to_network(tensors: list[torch.Tensor]) -> Network:
    return [tensor.detach().numpy().copy() for tensor in tensors]


def run_tensors(tensors: list[torch.Tensor], inputs: torch.Tensor) -> torch.Tensor:
    """What `run_network` computes, with gradients."""
    for index in range(0, len(tensors), 2):
        inputs = torch.tanh(inputs) if index else inputs
        inputs = torch.nn.functional.linear(inputs, tensors[index].T, tensors[index + 1])
    return inputs
