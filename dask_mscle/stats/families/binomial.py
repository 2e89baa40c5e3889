"""A response with two values."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families.base import ClassFamily, Derivatives, Family, Prior
from dask_mscle.stats.families.links import LINKS


def logistic(log_odds: Array) -> Array:
    # NumPy's exp is vectorised and SciPy's expit is not; the scan feels the difference.
    values = np.negative(log_odds)
    np.exp(np.minimum(values, 700, out=values), out=values)
    values += 1
    return np.reciprocal(values, out=values)


class BinaryFamily(Family):
    """What follows from a binary link, whether a row is one trial or several."""

    name = "binomial"
    links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    is_binary = True

    @property
    def is_canonical(self) -> bool:
        return self.link == "logit"

    @property
    def loop(self) -> str:
        return f"binomial-{self.link}"

    def predictor_bounds(self, eta: Array) -> tuple[float, float] | None:
        return LINKS[self.link].bounds

    def start(self, y: Array, weights: Array, offset: Array, outputs: int) -> tuple[Array, float]:
        rate = np.clip(np.average(y, weights=weights), 1e-9, 1 - 1e-9)
        return np.array([LINKS[self.link].predictor(rate) - np.average(offset, weights=weights)]), 0


class Binomial(BinaryFamily, ClassFamily):
    most_classes = 2

    def mean(self, eta: Array) -> Array:
        log_odds = LINKS[self.link].log_odds(eta[0])[0]
        return logistic(np.stack([-log_odds, log_odds]))

    def score(self, y: Array, eta: Array, log_dispersion: float) -> Array:
        log_odds, slope, _ = LINKS[self.link].log_odds(eta[0])
        residual = y - logistic(log_odds)
        return (residual if self.link == "logit" else residual * slope)[None]

    def residual_profile(self, eta: Array, log_dispersion: float, prior: Prior) -> Array:
        return self.mean(eta)[::-1] * (LINKS[self.link].log_odds(eta[0])[1] * prior.size)

    def derivatives(
        self, y: Array, eta: Array, log_dispersion: float, selection: Array | None = None
    ) -> Derivatives:
        log_odds, slope, bend = LINKS[self.link].log_odds(eta[0])
        if selection is not None:
            log_odds = log_odds + (selection[1] - selection[0])
        sign = 2.0 * y - 1
        against = -sign * log_odds
        odds = np.exp(-np.abs(against))
        likelier = 1 / (1 + odds)
        residual = sign * likelier * np.maximum(odds, against > 0)

        def expected(j: int, k: int) -> Array:
            return odds * likelier**2 * (slope * slope)

        def observed(j: int, k: int) -> Array:
            return expected(j, k) - residual * bend

        return Derivatives(
            np.log(likelier) - np.maximum(against, 0),
            (residual if self.link == "logit" else residual * slope)[None],
            expected,
            expected if self.link == "logit" else observed,
        )
