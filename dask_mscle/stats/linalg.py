"""Symmetric linear algebra that does not depend on the units of the parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.threads import stretches

# A column is dependent when the others leave less than this share of its sum of squares.
_RANK_TOLERANCE = 1e-11
# Up to this size NumPy's detours cost less than importing SciPy's linear algebra.
_SMALL = 500
_CACHED_ROWS = 32


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.where(diagonal > 1e-290, diagonal, 1.0))
    unit = matrix * scale
    unit *= scale[:, None]
    return unit, scale


def submatrix(matrix: Array, kept: Array) -> Array:
    """The rows and columns at these positions; for thousands, far quicker than `np.ix_`."""
    return matrix.take(kept, axis=0).take(kept, axis=1)


def padded(matrix: Array, kept: Array) -> Array:
    """With rows and columns of zeros where the mask is false."""
    if kept.all():
        return matrix
    places = np.maximum(np.cumsum(kept) - 1, 0)
    full = submatrix(matrix, places) if kept.any() else np.zeros((len(kept),) * 2)
    full[~kept] = full[:, ~kept] = 0
    return full


def _factored(matrix: Array) -> Callable[[Array], Array] | None:
    """A solver by Cholesky's method, or None if the matrix is not positive definite."""
    try:
        if len(matrix) <= _SMALL:
            inverse_root = np.linalg.inv(np.linalg.cholesky(matrix))
            return lambda values: inverse_root.T @ (inverse_root @ values)
        # Transposed, it is in the order that LAPACK wants, and quick to copy.
        factor = scipy.linalg.cho_factor(matrix.T, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return lambda values: scipy.linalg.cho_solve(factor, values, check_finite=False)


def _lone_columns(matrix: Array) -> Array | None:
    """A mask of most columns, if they meet only the others, as one large category's levels do."""
    if len(matrix) <= _SMALL:
        return None
    entries = np.count_nonzero(matrix, axis=1)
    lone = entries <= len(matrix) // 3
    if 3 * lone.sum() < 2 * len(matrix):
        return None
    outside = np.count_nonzero(matrix[~lone][:, lone]) + np.count_nonzero(matrix.diagonal()[lone])
    return lone if entries[lone].sum() == outside else None


def _reduced(matrix: Array, lone: Array) -> tuple[Array, Array, Array]:
    """The lone columns' inverse, its product with the border, and the others' Schur complement."""
    diagonal, others = matrix.diagonal(), matrix[~lone]
    inverses = np.divide(lone, diagonal, out=np.zeros(len(lone)), where=diagonal > 1e-290)
    shares = others * inverses
    return inverses, shares, others[:, ~lone] - shares @ others.T


def _bordered_solver(matrix: Array, lone: Array) -> Callable[[Array], Array]:
    inverses, shares, rest = _reduced(matrix, lone)
    shares[:, ~lone] = -np.eye(len(rest))
    solve_rest = solver(rest)

    def solve(values: Array) -> Array:
        result = shares.T @ solve_rest(shares @ values)
        for rows in stretches(len(values), _CACHED_ROWS if values.ndim > 1 else len(values)):
            result[rows] += (values[rows].T * inverses[rows]).T
        return result

    return solve


def is_well_conditioned(matrix: Array, least: float) -> bool:
    """Whether, scaled to a unit diagonal, its eigenvalues are all above `least`."""
    if not least and (lone := _lone_columns(matrix)) is not None:
        return bool(matrix.diagonal().min() > 0) and is_well_conditioned(
            _reduced(matrix, lone)[2], 0
        )
    unit, _ = _unit_diagonal(matrix)
    unit[np.diag_indices(len(unit))] -= least
    try:
        return bool(np.isfinite(np.linalg.cholesky(unit).diagonal()).all())
    except np.linalg.LinAlgError:
        return False


def _diagonalised(matrix: Array, metric: Array) -> tuple[Array, Array, Array] | None:
    """Values v, directions A and their duals B, with matrix = B diag(v) B', metric = B B', A'B = I.

    None if the metric is not positive definite.
    """
    unit, scale = _unit_diagonal(metric)
    try:
        root = np.linalg.cholesky(unit)
        whitening = np.linalg.inv(root) * scale
        values, vectors = np.linalg.eigh(whitening @ matrix @ whitening.T)
    except np.linalg.LinAlgError:
        return None
    return values, whitening.T @ vectors, root @ vectors / scale[:, None]


def proportional_change(matrix: Array, like: Array, change: Array) -> Array:
    """How `matrix` changes under the linear map that adds `change` to `like`.

    So it stays positive. Where there is no such map, it changes by the same amounts.
    """
    if (found := _diagonalised(change, like)) is None or not found[0].min(initial=0) > -1:
        return change
    growths, directions, duals = found
    logs = np.log1p(growths) / 2
    return duals @ (directions.T @ matrix @ directions * np.expm1(logs[:, None] + logs)) @ duals.T


def positive(matrix: Array, fallback: Array, metric: Array) -> Array:
    """With the values of `fallback` in those directions alone in which `matrix` is not positive.

    The directions are orthogonal under `metric`, so the others keep their values.
    """
    if is_well_conditioned(matrix, 0):
        return matrix
    if (found := _diagonalised(matrix, metric)) is None:
        return fallback
    values, directions, duals = (part[..., found[0] <= 0] for part in found)
    return matrix + (duals * (quadratic_forms(directions.T, fallback) - values)) @ duals.T


def solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor a finite matrix once, damping it as little as makes it positive definite."""
    if (lone := _lone_columns(matrix)) is not None and matrix.diagonal()[lone].min() > 1e-290:
        return _bordered_solver(matrix, lone)
    unit, scale = _unit_diagonal(matrix)
    damping = 1e-12
    while (solve_unit := _factored(unit)) is None:
        unit[np.diag_indices(len(unit))] += damping
        damping *= 10

    def solve(values: Array) -> Array:
        scaling = scale if values.ndim == 1 else scale[:, None]
        return scaling * solve_unit(scaling * values)

    return solve


def inverse(matrix: Array) -> Array:
    return solver(matrix)(np.eye(len(matrix)))


def quadratic_forms(rows: Array, matrix: Array) -> Array:
    """The diagonal of rows @ matrix @ rows.T, for a symmetric matrix."""
    if (lone := _lone_columns(matrix)) is None:
        return np.einsum("ij,ij->i", rows @ matrix, rows)
    with_others = rows @ (matrix[~lone] * (1 + lone)).T
    own = np.einsum("ij,ij,j->i", rows, rows, matrix.diagonal() * lone)
    return own + np.einsum("ij,ij->i", with_others, rows[:, ~lone])


def null_space(gram: Array) -> tuple[Array, Array]:
    """Columns that can go without loss, and for each a (columns,) combination that is zero."""
    if len(gram) <= _SMALL:
        is_empty = gram.diagonal() == 0
        if is_well_conditioned(gram + np.diag(is_empty), 100 * _RANK_TOLERANCE):
            return np.flatnonzero(is_empty), np.eye(len(gram))[is_empty]
    unit, scale = _unit_diagonal(gram)
    factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(unit, tol=_RANK_TOLERANCE)
    kept, dependent = pivots[:rank] - 1, pivots[rank:] - 1
    vectors = np.zeros((len(dependent), len(gram)))
    if len(dependent):
        vectors[np.arange(len(dependent)), dependent] = 1
        shares = scipy.linalg.solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
        vectors[:, kept] = -shares.T
        vectors[np.abs(vectors) < 1e-6] = 0
        vectors *= scale
        vectors /= np.abs(vectors).max(axis=1, keepdims=True)
    return dependent, vectors
