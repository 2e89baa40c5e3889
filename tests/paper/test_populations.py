"""The simulated data are those that the paper describes."""

import numpy as np
import pytest

from pipelines.paper.model import coefficients
from pipelines.paper.populations import FAMILIES, GAUSSIAN_CLASSES, MULTINOMIAL

POPULATIONS = {
    f"{family} {law}": population
    for family, laws in FAMILIES.items()
    for law, population in laws.items()
} | {"lus": GAUSSIAN_CLASSES}


@pytest.mark.parametrize("population", POPULATIONS.values(), ids=POPULATIONS)
def test_the_full_fit_recovers_the_stated_coefficients(population):
    fit = population.model.full_fit(population.draw(np.random.default_rng(0), 20_000))
    z = (coefficients(fit) - population.truth) / np.asarray(fit.bse).T.ravel()
    assert np.abs(z).max() < 4


@pytest.mark.parametrize(
    ("population", "published"),
    [
        (MULTINOMIAL["normal"], [0.3, 0.39, 0.31]),
        (MULTINOMIAL["lognormal"], [0.22, 0.65, 0.13]),
        (GAUSSIAN_CLASSES, [0.1, 0.8, 0.1]),
    ],
)
def test_classes_have_the_published_shares(population, published):
    y = population.draw(np.random.default_rng(0), 100_000)["y"].to_numpy()
    np.testing.assert_allclose(np.bincount(y)[1:] / len(y), published, atol=0.01)
