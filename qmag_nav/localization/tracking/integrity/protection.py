"""How far a lock must reach."""

import numpy as np

from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.models import Waypoint
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.summary import PIXEL, Summary


def protected(model: Model, gaussians: GaussianSum, waypoint: Waypoint) -> Summary:
    """The summary that a lock may promise: all but RISK of the belief is within its reach.

    A second place that is more likely than that stretches the ellipse as far as it takes.
    """
    weights, pixel = gaussians.weights(), gaussians.mean_of(POSITION)
    apart = pixel - pixel[weights.argmax()]
    weights *= np.where(model.grades.is_poor[gaussians.label("grade")], constants.POOR_CAUTION, 1)
    weights /= weights.sum()
    farthest = np.argsort(-(apart[:, 0] ** 2 + apart[:, 1] ** 2))
    beyond = np.searchsorted(np.cumsum(weights[farthest]), constants.RISK / 2)
    kept = farthest[beyond:]
    summary = Summary.of(model, gaussians.take(kept), waypoint)

    # The fringe, where the last of the risk is spent: each Gaussian as four points of its rim.
    own = gaussians.covariance_of(POSITION)[kept]
    axes = np.linalg.cholesky(2 * own + 1e-12 * np.eye(2)).transpose(2, 0, 1)
    apart = (pixel[kept] - summary.mean[PIXEL] + np.concatenate([axes, -axes])).reshape(-1, 2)
    covariance, shares = summary.covariance[PIXEL, PIXEL], np.tile(weights[kept] / 4, 4)
    stretched = covariance
    for _ in range(2):  # one direction at a time
        (a, b), (_, d) = stretched.tolist()
        squared = (
            d * apart[:, 0] ** 2 - 2 * b * apart[:, 0] * apart[:, 1] + a * apart[:, 1] ** 2
        ) / (a * d - b * b)
        order = np.argsort(-squared)
        edge = order[np.searchsorted(np.cumsum(shares[order]), constants.RISK / 2)]
        if squared[edge] <= constants.REACH_SIGMAS**2:
            break
        stretch = 1 / constants.REACH_SIGMAS**2 - 1 / squared[edge]
        stretched = stretched + stretch * apart[edge, :, None] * apart[edge]
    return summary.widened(stretched - covariance)
