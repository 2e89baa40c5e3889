"""Limits and p-values for an estimate that is normally distributed."""

from __future__ import annotations

import math
from statistics import NormalDist

from dask_mscle.errors import UsageError

_LARGEST_LOG_FACTOR = 100  # An interval that says nothing must still be finite, to be plotted.


def quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval at level 1 - alpha."""
    if not 0 < alpha < 1:
        raise UsageError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def two_sided_p(z: float) -> float:
    return math.erfc(abs(z) / math.sqrt(2))


def positive_limits(value: float | None, error: float | None, alpha: float) -> tuple[float, float]:
    """Symmetric on the log scale, as for a dispersion; NaN at zero or without an error."""
    multiple = quantile(alpha)
    if not value or error is None:
        return math.nan, math.nan
    factor = math.exp(min(multiple * error / value, _LARGEST_LOG_FACTOR))
    return value / factor, value * factor
