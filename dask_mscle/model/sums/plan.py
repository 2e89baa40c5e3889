"""How much a pass sums. The cost of second-order sums grows with the square of the model."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_mscle.model.anchor import Anchor
from dask_mscle.stats.arrays import Array

# The most numbers in the second-order sums, and in those by cluster.
_MOST_PAIR_VALUES, _MOST_CLUSTER_VALUES = 2_000_000, 2_000_000
# Multiplications for each row, for each of its terms; and so many in all are always affordable.
_WORK_PER_TERM, _AMPLE_WORK = 25, 2e9
# So many times that are worth it where they make the fit exact.
_EXACTNESS = 2
# What leaving rows out of the second-order sums may add to the full fit's variance: the
# first, and the second times the share that is left in, since that is what the sums cost.
_TOLERATED_EXCESS, _EXCESS_PER_SHARE = 0.0015, 0.012
# Standard errors need so many rows in them, and so many times those of the subsample.
_FEWEST_ROWS, _FEWEST_SAMPLES = 1_500_000, 10
ALL_KEYS = 2**64 - 1


@dataclass(frozen=True)
class SumPlan:
    """Frozen with the pilot, so that the sums of all tasks and runs merge.

    Attributes
    ----------
    share
        About which share of the rows is in the second-order sums; 0 for no such sums.
    expected
        Whether they hold the expected information too, beside the observed one.
    most_clusters
        Beyond so many, only those with the smallest keys are summed; 0 for none.
    large_clusters
        The keys of those that are summed in any case.
    cluster_keys
        The range of keys that this pass is to sum, with both ends.
    """

    share: float = 0.0
    expected: bool = False
    most_clusters: int = 0
    large_clusters: tuple[int, ...] = ()
    cluster_keys: tuple[int, int] = (0, ALL_KEYS)

    @classmethod
    def of(
        cls,
        anchor: Anchor,
        rows: float,
        anchor_rows: float,
        n: int,
        large: tuple[int, ...] = (),
        clusters: bool = True,
    ) -> SumPlan:
        """For a lake of about `rows` rows, and an anchor that rests on `anchor_rows`."""
        most = _MOST_CLUSTER_VALUES // (anchor.table.size + 2) + len(large)
        most *= clusters and "groups" in anchor.encoding.model.roles
        return cls(_share(anchor, max(rows, 1), anchor_rows, n), False, most, large)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> SumPlan:
        fields: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
        }
        return cls(**fields)

    def in_full(self, anchor: Anchor) -> SumPlan:
        """With every row and every kind in the second-order sums, whatever that costs."""
        return replace(
            self, share=float(len(anchor.table) > 0), expected=not anchor.family.is_canonical
        )

    def chances(self, priority: Array, leverage: Array) -> Array:
        """Of being in the second-order sums. Both arguments are about 1 on average.

        The anchor is furthest off where the leverage is high, as for a rare level.
        """
        if self.share in (0, 1):
            return np.full(len(priority), self.share)
        return np.fmin(1, self.share * (1 + priority + leverage) / 3)


def pair_values(anchor: Anchor) -> int:
    """How many numbers the information and the outer products take."""
    encoding, outputs = anchor.encoding, len(anchor.table)
    blocks = [(c, math.prod(encoding.shape(c))) for _, c in encoding.block_atoms()]
    dense = encoding.slots - sum(size for _, size in blocks)
    pairs = dense * encoding.slots
    for index, (categories, size) in enumerate(blocks):
        pairs += sum(size * (1 if c == categories else other) for c, other in blocks[: index + 1])
    return pairs * outputs * (outputs + 1)


def _share(anchor: Anchor, rows: float, anchor_rows: float, n: int) -> float:
    encoding, outputs = anchor.encoding, len(anchor.table)
    if not outputs or pair_values(anchor) > _MOST_PAIR_VALUES:
        return 0.0
    blocks = [math.prod(encoding.shape(c)) for _, c in encoding.block_atoms()]
    terms = encoding.slots - sum(blocks) + len(blocks)
    work = terms * (terms + 1) // 2 * outputs * (outputs + 1)
    affordable = max(_WORK_PER_TERM * terms, _AMPLE_WORK / rows) / work
    if anchor.family.is_quadratic and affordable * _EXACTNESS >= 1:
        return 1.0
    # The excess is (1 / share - 1) times the anchor's squared error in a row's predictor.
    error = encoding.width * outputs / max(anchor_rows, 1)
    linear = _TOLERATED_EXCESS + error
    by_estimate = 2 * error / (linear + math.sqrt(linear**2 + 4 * _EXCESS_PER_SHARE * error))
    share = min(max(by_estimate, max(_FEWEST_ROWS, _FEWEST_SAMPLES * n) / rows), affordable)
    # About as few rows as the subsample has would tell little that is new.
    return 1.0 if share > 0.8 else share if share * rows > 1.5 * n else 0.0
