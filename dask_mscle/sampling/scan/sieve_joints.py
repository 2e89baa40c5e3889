"""Small categories, crossed into one, so that the compiled loop looks up and adds once for all.

Most of the loop's time goes by the number of tables that a row touches, and that of the
second-order sums by its square. The model's own sums are margins of the joint tables.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dask_mscle.formula.encoding import Encoding
from dask_mscle.stats.arrays import Array

Categories = tuple[int, ...]  # positions of factors, in order

# So that a joint table stays in the nearest caches, and two of them crossed in the next.
_MOST_CELLS, _MOST_CELL_OUTCOMES, _MOST_CROSSED_VALUES = 1024, 4096, 600_000


@dataclass(frozen=True)
class Joint:
    """The cells of some categories, in C order."""

    categories: Categories
    shape: tuple[int, ...]

    @classmethod
    def of(cls, encoding: Encoding, categories: Iterable[int]) -> Joint:
        ordered = tuple(sorted(set(categories)))
        return cls(ordered, encoding.shape(ordered))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def holds(self, part: Categories) -> bool:
        return set(part) <= set(self.categories)

    def cells_in(self, part: Categories) -> Array:
        """For each of its cells, the cell among those of `part` alone."""
        own = [size if index in part else 1 for index, size in self._axes]
        return np.broadcast_to(np.arange(math.prod(own)).reshape(own), self.shape).ravel()

    def margin(self, values: Array, part: Categories) -> Array:
        """Sum (cells, ...) values over the categories that are not in `part`."""
        others = tuple(axis for axis, index in enumerate(self.categories) if index not in part)
        if not others:
            return values
        rest = values.shape[1:]
        return values.reshape(*self.shape, *rest).sum(axis=others).reshape(-1, *rest)

    @property
    def _axes(self) -> Iterable[tuple[int, int]]:
        return zip(self.categories, self.shape, strict=True)


def joints(
    encoding: Encoding, parts: Iterable[Categories], codes: int, entries: int
) -> list[Joint]:
    """Few, that hold all the `parts`. A cell has `codes` outcomes, and a pair `entries` sums."""
    found = [Joint.of(encoding, part) for part in dict.fromkeys(parts)]
    most = min(_MOST_CELLS, _MOST_CELL_OUTCOMES // codes)

    def merged(pair: tuple[Joint, Joint]) -> list[Joint]:
        joint = Joint.of(encoding, (*pair[0].categories, *pair[1].categories))
        return [*(other for other in found if other not in pair), joint]

    def crossed(some: list[Joint]) -> int:
        return entries * sum(a.size * b.size for a, b in itertools.combinations(some, 2))

    while len(found) > 1:
        found.sort(key=lambda joint: joint.size)
        nested = [(a, b) for a, b in itertools.combinations(found, 2) if b.holds(a.categories)]
        fewer = merged(nested[0] if nested else (found[0], found[1]))
        if not nested and (fewer[-1].size > most or crossed(fewer) > _MOST_CROSSED_VALUES):
            break
        found = fewer
    return sorted(found, key=lambda joint: len(joint.categories))
