"""With hundreds of levels the sums are sparse matrices, which changes no number."""

import numpy as np
import pandas as pd
import pytest

import dask_mscle as dm
from dask_mscle.stats import squares
from tests.support import codes, flat, model, quietly, simulate

CASES = [
    ("binomial", "probit", {"design": "a-optimal"}),
    ("binomial", "logit", {"estimator": "refined", "penalty": 1e-3, "l1_ratio": 0.5}),
    ("multinomial", "logit", {"baseline": 2}),
    ("multinomial", "logit", {"estimator": "ipw", "design": "mspe"}),
    ("negative-binomial", "log", {}),
    ("negative-binomial", "log", {"estimator": "exact", "covariance": "model"}),
    ("gaussian", "log", {"estimator": "exact", "groups": "cluster"}),
    ("gamma", "log", {"groups": "cluster"}),
    ("tweedie", "log", {"covariance": "model", "weights": "z"}),
]


@pytest.mark.parametrize(("family", "link", "options"), CASES)
def test_sparse_matrices_give_the_same_fit(family, link, options, monkeypatch):
    frame = simulate(family, link, 12_000).to_pandas()
    frame = frame.assign(cluster=frame.index % 300, twin=frame.x)
    settings = {"n": 2000, "pilot_size": 2000, "scheduler": "sync", "collinear": "drop", **options}

    def fit():
        return quietly(dm.fit, frame, "y ~ g * x + z + twin", **model(family, link), **settings)

    wanted = fit()
    monkeypatch.setattr(squares, "_LARGEST_DENSE", 0)
    monkeypatch.setattr(squares, "_MOST_FILLED", np.inf)
    found = fit()
    np.testing.assert_allclose(flat(found.params), flat(wanted.params), atol=1e-6)
    np.testing.assert_allclose(flat(found.bse), flat(wanted.bse), rtol=1e-5)
    assert codes(found) == codes(wanted)
    assert found.deviance == pytest.approx(wanted.deviance)
    assert (found.excess or 0) == pytest.approx(wanted.excess or 0, rel=1e-4, abs=1e-12)
    if wanted.model_check:
        assert found.model_check["p_values"] == pytest.approx(wanted.model_check["p_values"], 1e-4)


@pytest.mark.parametrize("estimator", ["refined", "exact"])
def test_a_thousand_levels_give_least_squares(estimator):
    """Against the regression within levels, and its sandwich."""
    random, rows = np.random.default_rng(0), 60_000
    level = random.integers(1100, size=rows)
    x = random.normal(size=rows) + level % 3
    frame = pd.DataFrame({"level": level, "x": x, "y": level % 5 + x * random.normal(1, 1, rows)})
    fit = quietly(
        dm.fit, frame, "y ~ C(level) + x", family="gaussian", n=20_000, estimator=estimator
    )

    means = frame.groupby("level").mean()
    x, y = (frame[name].to_numpy() - means[name].to_numpy()[level] for name in "xy")
    slope = x @ y / (x @ x)
    effects, residuals = means.y - slope * means.x, y - slope * x
    wanted = [effects[0], *(effects[1:] - effects[0]), slope]
    np.testing.assert_allclose(fit.params, wanted, atol=1e-7)
    pulls = x * residuals / (x @ x)
    first = (level == 0) * residuals / np.sum(level == 0) - means.x[0] * pulls
    errors = np.linalg.norm([first, pulls], axis=1)
    assert fit.bse["x"] == pytest.approx(errors[1], rel=0.01)
    if estimator == "exact":
        np.testing.assert_allclose(fit.bse[["Intercept", "x"]], errors, rtol=1e-5)
