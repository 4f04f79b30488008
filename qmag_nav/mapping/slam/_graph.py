"""A pose graph along a trace.

Each node has a place, and a turn of the odometry's frame. The whole drive shares five more
unknowns: the heading's drift for each second, metre and radian turned, the sensor's unstated lead
along the path, and north.
"""

import copy
import math

import numpy as np
from scipy import sparse

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._least_squares import Normal, Term, sparse_rows
from qmag_nav.mapping.slam._ties import Bearings, Ties
from qmag_nav.mapping.slam._trace import STEPS_A_SCALE, Trace

_NODE = STEPS_A_SCALE  # steps
_SHARED_SIGMAS = np.array([math.radians(4) / 60, math.radians(0.15), 0.015, 0.15, 100.0])
_LEAD, _NORTH = -2, -1
# Random walks of ordinary wheels. `PoseGraph.grades` multiply them.
_SLIP_M2_A_M = 0.025**2
_HEADING_RAD2_A_M = math.radians(1.5) ** 2
_HEADING_RAD2_A_RAD = math.radians(1.5) ** 2
_HEADING_RAD2_A_S = math.radians(0.2) ** 2
_GRADES = (0.1, 5.0)
_GRADE_PRIOR_DOF = 2.0
_BREAK_SIGMAS = (1.0, 0.5)  # metres and radians, over a jump of the odometry
_CAUCHY = 6.0  # the χ² at which a tie has half its weight
_PLAIN_DRIFT = 6.0  # χ²
_DRAWS = 64
_KNOWN_SCALES = 0.3  # the σ within the map below which a node may be fixed


def wrapped(angle_rad: Array) -> Array:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi


def _heading_grade(place_m: Array, apart_m: float) -> float:
    """Odometry that draws straight lines has no more noise than shows in them."""
    grade = _GRADES[1]
    for nodes in (2, 3, 5, 8):
        chords = place_m[nodes:] - place_m[:-nodes]
        bends_rad = np.abs(np.angle(chords[nodes:] * chords[:-nodes].conj()))
        bends_rad = bends_rad[bends_rad < 0.3]
        if len(bends_rad) > 6 * nodes:
            usual_rad = 0.67 * math.sqrt(_HEADING_RAD2_A_M * nodes * apart_m * 2 / 3)
            grade = min(grade, 1.2 * float(np.median(bends_rad)) / usual_rad)
    return max(grade, 0.3)


