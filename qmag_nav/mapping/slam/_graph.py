"""A pose graph along a trace.

Each node has a place, and a turn of the odometry's frame. The drives share three more unknowns:
the heading's drift for each metre and radian turned, and the sensor's unstated lead along the path.
Each has three of its own: that drift for each second, north, and the wheels' scale.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from qmag_nav.arrays import Array
from qmag_nav.mapping.slam._least_squares import Normal, Term, sparse_rows
from qmag_nav.mapping.slam._ties import Bearings, Ties
from qmag_nav.mapping.slam._trace import STEPS_A_SCALE, Trace

_NODE = STEPS_A_SCALE  # steps
_BY_METRE, _BY_RADIAN, _LEAD, _BY_SECOND, _NORTH, _SCALE = range(6)
_COMMON_SIGMAS, _OWN_SIGMAS = (math.radians(0.15), 0.015, 0.15), (math.radians(4) / 60, 100.0, 0.03)
_HELD = 1e-5  # the σ of a scale that sets its map's
# Random walks of ordinary wheels. `PoseGraph.grades` multiply them.
_SLIP_M2_A_M = 0.025**2
_HEADING_RAD2_A_M = math.radians(1.5) ** 2
_HEADING_RAD2_A_RAD = math.radians(1.5) ** 2
_HEADING_RAD2_A_S = math.radians(0.2) ** 2
_GRADES = (0.1, 5.0)
_LENIENT_GRADE = 1.5
_GRADE_PRIOR_DOF = 2.0
_BREAK_SIGMAS = (1.0, 0.5)  # metres and radians, over a jump of the odometry
_CAUCHY = 6.0  # the χ² at which a tie has half its weight
_PLAIN_DRIFT = 3.0  # χ², beyond what chance gives
_DRAWS = 64
_KNOWN_SCALES = 0.3  # the σ within the map below which a node may be fixed
_LEAST_FREE = 7  # nodes; fewer between two fixed ones are as sure

Block = tuple[Array, sparse.csr_matrix]


class Pins(NamedTuple):
    """Steps of one drive whose places on a map are known, and the odom frame's turn there."""

    steps: Array
    place_m: Array
    turn_rad: Array
    sigma_m: Array
    sigma_rad: Array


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
    """Drives that have been joined form a group. With no `pins`, its first sets its frame."""

    def __init__(self, trace: Trace, bearings: Bearings, pins: Pins | None = None) -> None:
        self.trace, self.bearings, self.pins = trace, bearings, pins
        steps = np.arange(0, len(trace), _NODE)
        self._odometry_m, self._drive = trace.place_m[steps], trace.drive[steps]
        self._count, drives = len(steps), len(trace.readings_at)
        self._sigmas = np.array(_COMMON_SIGMAS + _OWN_SIGMAS * drives)
        self._width = 3 * self._count + len(self._sigmas)
        time_s, turn_rad, turned_rad = (
            np.diff(values[steps]) for values in (trace.time_s, trace.yaw_rad, trace.turned_rad)
        )
        length_m = np.full(self._count - 1, trace.scale_m)
        self._causes = {_BY_SECOND: time_s, _BY_METRE: length_m, _BY_RADIAN: turn_rad}
        self._slip_m2 = _SLIP_M2_A_M * length_m
        self._heading_rad2 = _HEADING_RAD2_A_M * length_m + _HEADING_RAD2_A_RAD * turned_rad
        self._heading_rad2 += _HEADING_RAD2_A_S * time_s
        self._is_broken = np.diff(np.searchsorted(trace.breaks_at, steps)) > 0
        shown = _heading_grade(self._odometry_m[~trace.is_seam[steps]], trace.scale_m)
        self._usual_grades = np.array([1.0, min(shown, 1.0)])
        self._worst_grades = _GRADES[1], max(1.5 * shown, 1.0)
        self.reset()

    def reset(self) -> None:
        self.grades = self._usual_grades.copy()
        """The odometry's noise in place and in heading, over that of ordinary wheels."""
        self.group = np.arange(len(self.trace.readings_at))
        """For each drive, the first of its group."""
        self.until: int | None = None
        """If set, the work is confined to the nodes before this step that are not fixed."""
        self.place_m, self.turn_rad = self._odometry_m.copy(), np.zeros(self._count)
        self.shared = np.zeros(len(self._sigmas))
        self._is_free = np.ones(self._count, bool)
        for drive in range(len(self.group)):
            self._guess(drive)

    def copy(self) -> "PoseGraph":
        twin = copy.copy(self)
        for name in ("grades", "group", "place_m", "turn_rad", "shared", "_is_free"):
            setattr(twin, name, getattr(self, name).copy())
        return twin

    def _guess(self, drive: int) -> None:
        """A first guess of the turns, so that no bearing or pin starts a whole turn out."""
        nodes, pins = np.flatnonzero(self._drive == drive), self.pins
        steps, angle_rad, _ = (
            one[self.trace.drive[self.bearings.steps] == drive] for one in self.bearings
        )
        if pins:
            self.turn_rad[nodes] = np.interp(nodes, pins.steps / _NODE, np.unwrap(pins.turn_rad))
        elif len(steps):
            smooth = np.convolve(np.exp(1j * angle_rad), np.ones(5))[2:-2]
            drift_rad = np.unwrap(np.angle(smooth))
            self.turn_rad[nodes] = np.interp(nodes, steps / _NODE, drift_rad[0] - drift_rad)
        norths = np.exp(1j * (angle_rad + self.turn_rad[self._node_of(steps)]))
        self.shared[_shared(_NORTH, drive)] = np.angle(norths.sum())
        strides_m = self._strides_m(nodes[:-1])
        self.place_m[nodes] = self._odometry_m[nodes[0]] + np.r_[0, np.cumsum(strides_m)]
        if pins:
            off_m = pins.place_m - self.moved(pins.steps, self.trace.place_m[pins.steps])[0]
            self.place_m[nodes] += np.interp(nodes, pins.steps / _NODE, off_m)

    def _strides_m(self, first: Array) -> Array:
        """From these nodes to the next, by the odometry as it is now corrected."""
        scale = 1 + self.shared[_shared(_SCALE, self._drive[first])]
        turn = np.exp(0.5j * (self.turn_rad[first + 1] + self.turn_rad[first]))
        return (self._odometry_m[first + 1] - self._odometry_m[first]) * scale * turn

    def join(self, tie: Ties) -> None:
        """Make one group of the two that a tie links, by moving one so that the tie is met."""
        steps = np.r_[tie.earlier, tie.later]
        groups = self.group[self.trace.drive[steps]]
        members = [self.group[self._drive] == one for one in groups]
        mover = int(np.sum(members[1] & ~self._is_free) <= np.sum(members[0] & ~self._is_free))
        places_m, turns_rad = self.moved(steps, self.trace.place_m[steps])
        turn_rad = (tie.turn_rad[0] - np.diff(turns_rad)[0]) * (2 * mover - 1)
        nodes, stayer = members[mover], 1 - mover
        self.place_m[nodes] -= places_m[mover]
        self.place_m[nodes] = places_m[stayer] + self.place_m[nodes] * np.exp(1j * turn_rad)
        self.turn_rad[nodes] += turn_rad
        self._is_free[nodes] = True
        norths = _shared(_NORTH, groups)
        self.shared[norths[mover]] += turn_rad
        if members[stayer][self._node_of(self.bearings.steps)].any():
            self.shared[norths] = self.shared[norths[stayer]]
        else:
            self.shared[norths] = self.shared[norths[mover]]
        self.group[np.isin(self.group, groups)] = groups.min()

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

    def sigmas_m(self, steps: Array, draws: Array) -> Array:
        """The rms error of the places about these steps."""
        squares = np.mean(draws[: 3 * self._count] ** 2, axis=1).reshape(-1, 3)
        return np.sqrt(np.interp(steps / _NODE, np.arange(self._count), squares[:, :2].sum(axis=1)))

    def strain_until(self, steps: Array) -> Array:
        """The odometry's χ² from the start to each step, as of wheels that are not poor."""
        lenient = copy.copy(self)
        lenient.grades = np.clip(self.grades, self._usual_grades, _LENIENT_GRADE)
        squares = np.sum([misses**2 for misses, _ in lenient._odometry_rows()], axis=0)
        return np.r_[0, np.cumsum(squares)][self._node_of(steps)]

    def _node_of(self, steps: Array) -> Array:
        return np.minimum((steps + _NODE // 2) // _NODE, self._count - 1)

    def can_move(self, *steps: Array) -> Array:
        """Whether any of these ends lies at a node that is being worked on."""
        return np.logical_or.reduce(self._is_active()[self._node_of(np.array(steps))])

    def _is_active(self) -> Array:
        if self.until is None:
            return self._is_free
        return self._is_free & (np.arange(self._count) <= self._node_of(np.array(self.until)))

    def _column(self, unknown: int, drives: Array | int = 0) -> Array:
        return 3 * self._count + _shared(unknown, drives)

    def tie_rows(self, ties: Ties) -> Block:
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
            terms: list[Term] = [(self._column(_LEAD), (onto * (ahead[0] - ahead[1])).real)]
            for sign, node, arm_m in zip((1, -1), nodes, arms_m, strict=True):
                terms += self._node_terms(node, sign * onto, sign * (1j * onto * arm_m).real)
            rows.append(sparse_rows(count, self._width, *terms))
        weight = 1 / ties.sigmas[:, 2]
        later_rad, earlier_rad = self.turn_rad[nodes]
        misses.append(weight * wrapped(later_rad - earlier_rad - ties.turn_rad))
        terms = [(3 * nodes[0] + 2, weight), (3 * nodes[1] + 2, -weight)]
        rows.append(sparse_rows(count, self._width, *terms))
        return _interleaved(misses, rows)

    def pin_rows(self, pins: Pins) -> Block:
        """As `tie_rows`."""
        nodes, count = self._node_of(pins.steps), len(pins.steps)
        turn_rad = self.turn_rad[nodes]
        arm_m = (self.trace.place_m[pins.steps] - self._odometry_m[nodes]) * np.exp(1j * turn_rad)
        misses, rows = [], []
        for onto in (1 / pins.sigma_m + 0j, -1j / pins.sigma_m):
            misses.append((onto * (self.place_m[nodes] + arm_m - pins.place_m)).real)
            terms = self._node_terms(nodes, onto, (1j * onto * arm_m).real)
            rows.append(sparse_rows(count, self._width, *terms))
        misses.append(wrapped(turn_rad - pins.turn_rad) / pins.sigma_rad)
        rows.append(sparse_rows(count, self._width, (3 * nodes + 2, 1 / pins.sigma_rad)))
        return _interleaved(misses, rows)

    @staticmethod
    def _node_terms(node: Array, onto: Array, by_turn: Array) -> list[Term]:
        """For a miss that is the real part of `onto` times the node's place."""
        return [(3 * node, onto.real), (3 * node + 1, -onto.imag), (3 * node + 2, by_turn)]

    def _odometry_rows(self) -> list[Block]:
        """Along x, along y, and in heading."""
        is_edge = np.diff(self._drive) == 0
        if self.until is not None:
            is_active = self._is_active()
            is_edge &= is_active[1:] | is_active[:-1] & ~self._is_free[1:]
        first = np.flatnonzero(is_edge)
        count, drive, strides_m = len(first), self._drive[first], self._strides_m(first)
        slip_m, heading_rad = (
            np.where(self._is_broken[first], broken, grade * np.sqrt(variance[first]))
            for broken, grade, variance in zip(
                _BREAK_SIGMAS, self.grades, (self._slip_m2, self._heading_rad2), strict=True
            )
        )
        blocks = []
        for onto in (1 / slip_m + 0j, -1j / slip_m):
            by_turn = (-0.5j * onto * strides_m).real
            terms = self._node_terms(first, -onto, by_turn)
            terms += self._node_terms(first + 1, onto, by_turn)
            terms.append((self._column(_SCALE, drive), -(onto * strides_m).real))
            misses = (onto * (np.diff(self.place_m)[first] - strides_m)).real
            blocks.append((misses, sparse_rows(count, self._width, *terms)))
        weight, off_rad = 1 / heading_rad, np.diff(self.turn_rad)[first]
        terms = [(3 * first + 2, -weight), (3 * first + 5, weight)]
        for unknown, cause in self._causes.items():
            terms.append((self._column(unknown, drive), -weight * cause[first]))
            off_rad -= cause[first] * self.shared[_shared(unknown, drive)]
        return [*blocks, (weight * off_rad, sparse_rows(count, self._width, *terms))]

    def _rows(self, ties: Ties) -> Block:
        """The odometry's rows come first. Ties, pins and bearings are weighed as Cauchy errors."""
        blocks, (steps, angle_rad, sigma_rad) = self._odometry_rows(), self.bearings
        if self.until is not None:
            ties = ties.take(self.can_move(ties.later, ties.earlier))
            steps, angle_rad, sigma_rad = (one[self.can_move(steps)] for one in self.bearings)
        for misses, rows in [self.tie_rows(ties), *map(self.pin_rows, filter(None, [self.pins]))]:
            trust = np.repeat((1 + np.sum(misses**2, axis=1) / _CAUCHY) ** -0.5, 3)
            blocks.append((trust * misses.ravel(), sparse.diags(trust) @ rows))

        nodes = self._node_of(steps)
        north = _shared(_NORTH, self.group[self._drive[nodes]])
        off_rad = wrapped(self.turn_rad[nodes] + angle_rad - self.shared[north])
        weight = (sigma_rad**2 + off_rad**2 / _CAUCHY) ** -0.5
        terms = [(3 * nodes + 2, weight), (3 * self._count + north, -weight)]
        blocks.append((weight * off_rad, sparse_rows(len(nodes), self._width, *terms)))

        leaders = np.unique(self.group)[: 0 if self.pins else None]
        sigmas, starts = self._sigmas.copy(), 3 * np.searchsorted(self._drive, leaders)
        sigmas[_shared(_SCALE, leaders)] = _HELD
        columns = np.r_[starts, starts + 1, starts + 2, 3 * self._count : self._width]
        weight = np.r_[np.repeat([100.0, 100.0, 1000.0], len(starts)), 1 / sigmas]
        misses = weight * np.r_[np.zeros(3 * len(starts)), self.shared]
        blocks.append((misses, sparse_rows(len(misses), self._width, (columns, weight))))
        all_misses, all_rows = zip(*blocks, strict=True)
        return np.concatenate(all_misses), sparse.vstack(all_rows, format="csr")

    def settle(self, ties: Ties, *, within_rad: float = 0.005) -> Normal:
        """Gauss-Newton steps, until no node turns by `within_rad`. But for turns, all is linear."""
        free = np.flatnonzero(np.r_[np.repeat(self._is_active(), 3), np.ones(len(self.shared))])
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
        stretches stay, or each call would fix a little more of the bare odometry.
        """
        tied = np.unique(self._node_of(np.r_[ties.later, ties.earlier]))
        errors_m = draws[3 * tied] + 1j * draws[3 * tied + 1]
        if self._is_free.all():  # a shift or turn of the whole map is no error within it
            arms_m = (self.place_m[tied] - self.place_m[tied].mean())[:, None]
            errors_m -= errors_m.mean(axis=0)
            errors_m -= 1j * arms_m * np.linalg.lstsq(arms_m, errors_m, None)[0].imag
        sigma_m = np.sqrt(np.mean(np.abs(errors_m) ** 2, axis=1))
        self._is_free[tied[sigma_m < _KNOWN_SCALES * self.trace.scale_m]] = False
        self._is_free = ndimage.binary_opening(self._is_free, np.ones(_LEAST_FREE), border_value=1)

    def release(self) -> None:
        self._is_free[:] = True

    def drop_unproven_drift(self, normal: Normal) -> None:
        """A steady drift bends the whole path, far from any loop too, so it must be plain."""
        kinds = np.r_[_BY_METRE, _BY_RADIAN, _shared(_BY_SECOND, np.arange(len(self.group)))]
        rows = sparse_rows(len(kinds), self._width, (3 * self._count + kinds, 1.0))
        drift = self.shared[kinds]
        if drift @ np.linalg.solve(normal.covariance(rows), drift) < _PLAIN_DRIFT + len(kinds):
            self._sigmas[kinds] /= 100

    def draw(self, ties: Ties, normal: Normal, rng: np.random.Generator) -> Array:
        """Columns of errors that the unknowns may have. On the way, `grades` are estimated anew.

        What a fit to pure noise leaves in a group of rows is that group's redundancy.
        """
        noise = rng.standard_normal((normal.jacobian.shape[0], _DRAWS), dtype=np.float32)
        draws = normal.fit(noise)
        if not self._is_free.all():  # fixed nodes would pass for a redundancy that is not there
            return draws
        misses = np.concatenate([misses for misses, _ in self._odometry_rows()])
        edges = len(misses) // 3
        left = np.mean((noise[: 3 * edges] - normal.jacobian[: 3 * edges] @ draws) ** 2, axis=1)
        for k, group in enumerate((slice(2 * edges), slice(2 * edges, None))):
            squares = self.grades[k] ** 2 * np.sum(misses[group] ** 2)
            squares += _GRADE_PRIOR_DOF * self._usual_grades[k] ** 2
            grade = math.sqrt(squares / (np.sum(left[group]) + _GRADE_PRIOR_DOF))
            self.grades[k] = np.clip(grade, _GRADES[0], self._worst_grades[k])
        return draws


def _shared(unknown: int, drives: Array | int) -> Array:
    """Its number among the shared unknowns, for each of these drives."""
    return unknown + len(_OWN_SIGMAS) * np.asarray(drives) * (unknown >= len(_COMMON_SIGMAS))


def _interleaved(misses: list[Array], rows: list[sparse.csr_matrix]) -> Block:
    order = np.arange(3 * len(misses[0])).reshape(3, -1).T.ravel()
    return np.column_stack(misses), sparse.vstack(rows, format="csr")[order]
