"""State blocks, stacked into one prior and one F and Q."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.errors import InputError
from qmag_nav.localization.mixture import MOST_STATES, GaussianSum, Layout, major_variance
from qmag_nav.localization.models import Leg, StateBlock, Waypoint

POSITION = "position"  # row and column of the map


class StateSpace:
    def __init__(self, blocks: Sequence[StateBlock]) -> None:
        self.blocks, names = blocks, [block.name for block in blocks]
        if twice := {name for name in names if names.count(name) > 1}:
            raise InputError(f"Two state blocks are named {twice.pop()!r}; rename yours.")
        if (size := sum(len(block.states) for block in blocks)) > MOST_STATES:
            raise InputError(f"The blocks have {size} states, and the most is {MOST_STATES}.")
        self._parameters = {name: one for block in blocks for name, one in block.parameters.items()}
        self.layout = Layout(
            {block.name: len(block.states) for block in blocks},
            list(dict.fromkeys(label for block in blocks for label in block.labels)),
            {name: np.size(value) for name, value in self._parameters.items()},
        )

    def prior(self, count: int, start: Waypoint, **columns: Array | float) -> GaussianSum:
        """Gaussians with these labels or parameters, of which nothing has been measured."""
        found = GaussianSum.zeros(self.layout, count)
        for name, value in (self._parameters | columns).items():
            found[name] = value
        for block in self.blocks:
            mean, covariance = block.prior(start, found)
            found.mean_of(block.name)[:], found.covariance_of(block.name)[:] = mean, covariance
        return found

    def relabel(self, gaussians: GaussianSum, at: Waypoint, **labels: Array | int) -> None:
        """Switch modes. What the new prior allows more of may happen at once."""
        blocks = [block for block in self.blocks if labels.keys() & block.labels]
        before = [np.asarray(block.prior(at, gaussians)[1]) for block in blocks]
        for name, value in labels.items():
            gaussians[name] = value
        for block, was in zip(blocks, before, strict=True):
            risen = block.prior(at, gaussians)[1] - was
            gaussians.covariance_of(block.name)[:] += np.maximum(risen, 0)

    def predict(self, gaussians: GaussianSum, leg: Leg, jacobian: Any = None) -> None:
        """`jacobian` has each Gaussian's pixels per metre, for the blocks that move the vehicle."""
        F, Q, Q_before = (dict[tuple[str, str], Any]() for _ in range(3))
        inputs = []
        for block in self.blocks:
            name, one = block.name, block.transition(leg, gaussians)
            for parts, part in ((F, one.F), (Q, one.Q), (Q_before, one.Q_before)):
                if part is not None:
                    parts[name, name] = part
            if one.u is not None:
                inputs.append((name, one.u))
            if one.displacement is not None:
                F[POSITION, name] = jacobian @ one.displacement
            if one.travel_m is not None:
                linear_m = np.einsum(
                    "...ij,...j", np.asarray(one.displacement), gaussians.mean_of(name)
                )
                inputs.append(
                    (POSITION, np.einsum("...ij,...j", jacobian, one.travel_m - linear_m))
                )
        gaussians.predict(F, Q, Q_before)
        for name, value in inputs:
            gaussians.mean_of(name)[:] += value

    def velocity(self, walking: Sequence[StateBlock]) -> tuple[Array, float]:
        """Rows that give, from the states, the velocity east and north beyond the odometry's.

        With them comes the variance that the blocks `walking` add to it in a second, at most.
        """
        start = Waypoint(0.0, 0.0, 0.0, 0.0)
        second, one = Leg(start, start._replace(time_s=1.0, moving_s=1.0)), self.prior(1, start)
        rows = np.zeros((1, 2, self.layout.size))
        for block in self.blocks:
            if (displacement := block.transition(second, one).displacement) is not None:
                rows[:, :, self.layout.states[block.name]] = displacement
        one.covariance[:] = 0
        self.predict(one, second, np.eye(2))
        theirs = one.dense({block.name: np.ones(len(block.states)) for block in walking}) * rows[0]
        return rows[0], float(major_variance(theirs @ one.covariance[0] @ theirs.T))


def diagonal(*variances: Array | float) -> Array:
    """Diagonal matrices, from each state's variances."""
    found = np.zeros((*np.broadcast(*variances).shape, len(variances), len(variances)))
    for state, variance in enumerate(variances):
        found[..., state, state] = variance
    return found