class PoseGraph:
    """`breaks_s` count from the trace's start."""

    def __init__(self, trace: Trace, bearings: Bearings, breaks_s: Array) -> None:
        self.trace = trace
        steps = np.arange(0, len(trace), _NODE)
        self._odometry_m = trace.place_m[steps]
        self._count = len(steps)
        self._width = 3 * self._count + len(_SHARED_SIGMAS)
        time_s, turn_rad, turned_rad = (
            np.diff(values[steps]) for values in (trace.time_s, trace.yaw_rad, trace.turned_rad)
        )
        length_m = np.full(self._count - 1, trace.scale_m)
        self._causes = np.column_stack([time_s, length_m, turn_rad])
        self._slip_m2 = _SLIP_M2_A_M * length_m
        self._heading_rad2 = _HEADING_RAD2_A_M * length_m + _HEADING_RAD2_A_RAD * turned_rad
        self._heading_rad2 += _HEADING_RAD2_A_S * time_s
        self._is_broken = np.diff(np.searchsorted(breaks_s, trace.time_s[steps])) > 0
        self.bearings = bearings
        self._shared_sigmas = _SHARED_SIGMAS.copy()
        shown = _heading_grade(self._odometry_m, trace.scale_m)
        self._usual_grades = np.array([1.0, min(shown, 1.0)])
        self._worst_grades = _GRADES[1], max(1.5 * shown, 1.0)
        self.reset()

    def reset(self) -> None:
        self.grades = self._usual_grades.copy()
        """The odometry's noise in place and in heading, over that of ordinary wheels."""
        self.place_m, self.turn_rad = self._odometry_m.copy(), np.zeros(self._count)
        self.shared = np.zeros(len(_SHARED_SIGMAS))
        self._is_free = np.ones(self._count, bool)
        self._follow_bearings()

    def copy(self) -> "PoseGraph":
        twin = copy.copy(self)
        for name in ("grades", "place_m", "turn_rad", "shared"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def _follow_bearings(self) -> None:
        """A first guess of the turns, so that no bearing starts a whole turn out."""
        steps, angle_rad, _ = self.bearings
        if not len(steps):
            return
        smooth = np.convolve(np.exp(1j * angle_rad), np.ones(5))[2:-2]
        drift_rad = np.unwrap(np.angle(smooth))
        self.shared[_NORTH] = drift_rad[0]
        self.turn_rad = np.interp(np.arange(self._count), steps / _NODE, drift_rad[0] - drift_rad)
        strides_m = np.diff(self._odometry_m) * self._edge_turns()
        self.place_m = self._odometry_m[0] + np.r_[0, np.cumsum(strides_m)]

    def _edge_turns(self) -> Array:
        return np.exp(0.5j * (self.turn_rad[1:] + self.turn_rad[:-1]))

    def moved(self, steps: Array, place_m: Array) -> tuple[Array, Array]:
        """Odometry's places at fractional steps, corrected; and the turn of their headings."""
        first = (steps // _NODE).astype(int).clip(0, self._count - 2)
        share = (steps / _NODE - first).clip(0, 1)
        before, after = (
            self.place_m[k] + (place_m - self._odometry_m[k]) * np.exp(1j * self.turn_rad[k])
            for k in (first, first + 1)
        )
        turn_rad = np.interp(steps / _NODE, np.arange(self._count), self.turn_rad)
        return before + share * (after - before), turn_rad

    def _node_of(self, steps: Array) -> Array:
        return np.minimum((steps + _NODE // 2) // _NODE, self._count - 1)

    def tie_rows(self, ties: Ties) -> tuple[Array, sparse.csr_matrix]:
        """Each tie's three misses in its own σ, as (n, 3), and their Jacobian, tie by tie."""
        trace, count = self.trace, len(ties.later)
        steps = np.array([ties.later, ties.earlier])
        nodes = self._node_of(steps)
        turns = np.exp(1j * self.turn_rad[nodes])
        ahead = trace.tangent[steps] * turns
        arms_m = (trace.place_m[steps] - self._odometry_m[nodes]) * turns
        arms_m += self.shared[_LEAD] * ahead
        arms_m[0] -= 1j * ties.left_m * ahead[0]
        ends_m = self.place_m[nodes] + arms_m
        misses, rows = [], []
        for axis, sigma_m in ((1, ties.sigmas[:, 0]), (-1j, ties.sigmas[:, 1])):
            onto = axis * ahead[0].conj() / sigma_m
            misses.append((onto * (ends_m[0] - ends_m[1])).real)
            terms: list[Term] = [(self._width + _LEAD, (onto * (ahead[0] - ahead[1])).real)]
            for sign, node, arm_m in zip((1, -1), nodes, arms_m, strict=True):
                terms += self._node_terms(node, sign * onto, sign * (1j * onto * arm_m).real)
            rows.append(sparse_rows(count, self._width, *terms))
        weight = 1 / ties.sigmas[:, 2]
        later_rad, earlier_rad = self.turn_rad[nodes]
        misses.append(weight * wrapped(later_rad - earlier_rad - ties.turn_rad))
        terms = [(3 * nodes[0] + 2, weight), (3 * nodes[1] + 2, -weight)]
        rows.append(sparse_rows(count, self._width, *terms))
        by_tie = np.arange(3 * count).reshape(3, count).T.ravel()
        return np.column_stack(misses), sparse.vstack(rows, format="csr")[by_tie]

    @staticmethod
    def _node_terms(node: Array, onto: Array, by_turn: Array) -> list[Term]:
        """For a miss that is the real part of `onto` times the node's place."""
        return [(3 * node, onto.real), (3 * node + 1, -onto.imag), (3 * node + 2, by_turn)]

    def _odometry_rows(self) -> list[tuple[Array, sparse.csr_matrix]]:
        """Along x, along y, and in heading."""
        count, first = self._count - 1, np.arange(self._count - 1)
        slip_m, heading_rad = (
            np.where(self._is_broken, broken, grade * np.sqrt(variance))
            for broken, grade, variance in zip(
                _BREAK_SIGMAS, self.grades, (self._slip_m2, self._heading_rad2), strict=True
            )
        )
        strides_m = np.diff(self._odometry_m) * self._edge_turns()
        blocks = []
        for onto in (1 / slip_m + 0j, -1j / slip_m):
            by_turn = (-0.5j * onto * strides_m).real
            terms = self._node_terms(first, -onto, by_turn)
            terms += self._node_terms(first + 1, onto, by_turn)
            misses = (onto * (np.diff(self.place_m) - strides_m)).real
            blocks.append((misses, sparse_rows(count, self._width, *terms)))
        weight = 1 / heading_rad
        terms = [(3 * first + 2, -weight), (3 * first + 5, weight)]
        terms += [(3 * self._count + k, -weight * self._causes[:, k]) for k in range(3)]
        misses = weight * (np.diff(self.turn_rad) - self._causes @ self.shared[:3])
        return [*blocks, (misses, sparse_rows(count, self._width, *terms))]

    def _rows(self, ties: Ties) -> tuple[Array, sparse.csr_matrix]:
        """The odometry's rows come first. Ties and bearings are weighed as Cauchy errors."""
        blocks = self._odometry_rows()
        misses, rows = self.tie_rows(ties)
        trust = np.repeat((1 + np.sum(misses**2, axis=1) / _CAUCHY) ** -0.5, 3)
        blocks.append((trust * misses.ravel(), sparse.diags(trust) @ rows))

        steps, angle_rad, sigma_rad = self.bearings
        nodes = self._node_of(steps)
        off_rad = wrapped(self.turn_rad[nodes] + angle_rad - self.shared[_NORTH])
        weight = (sigma_rad**2 + off_rad**2 / _CAUCHY) ** -0.5
        terms = [(3 * nodes + 2, weight), (self._width + _NORTH, -weight)]
        blocks.append((weight * off_rad, sparse_rows(len(nodes), self._width, *terms)))

        start_m = self.place_m[0] - self._odometry_m[0]
        held = np.r_[start_m.real, start_m.imag, self.turn_rad[0], self.shared]
        columns = np.r_[0:3, 3 * self._count : self._width]
        weight = np.r_[100.0, 100.0, 1000.0, 1 / self._shared_sigmas]
        blocks.append((weight * held, sparse_rows(len(held), self._width, (columns, weight))))
        all_misses, all_rows = zip(*blocks, strict=True)
        return np.concatenate(all_misses), sparse.vstack(all_rows, format="csr")

    def settle(self, ties: Ties, *, within_rad: float = 0.005) -> Normal:
        """Gauss-Newton steps, until no node turns by `within_rad`. But for turns, all is linear."""
        free = np.flatnonzero(np.r_[np.repeat(self._is_free, 3), np.ones(len(self.shared))])
        for _ in range(25):
            misses, rows = self._rows(ties)
            normal = Normal(rows, len(self.shared), free)
            step = normal.fit(-misses)
            self.advance(step)
            if np.abs(step[2 : 3 * self._count : 3]).max() < within_rad:
                break
        return normal

    def advance(self, step: Array) -> None:
        nodes = step[: 3 * self._count].reshape(-1, 3)
        self.place_m += nodes[:, 0] + 1j * nodes[:, 1]
        self.turn_rad += nodes[:, 2]
        self.shared += step[3 * self._count :]

    def fix_known(self, ties: Ties, draws: Array) -> None:
        """Take the tied nodes that are sure of their place in the map out of the unknowns.

        Many passes over the same ground would otherwise fill the factor, and add nothing. Untied
        nodes stay, or each call would fix a little more of the bare odometry.
        """
        tied = np.unique(self._node_of(np.r_[ties.later, ties.earlier]))
        errors_m = draws[0 : 3 * self._count : 3] + 1j * draws[1 : 3 * self._count : 3]
        if self._is_free.all():  # a shift or turn of the whole map is no error within it
            arms_m = (self.place_m - self.place_m[tied].mean())[:, None]
            errors_m -= errors_m[tied].mean(axis=0)
            errors_m -= 1j * arms_m * np.linalg.lstsq(arms_m[tied], errors_m[tied], None)[0].imag
        sigma_m = np.sqrt(np.mean(np.abs(errors_m[tied]) ** 2, axis=1))
        self._is_free[tied[sigma_m < _KNOWN_SCALES * self.trace.scale_m]] = False

    def drop_unproven_drift(self, normal: Normal) -> None:
        """A steady drift bends the whole path, far from any loop too, so it must be plain."""
        rows = sparse_rows(3, self._width, (3 * self._count + np.arange(3), 1.0))
        drift = self.shared[:3]
        if drift @ np.linalg.solve(normal.covariance(rows), drift) < _PLAIN_DRIFT:
            self._shared_sigmas[:3] /= 100

    def draw(self, ties: Ties, normal: Normal, rng: np.random.Generator) -> Array:
        """Columns of errors that the unknowns may have. On the way, `grades` are estimated anew.

        What a fit to pure noise leaves in a group of rows is that group's redundancy.
        """
        noise = rng.standard_normal((normal.jacobian.shape[0], _DRAWS), dtype=np.float32)
        draws = normal.fit(noise)
        if not self._is_free.all():  # fixed nodes would pass for a redundancy that is not there
            return draws
        edges = self._count - 1
        misses = np.concatenate([misses for misses, _ in self._odometry_rows()])
        left = np.mean((noise[: 3 * edges] - normal.jacobian[: 3 * edges] @ draws) ** 2, axis=1)
        for k, group in enumerate((slice(2 * edges), slice(2 * edges, None))):
            squares = self.grades[k] ** 2 * np.sum(misses[group] ** 2)
            squares += _GRADE_PRIOR_DOF * self._usual_grades[k] ** 2
            grade = math.sqrt(squares / (np.sum(left[group]) + _GRADE_PRIOR_DOF))
            self.grades[k] = np.clip(grade, _GRADES[0], self._worst_grades[k])
        return draws
