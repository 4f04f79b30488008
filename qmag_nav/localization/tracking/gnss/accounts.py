"""What one fix does to the two accounts of the position: that the fixes are true, or false.

False fixes may imitate true ones, so both accounts get the density that the followers have, and
steady fixes are no evidence either way. Only a jump is, a return, and the field.
"""

import math
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.inputs import GnssFix, StartGuess
from qmag_nav.localization.mixture import GaussianSum, major_variance
from qmag_nav.localization.tracking import constants
from qmag_nav.localization.tracking.acquisition.seeding import from_guess
from qmag_nav.localization.tracking.blocks.fix_error import (
    FALSE,
    FIX_ERROR,
    FIX_MODE,
    STRAYING,
    TRUE,
)
from qmag_nav.localization.tracking.blocks.odometry import heading_rad
from qmag_nav.localization.tracking.model import Model
from qmag_nav.localization.tracking.odometry import OdometryPose
from qmag_nav.localization.tracking.reduction import by_place
from qmag_nav.localization.tracking.state_space import POSITION, diagonal

_FAINTEST = 11.0  # log odds below the total, at which the followers are kept
LOG_RANGE = 8.0  # a far fix is as likely in each factor of e, over this many
_UNKNOWN = 1e4  # times the square of a distance: a variance that says nothing
_LOG_MOST_STRAYING = math.log(constants.MOST_STRAYING)


class Outcome(NamedTuple):
    """The Gaussians after a fix, with the total that they had."""

    gaussians: GaussianSum
    is_far: bool
    is_outlier: bool
    surprise: float = 1.0  # the likeliest follower's squared innovation, over what it expected


