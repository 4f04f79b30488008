"""A step of readings as measurements: the map at each sensor's place, biases and an error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qmag_nav.arrays import Array
from qmag_nav.localization.mixture import GaussianSum
from qmag_nav.localization.tracking.blocks.bias import OUTLIER
from qmag_nav.localization.tracking.blocks.map_error import DETAIL, DISTINCT, REGISTRATION, of_lane
from qmag_nav.localization.tracking.blocks.odometry import ODOM_FRAME, unmirrored
from qmag_nav.localization.tracking.blocks.terms import TERMS
from qmag_nav.localization.tracking.measurements.channel import Channel
from qmag_nav.localization.tracking.state_space import POSITION
from qmag_nav.localization.tracking.steps import Step, Trace
from qmag_nav.localization.tracking.terrain import Terrain
from qmag_nav.localization.tracking.twins import Twins

# A centre and a hexagon integrate a Gaussian exactly to the fifth degree.
_CORNERS = 2 * np.exp(1j * math.tau / 6 * np.arange(6))
SIGMA_POINTS = np.array([[0, *_CORNERS.real], [0, *_CORNERS.imag]])
_WEIGHTS = np.array([1 / 2, *[1 / 12] * 6])
_PLANES = np.vstack([np.ones(7), SIGMA_POINTS])
_MOMENTS = _WEIGHTS * _PLANES  # give the mean and two slopes
_OFF_PLANE = np.sqrt(_WEIGHTS)[:, None] * (np.eye(7) - _PLANES.T @ _MOMENTS)
_OFF_MEAN = np.sqrt(_WEIGHTS)[:, None] * (np.eye(7) - _WEIGHTS)
_WHITE_LEFTOVER = 0.2


class Linearised(NamedTuple):
    """A reading about each Gaussian's mean, without the map's error.

    The squares of the rows of `leftovers` sum to the variance of what is not linear; near sensors
    have them in common. `misplaced_nt2` comes of the lever arm's error, which is each one's own.
    """

    innovation: Array
    H: dict[str, Array]
    leftovers: Array
    misplaced_nt2: Array | float
    expected_nt2: Array  # of the map's error

    @property
    def leftover_nt2(self) -> Array:
        return np.einsum("kn,kn->n", self.leftovers, self.leftovers) + self.misplaced_nt2

    def where_mapped(self) -> "Linearised":
        """Off the map it predicts nothing, and leaves its share of the map's error in."""
        if (is_on := np.isfinite(self.innovation)).all():
            return self
        return Linearised(
            np.where(is_on, self.innovation, 0),
            {name: np.where(is_on[:, None], part, 0) for name, part in self.H.items()},
            np.where(is_on, self.leftovers, 0),
            np.where(is_on, self.misplaced_nt2, self.expected_nt2),
            self.expected_nt2,
        )

    def plus(self, weight: float, other: "Linearised") -> "Linearised":
        return Linearised(
            self.innovation + weight * other.innovation,
            self.H | {name: self.H.get(name, 0) + weight * one for name, one in other.H.items()},
            self.leftovers + weight * other.leftovers,
            self.misplaced_nt2 + weight**2 * other.misplaced_nt2,
            self.expected_nt2,
        )


