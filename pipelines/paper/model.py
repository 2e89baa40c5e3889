"""A regression model, drawn and fitted in memory as the paper does it."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

import dask_mscle as dm

Array = NDArray[np.float64]

PILOT_ROWS = 400
IN_PROCESS: dict[str, Any] = {"scheduler": "sync", "progress": False}


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Bad pilots and the naive estimator are used on purpose; each fit still lists its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.MscleWarning)
        yield


def coefficients(fit: dm.Fit) -> Array:
    """One vector, class after class: the paper's order, and the one that `pilot` accepts."""
    return np.asarray(fit.params, dtype=float).T.ravel()


@dataclass(frozen=True)
class Model:
    formula: str
    family: str
    baseline: int | None = None

    def subsample(self, data: pa.Table, **options: Any) -> dm.Subsample:
        """Draw with the paper's probabilities, which have no uniform share."""
        with quietly():
            return dm.subsample(
                data,
                self.formula,
                family=self.family,
                baseline=self.baseline,
                uniform_share=0,
                **IN_PROCESS,
                **options,
            )

    def whole(self, data: pa.Table) -> dm.Subsample:
        return self.subsample(data, n=len(data), design="uniform", pilot_size=PILOT_ROWS)

    def full_fit(self, data: pa.Table) -> dm.Fit:
        """Ordinary maximum likelihood on every row."""
        with quietly():
            return self.whole(data).fit("naive")
