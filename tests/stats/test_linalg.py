"""Small matrices go through NumPy and large ones through SciPy."""

import numpy as np
import pytest

from dask_mscle.stats.linalg import inverse, null_space, solver

either_size = pytest.mark.parametrize("size", [12, 520])


def columns(size):
    random = np.random.default_rng(0)
    return random.normal(size=(size, 3 * size)), 10 ** random.uniform(-8, 8, size)


@either_size
def test_solving_does_not_depend_on_units(size):
    x, units = columns(size)
    x[1] = x[0] + 1e-3 * x[1]
    gram, wanted = x @ x.T, np.arange(1.0, size + 1)
    scaled = gram * np.outer(units, units)
    np.testing.assert_allclose(solver(scaled)(gram @ wanted * units) * units, wanted, rtol=1e-5)
    identity = inverse(scaled) * np.outer(units, units) @ gram
    np.testing.assert_allclose(identity, np.eye(size), atol=1e-7)


@either_size
@pytest.mark.parametrize(("left", "count"), [(0, 1), (1e-7, 1), (2e-5, 0), (1, 0)])
def test_dependent_columns_are_found(size, left, count):
    x, units = columns(size)
    x[2] = x[0] - x[1] + left * x[2]
    dependent, vectors = null_space(x @ x.T * np.outer(units, units))
    assert len(dependent) == count and set(dependent) <= {0, 1, 2}
    assert [np.flatnonzero(vector).tolist() for vector in vectors] == [[0, 1, 2]] * count
