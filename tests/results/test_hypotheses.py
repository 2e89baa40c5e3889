"""Tests of constraints and of nested models, against statsmodels."""

import numpy as np
import pytest

import dask_mscle as dm
from tests.estimation.reference import FORMULA, reference_fit
from tests.support import simulate

FRAME = simulate("poisson", "log", 20_000).to_pandas()


def fit(formula=FORMULA, frame=FRAME, **options):
    return dm.fit(
        frame, formula, **{"family": "poisson", "n": 2000, "estimator": "exact"} | options
    )


@pytest.mark.parametrize(
    "text", ["x - z = 0", "g[T.b] = g[T.c], 2 * x = 1.6", "(x + z) / 2 = 0.2", "g[T.b]"]
)
def test_constraints_from_text(text):
    found, expected = fit(), reference_fit(FRAME, "poisson", "log", cov_type="HC0")
    ours, theirs = found.t_test(text), expected.t_test(text)
    for name in ("effect", "sd", "tvalue", "pvalue"):
        np.testing.assert_allclose(getattr(ours, name), np.ravel(getattr(theirs, name)), rtol=1e-3)
    ours, theirs = found.wald_test(text), expected.wald_test(text, scalar=True)
    assert (ours.statistic, ours.df) == pytest.approx((theirs.statistic, theirs.df_denom), rel=1e-4)


@pytest.mark.parametrize("text", ["x * z = 0", "xx = 0", "", "x = 0, 2 * x = 1", "print(x) = 0"])
def test_constraints_that_make_no_sense(text):
    with pytest.raises(dm.UsageError):
        fit(n=20_000).wald_test(text)


@pytest.mark.parametrize("given", ["x = 1" + "0" * 400, ([[1, 0], [1]], 0)], ids=["huge", "ragged"])
def test_constraints_that_numpy_cannot_hold(given):
    with pytest.raises(dm.UsageError):
        fit(n=20_000).t_test(given)


def test_the_likelihood_ratio():
    large, small = (reference_fit(FRAME, "poisson", "log", f) for f in (FORMULA, "y ~ x + z"))
    statistic, pvalue, df = fit().compare_lr_test(fit("y ~ x + z", seed=1))
    assert (statistic, df) == (pytest.approx(2 * (large.llf - small.llf), abs=1e-3), 2)
    assert pvalue == pytest.approx(np.exp(-statistic / 2))


def test_one_pass_says_when_it_cannot_decide():
    rough = {"estimator": "refined", "n": 150, "pilot_size": 100}
    with pytest.warns(dm.MscleWarning) as caught:
        fit(**rough).compare_lr_test(fit("y ~ x + z", **rough))
    assert any(str(found.message).startswith("lr_undecided") for found in caught)


def test_fits_of_other_rows_are_not_compared():
    gappy = FRAME.assign(g=FRAME.g.where(FRAME.index > 5))
    with pytest.raises(dm.DataError, match="different rows"):
        fit(frame=gappy).compare_lr_test(fit("y ~ x + z", gappy))
    numbered = FRAME.reset_index()
    halves = [
        fit(f, numbered, filter=f"index % 2 == {k}") for k, f in enumerate([FORMULA, "y ~ x"])
    ]
    with pytest.raises(dm.DataError, match="different rows"):
        halves[0].compare_lr_test(halves[1])
    with pytest.raises(dm.UsageError, match="on the larger fit"):
        fit("y ~ x").compare_lr_test(fit())
