"""A response whose variance is dispersion * mean^power. Only its mean and variance are modelled."""

from __future__ import annotations

from typing import Any

import numpy as np

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families.base import Derivatives, Prior
from dask_mscle.stats.families.numeric import NumericFamily
from dask_mscle.stats.families.poisson import FOR_NEGATIVES


def _box_cox(log_ratio: Array, exponent: float) -> Array:
    """(ratio^exponent - 1) / exponent, which keeps its digits as the exponent nears zero."""
    return np.expm1(exponent * log_ratio) / exponent if exponent else log_ratio


class Tweedie(NumericFamily):
    name = "tweedie"
    takes_power = pearson = True
    has_density = False

    @property
    def exponent(self) -> float:
        return self.power or 1.0

    @property
    def has_zeros(self) -> bool:
        return self.exponent < 2

    @property
    def is_canonical(self) -> bool:
        return self.exponent == 1

    @property
    def loop(self) -> str:
        return {1.0: "poisson", 2.0: "gamma"}.get(self.exponent, "tweedie")

    @property
    def support(self) -> str:
        return "numbers from 0 up" if self.has_zeros else "numbers above 0 at a power from 2 up"

    def outside_support(self, y: Array, prior: Prior) -> Array:
        return y < 0 if self.has_zeros else y <= 0

    def advice(self, y: float) -> str:
        return FOR_NEGATIVES if y < 0 else "For amounts that can be zero, use a power under 2."

    def natural_slope(self, mean: Array, dispersion: float) -> tuple[Array, Array]:
        slope = mean ** (1 - self.exponent)
        return slope, (1 - self.exponent) * slope

    def derivatives(
        self, y: Array, eta: Array, log_dispersion: float, selection: Any = None
    ) -> Derivatives:
        power, mean = self.exponent, self.mean(eta)
        slope, bend = self.natural_slope(mean, 1.0)
        expected, score = mean * slope, (y - mean) * slope
        log_ratio = np.log(np.where(y > 0, y / mean, 1.0))
        loss = y * slope * _box_cox(log_ratio, 1 - power) - expected * _box_cox(
            log_ratio, 2 - power
        )
        if self.has_zeros:
            loss = np.where(y > 0, loss, expected / (2 - power))
        return Derivatives(
            score * self.beyond_range(eta) - loss,
            score[None],
            lambda j, k: expected,
            lambda j, k: expected - (y - mean) * bend,
        )

    def draw(self, mean: Array, dispersion: float, random: np.random.Generator) -> Array:
        """A Poisson number of gamma amounts; from a power of 2 up, a gamma of that variance."""
        power = self.exponent
        if not self.has_zeros:
            shape = mean ** (2 - power) / dispersion
            return random.gamma(shape, mean / shape)
        claims = random.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        if power == 1:
            return claims * dispersion
        scale = dispersion * (power - 1) * mean ** (power - 1)
        return random.gamma(claims * (2 - power) / (power - 1), scale)


class QuasiPoisson(Tweedie):
    name = "quasi-poisson"
    takes_power = False
