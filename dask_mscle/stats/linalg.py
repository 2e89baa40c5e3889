"""Symmetric linear algebra that does not depend on the units of the parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from .arrays import Array

# A column is dependent when the others leave less than this share of its sum of squares.
_RANK_TOLERANCE = 1e-11


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    return matrix * scale * scale[:, None], scale


def submatrix(matrix: Array, kept: Array) -> Array:
    """The rows and columns at these positions; for thousands, far quicker than `np.ix_`."""
    return matrix.take(kept, axis=0).take(kept, axis=1)


def solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a finite matrix once, damping it as little as makes it positive definite."""
    unit, scale = _unit_diagonal(matrix)
    damping = 1e-12
    while True:
        try:
            # Transposed, it is in the order that LAPACK wants, and quick to copy.
            factor = linalg.cho_factor(unit.T, check_finite=False)
            break
        except linalg.LinAlgError:
            unit[np.diag_indices(len(unit))] += damping
            damping *= 10

    def solve(values: Array) -> Array:
        scaling = scale if values.ndim == 1 else scale[:, None]
        return scaling * linalg.cho_solve(factor, scaling * values, check_finite=False)

    return solve


def inverse(matrix: Array) -> Array:
    return solver(matrix)(np.eye(len(matrix)))


def null_space(gram: Array) -> tuple[Array, Array]:
    """Columns that can go without loss, and for each a (columns,) combination that is zero."""
    unit, scale = _unit_diagonal(gram)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(unit, tol=_RANK_TOLERANCE)
    kept, dependent = pivots[:rank] - 1, pivots[rank:] - 1
    vectors = np.zeros((len(dependent), len(gram)))
    if len(dependent):
        vectors[np.arange(len(dependent)), dependent] = 1
        vectors[:, kept] = -linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:]).T
        vectors[np.abs(vectors) < 1e-6] = 0
        vectors *= scale
        vectors /= np.abs(vectors).max(axis=1, keepdims=True)
    return dependent, vectors
