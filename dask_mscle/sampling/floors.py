"""Extra keep rates for the levels and classes that the pilot missed.

A *cell* is one missed level with one class, or one missed class. On top of its ordinary
probability, a row gets quota / rows of its cell. That only falls as more data is seen, so merges
can thin on it, and the extra rows stay bounded whatever the size of the cells.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..formula.values import Level
from ..stats.arrays import Array
from .randomness import stable_hash

_BUDGET = 0.25  # of n, for levels and again for classes
_SMALLEST_QUOTA = 20


def cell_id(factor: int, value: Level) -> int:
    """A positive 56-bit name for a level, or for a class (factor -1). A cell's is their sum."""
    return stable_hash(factor, value, size=7) + 1


@dataclass(frozen=True)
class Floors:
    n: int
    level_cells: Mapping[int, int]  # rows by cell id
    class_cells: Mapping[int, int]

    def __bool__(self) -> bool:
        return bool(self.level_cells or self.class_cells)

    def rates(self, level_ids: Array, class_ids: Array) -> Array:
        """`level_ids` is (categories, rows), 0 where the level is known; `class_ids` (rows,)."""
        rates = np.zeros(len(class_ids))
        if self.class_cells:
            quota = max(_SMALLEST_QUOTA, _BUDGET * self.n / len(self.class_cells))
            counts = _counts(self.class_cells, class_ids)
            np.divide(quota, counts, out=rates, where=counts > 0)
        if self.level_cells:
            quota = min(max(100, self.n / 50), _BUDGET * self.n / len(self.level_cells))
            for ids in level_ids:
                rows = np.flatnonzero(ids)
                counts = np.maximum(_counts(self.level_cells, ids[rows] + class_ids[rows]), 1)
                rates[rows] = np.maximum(rates[rows], max(_SMALLEST_QUOTA, quota) / counts)
        return np.minimum(rates, 1)


def _counts(cells: Mapping[int, int], ids: Array) -> Array:
    known = np.array(sorted(cells))
    where = np.minimum(np.searchsorted(known, ids), len(known) - 1)
    return np.where(known[where] == ids, np.array([cells[i] for i in known.tolist()])[where], 0)
