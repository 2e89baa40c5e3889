"""Square matrices over the parameters, which are kept sparse where they are large and mostly zero.

No row is in two levels of one category, so sums over rows have few entries for thousands of levels.
Either kind takes `+`, `-`, `@`, a factor, slices and `diagonal`. All else goes through this module.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from dask_mscle.stats.arrays import Array

Square: TypeAlias = Any  # a NumPy array, or SciPy's `csr_array`
Entries = tuple[Array, Array, Array]  # rows, columns and values, which broadcast

# A matrix is sparse beyond this size, if at most this share of its entries is not zero.
_LARGEST_DENSE, _MOST_FILLED = 500, 0.1


def is_dense(matrix: Square) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Square) -> Array:
    return matrix if is_dense(matrix) else matrix.toarray()


def compact(matrix: Array) -> Square:
    """The same matrix, of any shape, in whichever kind suits it."""
    is_sparse = len(matrix) > _LARGEST_DENSE and _is_few(np.count_nonzero(matrix), matrix.size)
    return scipy.sparse.csr_array(matrix) if is_sparse else matrix


def _is_few(entries: int | np.integer, places: int) -> bool:
    return bool(entries <= _MOST_FILLED * places)


def symmetric(size: int, parts: Iterable[Entries]) -> Square:
    """With these entries and their mirror images. Any may come twice; those at `size` are lost."""
    if size > _LARGEST_DENSE:
        parts = list(parts)
        if _is_few(2 * sum(np.count_nonzero(values) for _, _, values in parts), size * size):
            return _sparse_symmetric(size, parts)
    matrix = np.zeros((size + 1, size + 1))
    for rows, columns, values in parts:
        matrix[rows, columns] = matrix[columns, rows] = values
    return matrix[:size, :size]


def _sparse_symmetric(size: int, parts: Iterable[Entries]) -> Square:
    places, found = [np.empty(0, np.intp)], [np.empty(0)]
    for part in parts:
        rows, columns, values = np.broadcast_arrays(*part)
        kept = (values != 0) & (rows < size) & (columns < size)
        rows, columns, values = rows[kept], columns[kept], values[kept]
        places += [rows * size + columns, columns * size + rows]
        found += [values, values]
    distinct, first = np.unique(np.concatenate(places), return_index=True)
    entries = np.concatenate(found)[first], np.divmod(distinct, size)
    return scipy.sparse.csr_array(entries, shape=(size, size))


def zeros(size: int) -> Square:
    return symmetric(size, ())


def joined(blocks: Sequence[Sequence[Square]]) -> Square:
    """From rows of blocks."""
    if len(blocks) == 1 == len(blocks[0]):
        return blocks[0][0]
    if all(is_dense(block) for row in blocks for block in row):
        return np.block([list(row) for row in blocks])
    sparse = [[scipy.sparse.csr_array(block) for block in row] for row in blocks]
    return scipy.sparse.block_array(sparse, format="csr")


def bordered(matrix: Square, last: Array) -> Square:
    """With one more row and column, which both hold `last`."""
    return joined([[matrix, last[:-1, None]], [last[None, :-1], last[None, -1:]]])


def plus_diagonal(matrix: Square, values: Array | float) -> Square:
    size = matrix.shape[0]
    if not is_dense(matrix):
        return matrix + scipy.sparse.diags_array(values + np.zeros(size), format="csr")
    matrix = matrix.copy()
    matrix[np.diag_indices(size)] += values
    return matrix


def is_finite(matrix: Square) -> bool:
    return bool(np.isfinite(matrix if is_dense(matrix) else matrix.data).all())


def largest(matrix: Square, axis: int) -> Array:
    """The greatest absolute value along an axis."""
    return dense(abs(matrix).max(axis=axis))


def submatrix(matrix: Square, kept: Array) -> Square:
    """The rows and columns at these rising positions; the matrix itself if those are all."""
    if len(kept) == matrix.shape[0]:
        return matrix
    if is_dense(matrix):
        return matrix.take(kept, axis=0).take(kept, axis=1)
    return matrix[kept][:, kept]


def padded(matrix: Square, kept: Array) -> Square:
    """With rows and columns of zeros where the mask is false."""
    if kept.all():
        return matrix
    places = np.flatnonzero(kept)
    if not is_dense(matrix):
        entries = matrix.tocoo()
        moved = entries.data, (places[entries.row], places[entries.col])
        return scipy.sparse.csr_array(moved, shape=(len(kept),) * 2)
    full = np.zeros((len(kept),) * 2)
    for place, row in zip(places.tolist(), matrix, strict=True):
        full[place, kept] = row
    return full
