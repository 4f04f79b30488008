"""A user's blocks and measurements, checked, so that a mistake is named and spoils no track."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Leg, Measurement, StateBlock, Transition, Waypoint
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.terrain import Terrain


class CheckedBlock(StateBlock):
    def __init__(self, block: StateBlock) -> None:
        self._block = block
        self.name, self.states = block.name, block.states
        self.labels, self.parameters = block.labels, block.parameters

    def prior(self, start: Waypoint, gaussians: GaussianSum) -> tuple[Array, Array]:
        (mean, covariance), size = self._block.prior(start, gaussians), len(self.states)
        return (
            _checked(mean, (size,), gaussians, f"The prior mean of {self.name!r}"),
            _checked(covariance, (size, size), gaussians, f"The prior covariance of {self.name!r}"),
        )

    def transition(self, leg: Leg, gaussians: GaussianSum) -> Transition:
        size, found = len(self.states), {}
        shapes = {"displacement": (2, size), "travel_m": (2,), "u": (size,)}
        for name, part in self._block.transition(leg, gaussians)._asdict().items():
            if part is not None:
                shape = shapes.get(name, (size, size))
                found[name] = _checked(part, shape, gaussians, f"{name} of {self.name!r}")
        return Transition(
            **({"displacement": np.zeros((2, size))} if "travel_m" in found else {}) | found
        )


def update(terrain: Terrain, gaussians: GaussianSum, measurement: Measurement) -> Array:
    """Correct the Gaussians by it. Gives the log densities."""
    pixel, kind = gaussians.mean_of(POSITION), type(measurement).__name__
    value, H, R = measurement.innovation(*terrain.grid.to_geodetic(*pixel.T), gaussians)
    rows = np.shape(value)[1:]  # none for a scalar
    value = _checked(value, rows, gaussians, f"The innovation of {kind}").reshape(len(pixel), -1)
    R, count = _checked(R, rows * 2, gaussians, f"R of {kind}"), value.shape[1]
    jacobian = {}
    for name, part in H.items():
        if name not in gaussians.layout.blocks:
            known = ", ".join(gaussians.layout.blocks)
            raise InputError(f"H of {kind} names no block {name!r}; the blocks are {known}.")
        size = gaussians.layout.blocks[name]
        part = _checked(part, (*rows, size), gaussians, f"H of {kind} by {name!r}")
        jacobian[name] = part.reshape(-1, count, size)
    if POSITION in jacobian:
        jacobian[POSITION] = jacobian[POSITION] @ terrain.metres_per_pixel(pixel)
    if np.linalg.eigvalsh(R := R.reshape(-1, count, count)).min() <= 0:
        raise InputError(f"R of {kind} must be positive definite.")
    return gaussians.update_vector(value, jacobian, R, measurement.outlier_chance)


def _checked(value: Any, shape: Sequence[int], gaussians: GaussianSum, what: str) -> Array:
    found = np.asarray(value, dtype=float)
    if found.shape not in (shape, (len(gaussians), *shape)):
        raise InputError(
            f"{what} must be shaped {shape}, or so for each Gaussian, not {found.shape}."
        )
    if not np.isfinite(found).all():
        raise InputError(f"{what} is not finite.")
    return found
