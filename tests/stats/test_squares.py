"""Each operation gives the same for a sparse matrix as for a dense one."""

import numpy as np
import pytest
from scipy import sparse

from dask_mscle.stats import linalg, squares
from dask_mscle.stats.squares import dense

SIZE = 600


def arrow(seed):
    """The products of an intercept, a number, and the indicators of a large category."""
    random = np.random.default_rng(seed)
    x = np.eye(SIZE)[np.append(np.arange(SIZE), random.integers(SIZE, size=3000))]
    x[:, 0], x[:, 1] = 1, random.normal(size=len(x))
    x *= random.exponential(size=(len(x), 1)) ** 0.5
    return x.T @ x


def test_entries_may_come_twice_and_make_a_sparse_matrix():
    matrix = arrow(0)
    rows, places = np.arange(SIZE + 1), np.arange(2)[:, None]
    wider = np.pad(matrix, (0, 1), constant_values=7)
    found = squares.symmetric(SIZE, [(places, rows, wider[:2]), (rows, rows, wider.diagonal())])
    assert sparse.issparse(found) and (dense(found) == matrix).all()
    full = squares.symmetric(SIZE, [(rows[:, None], rows, wider + 1)])
    assert isinstance(full, np.ndarray) and (full == matrix + 1).all()


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_reshaping(kind):
    matrix, last = arrow(0), np.arange(SIZE + 1.0)
    found = dense(squares.bordered(kind(matrix), last))
    assert (
        (found[:-1, :-1] == matrix).all() and (found[-1] == last).all() and (found == found.T).all()
    )
    kept = np.arange(SIZE) % 7 > 0
    part = squares.submatrix(kind(matrix), np.flatnonzero(kept))
    assert (dense(squares.padded(part, kept)) == matrix * np.outer(kept, kept)).all()
    assert (dense(squares.plus_diagonal(kind(matrix), 2.0)) == matrix + 2 * np.eye(SIZE)).all()
    assert (squares.largest(kind(-matrix), axis=1) == np.abs(matrix).max(axis=1)).all()


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_linear_algebra(kind):
    matrix, other = arrow(0), arrow(1)
    solved = np.linalg.solve(matrix, other)
    np.testing.assert_allclose(linalg.solver(kind(matrix))(kind(other)), solved, atol=1e-8)
    assert linalg.trace_of_solved(kind(matrix), kind(other)) == pytest.approx(solved.trace())
    scale = matrix.diagonal() ** -0.5
    least = np.linalg.eigvalsh(matrix * np.outer(scale, scale))[0]
    assert linalg.is_well_conditioned(kind(matrix), 0.99 * least)
    assert not linalg.is_well_conditioned(kind(matrix), 1.01 * least)
    matrix[5] = matrix[:, 5] = 0
    assert linalg.null_space(kind(matrix))[0].tolist() == [5]
    matrix[1], matrix[:, 1] = matrix[0], matrix[:, 0]
    matrix[1, 1] = matrix[0, 1] = matrix[1, 0] = matrix[0, 0]
    assert len(linalg.null_space(kind(matrix))[0]) == 2
