import itertools

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from dask_mscle.stats.families import ClassFamily, KeepRule, get_family
from dask_mscle.stats.families.special import chi_squared_tail
from tests.support import every_model, simulate

DISTRIBUTIONS = {
    "poisson": lambda mean, d: stats.poisson(mean),
    "negative-binomial": lambda mean, d: stats.nbinom(1 / d, 1 / (1 + d * mean)),
    "gaussian": lambda mean, d: stats.norm(mean, np.sqrt(d)),
    "gamma": lambda mean, d: stats.gamma(1 / d, scale=mean * d),
}


def exact_masses(name, mean, dispersion, first, last):
    """One probability in high precision, and the others by their ratios in long doubles."""
    with mpmath.workdps(40):
        mu, size = mpmath.mpf(mean), 1 / mpmath.mpf(dispersion)
        if name == "poisson":
            log = first * mpmath.log(mu) - mu - mpmath.loggamma(first + 1)
        else:
            log = mpmath.log(mpmath.binomial(first + size - 1, first))
            log += size * mpmath.log(size / (size + mu)) + first * mpmath.log(mu / (size + mu))
        start = np.longdouble(mpmath.nstr(mpmath.exp(log), 25))
    y = np.arange(first, last + 1, dtype=np.longdouble)
    ratios = mean / y[1:]
    if name != "poisson":
        ratios *= (1 + dispersion * y[:-1]) / (1 + np.longdouble(dispersion) * mean)
    return y, start * np.concatenate([[1], np.cumprod(ratios)])


def expectation(name, mean, dispersion, function, low=-np.inf, high=np.inf, breaks=()):
    """E[function(Y); low < Y <= high] by summation or quadrature."""
    law = DISTRIBUTIONS[name](mean, dispersion)
    sd = law.std()
    if name in ("poisson", "negative-binomial"):
        first, last = max(0, int(mean - 15 * sd)), int(mean + 40 * sd + 60)
        y, masses = exact_masses(name, mean, dispersion, first, last)
        return float((function(y) * masses)[(y > low) & (y <= high)].sum())
    low, high = max(low, mean - 14 * sd, law.support()[0]), min(high, mean + 60 * sd)
    edges = np.unique(np.clip([low, *breaks, mean, mean + 4 * sd, high], low, high))
    points = np.concatenate([np.linspace(*pair, 9)[:-1] for pair in itertools.pairwise(edges)])
    pieces = integrate.tanhsinh(
        lambda y: function(y) * law.pdf(y), points, np.append(points[1:], high), rtol=1e-12
    )
    return pieces.integral.sum()


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("mean", [1e-6, 1e-3, 0.3, 1.7, 40, 1e3, 1e6])
def test_partial_moments_match_summation_or_quadrature(name, mean):
    dispersion = 1e-4 if name == "negative-binomial" and mean > 1e4 else 0.3
    family, sd = get_family(name), DISTRIBUTIONS[name](mean, dispersion).std()
    knots = mean + sd * np.array([-3, -0.8, 0.0, 0.4, 4]) + np.array([0, 0, 0, 0, family.counts])
    knots = knots[knots > family.lowest]
    moments, upper = family.partial_moments(knots, np.full(len(knots), mean), dispersion)
    for column, knot in enumerate(knots):
        side = {"low": knot} if upper[column] else {"high": knot}
        direct = [
            expectation(name, mean, dispersion, lambda y, j=j: (y - mean) ** j, **side)
            for j in range(4)
        ]
        np.testing.assert_allclose(moments[:, column], direct, rtol=1e-8)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.parametrize("mean", [1e-6, 0.4, 6.3, 1e3])
@pytest.mark.parametrize(
    ("slope", "base"), [(1e-4, 0.0), (0.01, 0.002), (0.7, 0.05), (50, 0.1), (0.0, 0.3), (2, 1.0)]
)
def test_conditional_moments_use_the_cap_and_the_uniform_share(name, mean, slope, base):
    family, sd = get_family(name), DISTRIBUTIONS[name](mean, 0.3).std()
    center, slope = mean + 0.3 * min(sd, mean), slope / sd

    def moment(power):
        def function(y):
            return (y - mean) ** power * np.minimum(1, base + slope * np.abs(y - center))

        reach = (1 - base) / slope if slope else 0
        return expectation(name, mean, 0.3, function, breaks=center + reach * np.arange(-1, 2))

    rule = KeepRule(np.array([center]), np.array([slope]), np.array([base]))
    log_rate, shift, variance = family.conditional_moments(np.array([mean]), 0.3, rule)
    rate, first, second = map(moment, range(3))
    assert np.exp(log_rate[0]) == pytest.approx(rate, rel=1e-8)
    assert shift[0] == pytest.approx(first / rate, rel=1e-8, abs=1e-9 * sd)
    assert variance[0] == pytest.approx(second / rate - (first / rate) ** 2, rel=1e-8)