class Field:
    """`velocity` has the rows that give the velocity beyond the odometry's, from the states."""

    def __init__(self, lanes: list[list[Channel]], velocity: Array, twins: Twins | None) -> None:
        self._twins = twins
        self._lanes = lanes
        self._velocity = velocity

    def update(
        self, gaussians: GaussianSum, step: Step, distance: float, news: float = 1.0
    ) -> tuple[Array, Array]:
        """Correct Gaussians that stand at the step's end. Gives each trace's log densities.

        They are NaN in the outlier mode and off the map. Second come those with all sensors off it.
        """
        for channel, *_ in self._lanes:
            channel.error.change_size(gaussians)
        by_terrain: dict[Terrain, dict[int, Channel]] = {}
        for number, trace in enumerate(step.traces):
            for channel in self._lanes[trace.lane]:
                by_terrain.setdefault(channel.terrain, {})[number] = channel
                if trace.is_new:
                    channel.renew(gaussians)
        fresh = [self._lanes[one.lane][0].is_fresh(gaussians) for one in step.traces]
        density, is_off = np.zeros((len(fresh), len(gaussians))), np.ones(len(gaussians), bool)
        for channels in by_terrain.values():
            # All about the same means, or the gradients would drown in what is not linear.
            lines = {k: self._linearised(gaussians, one, step, k) for k, one in channels.items()}
            before = gaussians.mean.copy()
            for later, (number, channel) in enumerate(channels.items()):
                line, contrast = lines[number], step.traces[number].contrast
                is_off &= np.isnan(line.leftovers[0])
                is_own = contrast.new_ground > 0.5  # and else a mere gradient
                for k, weight in contrast.weights.items():
                    line = line.plus(weight, lines[k].where_mapped() if is_own else lines[k])
                if later:
                    moved = np.einsum("nj,nj->n", gaussians.dense(line.H), gaussians.mean - before)
                    line = line._replace(innovation=line.innovation - moved)
                density[number] += _update(
                    gaussians, channel, line, step.traces, number, distance, fresh[number], news
                )
        for trace, own in zip(step.traces, density, strict=True):
            gaussians[self._lanes[trace.lane][0].loose.is_fresh] *= np.isnan(own)
        if lane := step.first.lane:  # the summary reads what was learnt of the map from lane 0
            names = (self._lanes[k][0].error.parameters for k in (0, lane))
            for first, stand_in in zip(*names, strict=True):
                gaussians[first] = gaussians[stand_in]
        return density, is_off

    def steer(self, gaussians: GaussianSum, step: Step) -> Array:
        """Correct by a vector read on the same spot as the last. Gives the log densities."""
        density = np.zeros(len(gaussians))
        for channel in self._lanes[step.first.lane][1:]:
            line = self._linearised(gaussians, channel, step, 0)
            R = np.nan_to_num(line.leftover_nt2) + step.first.variance_nt2
            density += channel.update_standing(gaussians, *_with_error(gaussians, channel, line), R)
        return density

    def _linearised(
        self, gaussians: GaussianSum, channel: Channel, step: Step, number: int
    ) -> Linearised:
        trace, bias = step.traces[number], channel.bias
        line = self._on_the_map(gaussians, channel.terrain, trace, step.waypoint.time_s)
        H, miss_nt = line.H | {bias.name: bias.H}, line.innovation - bias.of(gaussians)
        read_nt, regressors = trace.linear[0, 0], trace.linear[0, 1:]
        if channel.axis:
            turn = np.exp(1j * gaussians.mean_of(ODOM_FRAME)[:, 0]) / channel.axis
            read_nt = turn * trace.level_nt
            regressors = turn[:, None] * (trace.linear[1, 1:] + 1j * trace.linear[2, 1:])
        terms = {TERMS: regressors} if regressors.size else {}
        if channel.own:
            terms[channel.own.name] = regressors if regressors.size else np.ones(1)
        for name, row in terms.items():
            H[name], read_nt = row.real, read_nt - (row * gaussians.mean_of(name)).sum(axis=1)
        if channel.axis:
            H[ODOM_FRAME] = H.get(ODOM_FRAME, 0) + read_nt.imag[:, None] * (1, 0)
            turning_nt = np.abs(read_nt) * gaussians.covariance_of(ODOM_FRAME)[:, 0, 0] / 2**0.5
            line = line._replace(leftovers=np.vstack([line.leftovers, turning_nt]))
        return line._replace(innovation=miss_nt + read_nt.real, H=H)

    def _on_the_map(
        self, gaussians: GaussianSum, terrain: Terrain, trace: Trace, time_s: float
    ) -> Linearised:
        """Of a reading of 0: by the map's mean and slope over each Gaussian."""
        parts = matched_parts(trace)
        # The sensor's pixel, by the states.
        rows = np.zeros((len(gaussians), 2, gaussians.layout.size))
        for name, share in parts.items():
            rows[:, :, gaussians.layout.states[name]] = share * np.eye(2)
        pixel = gaussians.mean @ rows[0].T
        heading, scale = gaussians.mean_of(ODOM_FRAME).T
        turn, drift_mps = np.exp(1j * heading), (gaussians.mean @ self._velocity.T).view(complex)
        spots_m = unmirrored(gaussians, trace.offsets_m[:, None]) * ((1 + scale) * turn)
        spots_m += trace.offsets_s[:, None] * drift_mps[:, 0]
        jacobian, sensor, swing = terrain.pixels_per_metre(pixel).T, pixel, None
        if trace.arms_m.any():  # an error of the heading swings the sensor about the vehicle
            spots_m += trace.arms_m[:, None] * turn
            arm_m = trace.shares @ trace.arms_m * turn
            sensor = pixel + (jacobian[0] * arm_m.real + jacobian[1] * arm_m.imag).T
            swing = (jacobian[1] * arm_m.real - jacobian[0] * arm_m.imag).T
            rows[:, :, gaussians.layout.states[ODOM_FRAME].start] = swing
        covariance = rows @ gaussians.covariance @ rows.swapaxes(1, 2)
        first = np.sqrt(covariance[:, 0, 0])  # the lower Cholesky factor
        cross = covariance[:, 0, 1] / first
        second = np.sqrt(np.maximum(covariance[:, 1, 1] - cross * cross, 1e-12))
        along, across = SIGMA_POINTS[:, :, None]
        around = np.array([first * along, cross * along + second * across])
        spots = jacobian[0, :, None] * spots_m.real + jacobian[1, :, None] * spots_m.imag
        probes = (spots + pixel.T[:, None])[:, :, None] + around[:, None]

        shares = trace.shares[:, None, None]
        both = (shares * terrain.field_and_detail_nt(probes, trace.altitude_m)).sum(axis=0)
        gaps, leftovers = np.isnan(both), np.zeros((15, len(gaussians)))
        if gaps.any():  # beside a gap, take the field there to be level, and as wrong as it may be
            both = np.where(gaps, both[:1], both)
            leftovers[-1] = terrain.anomaly_spread_nt * np.maximum(_WEIGHTS @ gaps - 0.1, 0)
        field, detail = both.real + gaussians.mean_of(DETAIL)[:, 0] * both.imag, both.imag
        H = {DETAIL: (_WEIGHTS @ detail)[:, None]}
        if self._twins:
            distinct = (shares * self._twins.distinct_nt(terrain, probes)).sum(axis=0)
            field += gaussians.mean_of(DISTINCT)[:, 0] * distinct
            H[DISTINCT] = (_WEIGHTS @ distinct)[:, None]
        centre, along_first, along_second = _MOMENTS @ field
        by_col = along_second / second
        slope = np.array([(along_first - cross * by_col) / first, by_col]).T
        H |= {name: share * slope for name, share in parts.items()}
        if swing is not None:
            H[ODOM_FRAME] = (H[POSITION] * swing).sum(axis=1)[:, None] * (1, 0)
        leftovers[:7] = _OFF_PLANE @ field
        leftovers[7:-1] = _OFF_MEAN @ detail * np.sqrt(gaussians.covariance_of(DETAIL)[:, 0, 0])
        misplaced = trace.arm_variance_m2 / terrain.grid.cell_size_m**2
        return Linearised(
            -centre - terrain.level_nt - terrain.core_shift_nt(pixel, trace.altitude_m, time_s),
            H,
            leftovers,
            misplaced and misplaced * np.square(H[POSITION]).sum(axis=1),
            terrain.error_variance_nt2(sensor.T, trace.altitude_m),
        )


