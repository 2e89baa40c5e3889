"""The cases in which the paper says exactly what MSCLE is."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import dask_mscle as dm

pytestmark = pytest.mark.filterwarnings("ignore::dask_mscle.MscleWarning")

TRUTH = np.array([-1.5, 0.8, -0.6, 0.4, 0.0, 0.3, -0.3, 0.5])
PREDICTORS = [f"x{j}" for j in range(1, len(TRUTH))]
FORMULA = "y ~ " + " + ".join(PREDICTORS)


def matrix(frame):
    return np.column_stack([np.ones(len(frame)), frame[PREDICTORS]])


def population(rows, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.standard_normal((rows, len(PREDICTORS))), columns=PREDICTORS)
    return frame.assign(y=random.binomial(1, expit(matrix(frame) @ TRUTH)))


def draw(frame, family="binomial", **options):
    return dm.subsample(frame, FORMULA, family=family, scheduler="sync", **options)


def plain_fit(frame, model=sm.Logit):
    return model(frame["y"].to_numpy(), matrix(frame)).fit(disp=False, tol=1e-12)


@pytest.mark.parametrize("design", ["lcc", "l-optimal", "a-optimal", "auto"])
@pytest.mark.parametrize("pilot", [TRUTH, TRUTH + 0.4], ids=["true", "wrong"])
def test_logistic_mscle_is_the_plain_fit_plus_the_pilot(design, pilot):
    sample = draw(population(20_000), design=design, pilot=pilot, uniform_share=0, n=800)
    assert sample.log_probabilities.max() < 0, "a probability was capped"
    fit, plain = sample.fit("mscle", covariance="model"), plain_fit(sample.to_pandas())
    np.testing.assert_allclose(fit.params, plain.params + pilot, atol=1e-6)
    np.testing.assert_allclose(fit.bse, plain.bse, rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{"uniform_share": 0.3, "n": 4_000}, {"uniform_share": 0, "n": 12_000}],
    ids=["uniform share", "cap"],
)
def test_adding_the_pilot_is_wrong_with_a_uniform_share_or_a_cap_but_mscle_is_not(options):
    sample = draw(population(20_000), design="lcc", pilot=TRUTH, **options)
    fit, shortcut = sample.fit("mscle"), plain_fit(sample.to_pandas()).params + TRUTH
    assert np.abs((fit.params - TRUTH) / fit.bse).max() < 4
    assert np.abs((shortcut - TRUTH) / fit.bse).max() > 8


def local_case_control(frame, seed=0):
    """At this n, a row is kept with probability |y - p| itself."""
    n = round(np.abs(frame["y"] - expit(matrix(frame) @ TRUTH)).sum())
    return draw(frame, design="lcc", pilot=TRUTH, uniform_share=0, n=n, seed=seed)


def test_local_case_control_reports_twice_the_variance_of_the_full_fit():
    frame = population(100_000)
    sample = local_case_control(frame)
    kept = sample.to_pandas()
    residuals = np.abs(kept["y"] - expit(matrix(kept) @ TRUTH))
    np.testing.assert_allclose(kept["mscle_probability"], residuals, rtol=1e-4)
    np.testing.assert_allclose((sample.fit().bse / plain_fit(frame).bse) ** 2, 2, rtol=0.04)


def test_local_case_control_has_twice_the_variance_of_the_full_fit():
    repetitions, distances = 80, []
    for seed in range(repetitions):
        frame = population(4_000, seed)
        x, error = matrix(frame), local_case_control(frame, seed).fit().params - TRUTH
        chance = expit(x @ TRUTH)
        # In units of the full fit's variance, which is the inverse of this information.
        distances.append((chance * (1 - chance)) @ (x @ error) ** 2 / len(TRUTH))
    standard_error = 2 * np.sqrt(2 / (repetitions * len(TRUTH)))
    assert np.mean(distances) == pytest.approx(2, abs=3 * standard_error)


@pytest.mark.parametrize(
    ("family", "model", "classes"),
    [("binomial", sm.Logit, 2), ("multinomial", sm.MNLogit, 3), ("poisson", sm.Poisson, 9)],
)
def test_a_uniform_design_gives_the_plain_fit(family, model, classes):
    frame = population(10_000)
    counts = np.random.default_rng(1).poisson(np.exp(0.3 * frame["x1"]))
    sample = draw(frame.assign(y=np.minimum(counts, classes - 1)), family, design="uniform", n=800)
    plain = plain_fit(sample.to_pandas(), model)
    for estimator in ("mscle", "ipw", "naive"):
        np.testing.assert_allclose(sample.fit(estimator).params, plain.params, atol=1e-6)


def test_a_design_that_depends_on_x_alone_gives_the_plain_fit_unlike_ipw():
    # With a pilot that says one half, |y - p| is the same for either y.
    frame = population(10_000).assign(half=0.5, norm=lambda rows: np.exp(rows["x1"]))
    sample = draw(frame, design="lcc", pilot_probabilities="half", pilot_norm="norm", n=800)
    plain = plain_fit(sample.to_pandas()).params
    np.testing.assert_allclose(sample.fit("mscle").params, plain, atol=1e-6)
    assert np.abs(sample.fit("ipw").params - plain).max() > 0.02
