"""Full-data fits, to compare with formulaic's matrix and least squares."""

import numpy as np
import pandas as pd
from formulaic import model_matrix

import dask_mscle as dm


def frame(rows=400, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": random.normal(3, 2, rows),
            "z": random.uniform(1, 9, rows),
            "g": random.choice(["b", "a", "c"], rows),
            "h": random.choice(["u", "v"], rows),
            "k": random.choice([10, 2, -1, 300], rows),
            "flag": random.random(rows) < 0.4,
        }
    )
    data["y"] = 9 + data.x / 2 + np.sqrt(data.z) + (data.g == "b") + random.normal(size=rows)
    return data


def full_fit(source, formula, family="gaussian", **options):
    return dm.fit(source, formula, family=family, n=10**7, scheduler="sync", **options)


def least_squares(data, formula):
    """The coefficients by name, and the spec that replays the matrix on other rows."""
    y, matrix = model_matrix(formula, data)
    solved = np.linalg.lstsq(matrix.to_numpy(float), y.to_numpy(float)[:, 0], rcond=None)[0]
    return pd.Series(solved, matrix.columns), matrix.model_spec


def assert_same(found, expected, tolerance=1e-7):
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