def matched_parts(trace: Trace) -> dict[str, float]:
    """The blocks whose sum is where the map shows the field that a lane's vehicle meets."""
    shares = enumerate(trace.contrast.registration)
    return {POSITION: 1.0} | {of_lane(REGISTRATION, k): share for k, share in shares}


def _with_error(
    gaussians: GaussianSum, channel: Channel, line: Linearised
) -> tuple[Array, dict[str, Array]]:
    innovation = line.innovation - channel.error.of(gaussians)
    innovation[gaussians["mode"] == OUTLIER] = np.nan
    return innovation, line.H | {channel.error.name: channel.error.H}


def _update(
    gaussians: GaussianSum,
    channel: Channel,
    line: Linearised,
    traces: Sequence[Trace],
    number: int,
    distance: float,
    is_fresh: Array,
    news: float,
) -> Array:
    trace, leftover_nt2 = traces[number], line.leftover_nt2
    leftover_nt2[np.isnan(leftover_nt2) | (gaussians["mode"] == OUTLIER)] = 0
    R, mixed = _WHITE_LEFTOVER * leftover_nt2 + trace.variance_nt2, 0.0
    for other, weight in trace.contrast.weights.items():
        apart_s = trace.shares @ trace.offsets_s - traces[other].shares @ traces[other].offsets_s
        R += weight**2 * (traces[other].variance_nt2 + channel.bias.walked_nt2(gaussians, apart_s))
        mixed += weight**2
    # What a plane leaves over lasts along the path, as the map's own error does.
    curved_nt2 = (1 - _WHITE_LEFTOVER) * leftover_nt2
    expected_nt2 = trace.contrast.error_share * line.expected_nt2
    noise = channel.map_noise(gaussians, distance, expected_nt2, curved_nt2, mixed)
    innovation, H = _with_error(gaussians, channel, line)
    news *= trace.contrast.news
    return channel.update(gaussians, innovation, H, R, noise, distance, is_fresh, news)