def rows_and_selection(family, link, rows=40):
    model, random = get_family(family, link), np.random.default_rng(3)
    y = simulate(family, link, rows)["y"].to_numpy()
    eta = random.normal(size=(2 if family == "multinomial" else 1, rows))
    if isinstance(model, ClassFamily):
        return model, y, eta, np.log(random.random((len(eta) + 1, rows)))
    rule = KeepRule(model.mean(eta + 0.3), random.exponential(size=rows), random.random(rows) / 5)
    return model, y.astype(float), eta, rule


@every_model
@pytest.mark.parametrize("conditional", [False, True])
def test_score_and_information_match_finite_differences(family, link, conditional):
    model, y, eta, selection = rows_and_selection(family, link)

    def at(move):
        tau = -0.4 + (move[-1] if model.dispersion else 0)
        moved = eta + move[: len(eta), None]
        return model.derivatives(y, moved, tau, selection if conditional else None)

    size = len(eta) + bool(model.dispersion)
    here = at(np.zeros(size))
    for j, step in enumerate(1e-4 * np.eye(size)):
        up, down = at(step), at(-step)
        slope = (up.log_likelihood - down.log_likelihood) / 2e-4
        np.testing.assert_allclose(here.score[j], slope, rtol=1e-6, atol=1e-6)
        for k in range(j, size):
            bend = (down.score[k] - up.score[k]) / 2e-4
            np.testing.assert_allclose(here.observed(j, k), bend, rtol=1e-5, atol=1e-5)
    if not conditional:
        np.testing.assert_allclose(model.score(y, eta, -0.4), here.score, atol=1e-12)


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("binomial", "probit"),
        ("binomial", "cloglog"),
        ("poisson", "log"),
        ("negative-binomial", "log"),
    ],
)
def test_conditional_likelihood_is_a_distribution_and_expected_information_its_variance(
    family, link
):
    model, _, eta, selection = rows_and_selection(family, link, rows=6)
    total = np.zeros((3, 6))
    for value in range(2 if family == "binomial" else 300):
        rows = model.derivatives(np.full(6, value), eta, -0.4, selection)
        if family == "binomial":
            mass = np.exp(rows.log_likelihood)
        else:
            kept = np.minimum(1, selection.base + selection.slope * abs(value - selection.center))
            mass = np.exp(rows.log_likelihood) * kept
        total += mass * rows.score[0] ** np.arange(3)[:, None]
    np.testing.assert_allclose(total, [np.ones(6), np.zeros(6), rows.expected(0, 0)], atol=1e-9)


@every_model
@pytest.mark.parametrize("conditional", [False, True])
def test_nothing_overflows_at_extreme_predictors(family, link, conditional):
    model, y, eta, selection = rows_and_selection(family, link)
    eta = 700.0 * np.sign(eta)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        rows = model.derivatives(y, eta, -0.4, selection if conditional else None)
        outputs = [rows.log_likelihood, rows.score, rows.expected(0, 0), rows.observed(0, 0)]
        outputs += [model.score(y, eta, -0.4), model.mean(eta)]
    assert all(np.isfinite(output).all() for output in outputs)


@pytest.mark.parametrize("degrees", [1, 2, 3, 20, 301, 5000])
def test_the_chi_squared_tail(degrees):
    statistics = [*stats.chi2.isf([1e-200, 1e-9, 0.01, 0.5, 0.999], degrees), -1, 0, 1e9]
    statistics += [np.inf, np.nan]
    found = [chi_squared_tail(statistic, degrees) for statistic in statistics]
    np.testing.assert_allclose(found, stats.chi2.sf(statistics, degrees), rtol=1e-10)
