"""Links. Those of a binary response are written as log-odds, so that any design is an offset."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from dask_mscle.stats.arrays import Array

# Beyond this a log-link likelihood continues as a straight line, so that no moment overflows.
LARGEST_LOG_MEAN = 100.0
# Under the log link a risk could pass 1, so from here on its log-odds continue as a straight line.
LARGEST_LOG_RISK = -1e-6
_PEAK = (2 * np.pi) ** -0.5  # of the normal density


@dataclass(frozen=True)
class Link:
    """`log_odds(eta)` gives the paper's b(eta) and two derivatives; `predictor` maps a mean."""

    log_odds: Callable[[Array], tuple[Array, Array | float, Array | float]]
    predictor: Callable[[float], float]
    bounds: tuple[float, float] | None = None  # for an anchor's predictor


def _logit(eta: Array) -> tuple[Array, float, float]:
    return eta, 1.0, 0.0


def _probit(eta: Array) -> tuple[Array, Array, Array]:
    """All from the smaller tail, whose one special function takes most of the time."""
    size, sign = np.abs(eta), np.where(eta < 0, -1.0, 1.0)
    ratio = scipy.special.erfcx(size / np.sqrt(2)) / 2
    bell = np.exp(-(size**2) / 2)
    steep, flat = _PEAK / ratio, _PEAK * bell / (1 - ratio * bell)
    log_odds = np.log1p(-ratio * bell) - np.log(ratio) + size**2 / 2
    return sign * log_odds, steep + flat, sign * (steep * (steep - size) - flat * (flat + size))


def _cloglog(eta: Array) -> tuple[Array, Array, Array]:
    hazard = np.exp(np.clip(eta, -700, 100))
    probability = -np.expm1(-hazard)
    slope = hazard / probability
    return np.log(probability) + hazard, slope, slope * (1 - slope * np.exp(-hazard))


def _log(eta: Array) -> tuple[Array, Array, Array]:
    inside = np.minimum(eta, LARGEST_LOG_RISK)
    slope = -1 / np.expm1(inside)
    bend = np.where(eta < LARGEST_LOG_RISK, slope * (slope - 1), 0.0)
    return inside + np.log(slope) + slope * (eta - inside), slope, bend


LINKS = {
    "logit": Link(_logit, lambda mean: np.log(mean) - np.log1p(-mean)),
    "probit": Link(_probit, lambda mean: scipy.special.ndtri(mean)),
    "cloglog": Link(_cloglog, lambda mean: np.log(-np.log1p(-mean)), (-700.0, 4.0)),
    "log": Link(_log, np.log, (-700.0, -0.01)),
}

# For a numeric response, from the predictor to the mean.
MEAN_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda eta: eta,
    "log": lambda eta: np.exp(np.clip(eta, -LARGEST_LOG_MEAN, LARGEST_LOG_MEAN)),
}
