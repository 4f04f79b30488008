"""Sparse linear least squares, whose last few unknowns may touch every row."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qmag_nav.arrays import Array

Term = tuple[Array | int, Array | float]


class Normal:
    """The factored normal equations of a whitened Jacobian, whose inverse is the covariance.

    The `shared` last columns are eliminated apart, since they would make the ordering quadratic.
    Unknowns that are not `free` count as exact.
    """

    def __init__(self, jacobian: sparse.csr_matrix, shared: int, free: Array | None = None) -> None:
        self.jacobian = jacobian
        self._free = slice(None) if free is None else free
        self._by_free = jacobian[:, self._free]
        matrix = (self._by_free.T @ self._by_free).tocsc()
        self._own = own = matrix.shape[0] - shared
        self._factor = splu(
            matrix[:own, :own],
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            relax=1,  # SuperLU's padded supernodes would more than double a path's factor
            options={"SymmetricMode": True},
        )
        border = matrix[:, own:].toarray()
        self._reach = self._factor.solve(border[:own])
        self._corner = border[own:] - border[:own].T @ self._reach

    def _solved(self, right: Array) -> Array:
        """Among the free unknowns, so that the fixed ones cost nothing."""
        own, shared = np.split(right, [self._own])
        shared = np.linalg.solve(self._corner, shared - self._reach.T @ own)
        return np.concatenate([self._factor.solve(own) - self._reach @ shared, shared])

    def fit(self, values: Array) -> Array:
        """The unknowns that best explain a value, or a row of values, for each row."""
        unknowns = np.zeros((self.jacobian.shape[1], *values.shape[1:]))
        unknowns[self._free] = self._solved(self._by_free.T @ values)
        return unknowns

    def covariance(self, rows: sparse.csr_matrix) -> Array:
        """Of these linear functions of the unknowns."""
        rows, parts = rows[:, self._free], range(0, rows.shape[0], 48)
        return np.hstack([rows @ self._solved(rows[at : at + 48].T.toarray()) for at in parts])


def sparse_rows(count: int, width: int, *terms: Term) -> sparse.csr_matrix:
    """`count` rows. Each term is a column and a value, for each row or for all."""
    columns, values = (
        np.column_stack([np.broadcast_to(part, count) for part in parts]).ravel()
        for parts in zip(*terms, strict=True)
    )
    rows = np.repeat(np.arange(count), len(terms))
    return sparse.csr_matrix((values, (rows, columns)), shape=(count, width))
