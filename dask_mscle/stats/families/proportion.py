"""The binomial family for successes out of trials, or for a proportion with weights.

The conditional moments are those of any count, with the number of trials in the dispersion's place.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families.base import Derivatives, Prior, Saturated
from dask_mscle.stats.families.binomial import BinaryFamily, logistic
from dask_mscle.stats.families.links import LINKS
from dask_mscle.stats.families.scalar import KeepRule, ScalarFamily
from dask_mscle.stats.families.special import log_poisson, not_counts


def _trials(prior: Prior, rows: int) -> Array:
    return np.ones(rows) if prior.trials is None else prior.trials


def _log_binomial(y: Array, trials: Any, successes: Array, failures: Array) -> Array:
    """Given the expected number of each. It is a ratio of Poisson probabilities."""
    both = log_poisson(y, np.maximum(successes, 1e-300))
    both += log_poisson(trials - y, np.maximum(failures, 1e-300))
    return both - log_poisson(trials, trials)


class Proportion(BinaryFamily, ScalarFamily):
    counts = True
    instead = "the trials of a row may not be independent"

    @property
    def log_mean(self) -> bool:
        return False

    @property
    def support(self) -> str:
        return "a whole number of successes from 0 up to the trials, or else a proportion"

    def outside_support(self, y: Array, prior: Prior) -> Array:
        return (y < 0) | (y > 1) if prior.trials is None else not_counts(y) | (y > prior.trials)

    def advice(self, y: float) -> str:
        return (
            "Successes go with trials, and a proportion with its denominator as weights. For two "
            "classes that are stored as numbers, name the event."
        )

    def outcomes(self, y: Array, prior: Prior) -> Array:
        """0 for no success, 1 for some, 2 for no failure."""
        return (y > 0).astype(np.intp) + (y == _trials(prior, len(y)))

    def outcome_codes(self, outputs: int) -> int:
        return 3

    def needed_outcomes(self, counts: Array) -> Array:
        return counts[:, :2] + counts[:, 1:]

    def mean(self, eta: Array) -> Array:
        return logistic(LINKS[self.link].log_odds(eta[0])[0])

    def natural_slope(self, mean: Array, dispersion: float) -> tuple[float, float]:
        raise NotImplementedError("It depends on the predictor; see `weighted`.")

    def residual_profile(self, eta: Array, log_dispersion: float, prior: Prior) -> Array:
        slope = LINKS[self.link].log_odds(eta[0])[1] * Prior(prior.weights).size
        return np.array(np.broadcast_arrays(self.mean(eta) * _trials(prior, len(eta[0])), slope))

    def score(self, y: Array, eta: Array, log_dispersion: float) -> Array:
        return self.derivatives(y, eta, log_dispersion).score

    def derivatives(
        self, y: Array, eta: Array, log_dispersion: float, selection: KeepRule | None = None
    ) -> Derivatives:
        return self.weighted(y, eta, log_dispersion, Prior(), selection)

    def weighted(
        self, y: Array, eta: Array, log_dispersion: float, prior: Prior, selection: Any = None
    ) -> Derivatives:
        trials: Any = _trials(prior, len(y))
        log_odds, slope, bend = LINKS[self.link].log_odds(eta[0])
        successes, failures = trials * logistic(log_odds), trials * logistic(-log_odds)
        log_rate, shift, variance = self.conditional_moments(successes, trials, selection)
        if selection is None:
            variance = successes * failures / trials
        residual = (y * failures - (trials - y) * successes) / trials - shift
        expected = np.asarray(variance * slope * slope)
        # Past the range of an exponential, the likelihood continues as a straight line.
        beyond = residual * (log_odds - np.clip(log_odds, -690, 690))
        rows = Derivatives(
            _log_binomial(y, trials, successes, failures) + beyond - log_rate,
            (residual * slope)[None],
            lambda j, k: expected,
            lambda j, k: expected - residual * bend,
        )
        return rows if prior.weights is None else rows.times(prior.weights)

    def saturated(self, y: Array, log_dispersion: float, prior: Prior) -> Saturated:
        trials = _trials(prior, len(y))
        return Saturated(_log_binomial(y, trials, y, trials - y) * Prior(prior.weights).size)

    def variance(self, mean: Array, dispersion: float) -> tuple[Array, Array]:
        return mean * (1 - mean / dispersion), -mean / dispersion

    def log_density(self, y: Array, mean: Array, dispersion: float) -> Array:
        inside = np.minimum(y, dispersion)
        density = _log_binomial(inside, dispersion, mean, dispersion - mean)
        return np.where(y > dispersion, -np.inf, density)

    def tail(self, knot: Array, mean: Array, dispersion: float, upper: bool) -> Array:
        rest = np.maximum(dispersion - knot, 1)
        if upper:
            return scipy.special.betainc(knot + 1, rest, mean / dispersion) * (knot < dispersion)
        below = scipy.special.betainc(rest, knot + 1, 1 - mean / dispersion)
        return np.where(knot < dispersion, below, 1.0)

    def draw(self, mean: Array, dispersion: float, random: np.random.Generator) -> Array:
        return random.binomial(1, mean)