class FixUpdate:
    """`interval_s` is the time since the fix before. `white` is the share of its stated variance
    that is new in each second."""

    def __init__(
        self, model: Model, fix: GnssFix, pose: OdometryPose, interval_s: float, white: float
    ) -> None:
        self._model, self._fix, self._pose = model, fix, pose
        self._interval_s = min(interval_s, constants.RETURN_S)
        self.pixel = np.array(model.terrain.grid.to_pixel(fix.latitude, fix.longitude), float)
        self._jacobian = model.terrain.pixels_per_metre(np.nan_to_num(self.pixel))
        self._stated = fix.sigma_m**2 * self._jacobian @ self._jacobian.T
        self._R = white * self._stated * max(1.0, 1 / interval_s)

    def begun(self) -> GaussianSum:
        """Gaussians that know nothing but this fix."""
        fix = self._fix
        guess = StartGuess(fix.latitude, fix.longitude, fix.sigma_m, trusted=True)
        found = from_guess(self._model, guess, self._pose)
        found.predict({(POSITION, FIX_ERROR): -self._by_error(found)}, {})
        found[FIX_MODE] = TRUE
        return found

    def allow_delay(self, gaussians: GaussianSum) -> None:
        """For those that began at a fix before the odometry had shown a velocity."""
        gaussians.predict({(POSITION, FIX_ERROR): -self._by_error(gaussians) * [0, 0, 0, 0, 1]}, {})

    def loosen(self, gaussians: GaussianSum, sigma_m: float) -> None:
        """The followers may have moved by this much, unseen by the odometry."""
        unseen = (sigma_m / self._fix.sigma_m) ** 2 * self._stated
        gaussians.covariance_of(POSITION)[gaussians[FIX_MODE] == TRUE] += unseen

    def applied(self, before: GaussianSum, moved_odds: float, outliers: float) -> Outcome:
        """A far fix is one of the `outliers`, or a jump: the vehicle's, at `moved_odds`."""
        total, gaussians = before.log_total(), before.copy()
        gaussians.log_weight -= total
        few, mode = by_place(self._model, gaussians), gaussians[FIX_MODE]
        parents, log_share = few.take(few[FIX_MODE] == TRUE), gaussians.log_total(mode == TRUE)
        true = gaussians.take(mode == TRUE) + self._stepped(parents)
        straying = gaussians.take(mode == STRAYING) + self._strayed(parents)
        straying.log_weight -= 3 * self._interval_s / constants.RETURN_S
        returned = self._returned(few.take(few[FIX_MODE] != TRUE))
        near = GaussianSum.joined([true, returned, straying])
        surprise = self._surprise(true.best())
        near.log_weight += self._correct(near)

        squared = np.sum((self.pixel - parents.mean_of(POSITION)) ** 2, axis=1)
        squared += 25 * major_variance(parents.covariance_of(POSITION) + self._stated)
        parents.log_weight -= np.log(math.tau * squared * LOG_RANGE)
        jumps = min(constants.FIX_JUMPS * (1 + moved_odds), constants.FAR_FIXES)
        far = parents.log_total() + math.log(jumps + outliers)
        followed = float(np.logaddexp(near.log_total(slice(len(true))), far))
        strays = slice(len(near) - len(straying), None)
        near.set_total(min(near.log_total(strays), followed + _LOG_MOST_STRAYING), strays)
        doubters = self._doubters(gaussians.take(mode == FALSE), few, log_share)
        doubters.log_weight += followed - log_share

        parts, log_near = [near, doubters], near.log_total()
        if far + math.log(jumps / (jumps + outliers)) > log_near - _FAINTEST:
            parts.append(self._parted(parents, squared, moved_odds))
            parts[-1].set_total(parents.log_total() + math.log(jumps))
        parents.log_weight += math.log(outliers + 1e-300)
        after = GaussianSum.joined([*parts, parents])
        after.set_total(0.0)
        # The fixes cannot rule themselves out, and the field cannot do so for good.
        least = max(min(log_share, math.log(constants.LEAST_FOLLOWING)), -_FAINTEST)
        if after.log_total(is_true := after[FIX_MODE] == TRUE) < least:
            after.set_total(least, is_true)
        after.set_total(total)
        return Outcome(after, far > log_near, far > log_near and outliers > 2 * jumps, surprise)

    def _stepped(self, parents: GaussianSum) -> GaussianSum:
        """The error steps as satellites come and go. A slip of the position looks the same."""
        stepped, step = parents.copy(), constants.FIX_STEP_SIGMAS**2
        stepped.log_weight += math.log(constants.FIX_STEPS)
        stepped.covariance_of(POSITION)[:] += step * self._stated
        return _with_new_error(stepped, step)

    def _strayed(self, parents: GaussianSum) -> GaussianSum:
        straying = parents.copy()
        straying.log_weight += math.log(constants.STRAYING_PER_S * self._interval_s)
        self._model.space.relabel(straying, self._pose.waypoint, **{FIX_MODE: STRAYING})
        return straying

    def _doubters(self, doubters: GaussianSum, few: GaussianSum, log_share: float) -> GaussianSum:
        """While the followers lead, these keep where the odometry had led before a spell began."""
        if log_share < math.log(0.5):
            return doubters
        doubters.log_weight -= self._interval_s / constants.DOUBT_S
        if doubters.log_total() < _LOG_MOST_STRAYING:
            strays = few.take(few[FIX_MODE] == STRAYING)
            strays.log_weight += math.log(-math.expm1(-2 * self._interval_s / constants.RETURN_S))
            strays[FIX_MODE] = FALSE
            doubters += strays
        return doubters

    def _returned(self, faulty: GaussianSum) -> GaussianSum:
        """A fault ends, and with it the error that it brought."""
        faulty.log_weight += math.log(-math.expm1(-self._interval_s / constants.RETURN_S))
        faulty[FIX_MODE] = TRUE
        return _with_new_error(faulty, 1.0)

    def _parted(self, far: GaussianSum, squared: Array, moved_odds: float) -> GaussianSum:
        """Either the fixes have jumped, or the vehicle is where they say, and may be turned."""
        moved, fresh = _with_new_error(far.copy(), 1.0), self.begun()
        moved.covariance_of(POSITION)[:] += _UNKNOWN * diagonal(squared, squared)
        self._correct(moved)
        fresh.set_total(moved.log_total() - constants.SAME_FRAME_LOG_ODDS)
        moved += fresh
        moved.set_total(far.log_total() + math.log(moved_odds))
        parted = far + moved
        parted[FIX_MODE][: len(far)] = FALSE
        return parted

    def _correct(self, gaussians: GaussianSum) -> Array:
        return gaussians.update_vector(*self._innovation(gaussians), self._R)

    def _surprise(self, one: GaussianSum) -> float:
        (innovation,), H = self._innovation(one)
        rows = np.vstack(
            [one.dense({name: part[..., k, :] for name, part in H.items()}) for k in (0, 1)]
        )
        return (
            innovation
            @ np.linalg.solve(rows @ one.covariance[0] @ rows.T + self._R, innovation)
            / 2
        )

    def _innovation(self, gaussians: GaussianSum) -> tuple[Array, dict[str, Array]]:
        H = {POSITION: np.eye(2), FIX_ERROR: self._by_error(gaussians)}
        error = np.einsum("nij,nj->ni", H[FIX_ERROR], gaussians.mean_of(FIX_ERROR))
        return self.pixel - gaussians.mean_of(POSITION) - error, H

    def _by_error(self, gaussians: GaussianSum) -> Array:
        """H by the fix's error, and by its delay: a late fix lies behind."""
        velocity_mps = np.exp(1j * heading_rad(gaussians)) * (self._pose.velocity_mps or 0)
        by_metres = np.zeros((len(gaussians), 2, 5))
        by_metres[:, 0, 0] = by_metres[:, 1, 1] = self._fix.sigma_m
        by_metres[:, 0, 4], by_metres[:, 1, 4] = -velocity_mps.real, -velocity_mps.imag
        return self._jacobian @ by_metres


def all_true(gaussians: GaussianSum) -> GaussianSum:
    """For fixes that are judged anew, with none of the error of earlier false ones."""
    is_true = gaussians[FIX_MODE] == TRUE
    found = gaussians.take(is_true) + _with_new_error(gaussians.take(~is_true), 1.0)
    found[FIX_MODE] = TRUE
    return found


def _with_new_error(gaussians: GaussianSum, variance: float) -> GaussianSum:
    block = FIX_ERROR, FIX_ERROR
    F, Q = diagonal(0, 0, 0, 0, 1), diagonal(variance, variance, 0, 0, 0)
    gaussians.predict({block: F}, {block: Q})
    return gaussians
