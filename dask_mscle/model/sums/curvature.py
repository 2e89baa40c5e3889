"""Second-order sums at the anchor: the information, and the outer products of the scores."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dask_mscle.formula.encoding import Encoding
from dask_mscle.model.cells import level_keys, pair_keys, slot_keys
from dask_mscle.model.sums.base import Sum, Summand
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.keyed import Keyed
from dask_mscle.stats.squares import Entries, Square, bordered, symmetric
from dask_mscle.stats.threads import stretches

OBSERVED, OUTER, EXPECTED = range(3)
CORNER = level_keys("dispersion", [0])
_CHUNK_VALUES = 4_000_000


def output_pairs(outputs: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(outputs), 2))


@dataclass
class Curvature(Sum):
    """Of each kind, `OBSERVED`, `OUTER` and perhaps `EXPECTED`, a matrix over the parameters.

    Attributes
    ----------
    pairs
        For two slots, each kind's values for the `output_pairs`. Unless the plan's share is 1,
        they are unbiased estimates from that share of the rows.
    border
        For a dispersion that `shapes`: the first two kinds for it with a slot, and with itself.
    """

    pairs: Keyed = field(default_factory=Keyed)
    border: Keyed = field(default_factory=Keyed)

    def __bool__(self) -> bool:
        return len(self.pairs) > 0

    def update(self, batch: Summand) -> None:
        if not batch.plan.share:
            return
        rows, entries = batch.scored.derivatives, output_pairs(len(batch.scored.anchor.table))
        rates = 1.0 if batch.rates is None else batch.rates

        def outer(j: int, k: int) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                return rows.score[j] * rows.score[k] / rates

        kinds = (rows.observed, outer, rows.expected)[: 2 + batch.plan.expected]
        chosen = np.flatnonzero(batch.second_order[batch.inside])
        matrix, copies = batch.matrix.take(chosen), batch.counted(batch.second_order)[chosen]
        places = np.arange(len(batch.copies))[batch.inside][chosen]
        wanted = list(itertools.product(kinds, entries))
        tables: list[list[Entries]] = []
        for some in stretches(len(wanted), max(_CHUNK_VALUES // max(len(chosen), 1), 3)):
            weights = np.array([kind(j, k)[places] * copies for kind, (j, k) in wanted[some]])
            tables.append(list(matrix.pair_sums(weights)))
        keys, values, slots = [], [], batch.slot_keys
        for parts in zip(*tables, strict=True):
            keys.append(pair_keys(slots[parts[0][0]], slots[parts[0][1]]).ravel())
            values.append(np.concatenate([part[2] for part in parts]).reshape(len(wanted), -1).T)
        self.pairs += Keyed.of(np.concatenate(keys), np.concatenate(values))
        if batch.scored.anchor.family.shapes:
            cross, own = (batch.counted(np.array([f(j, 1) for f in kinds[:2]])) for j in (0, 1))
            self.add_border(slots, batch.matrix.totals(cross), own.sum(axis=1))

    def add_border(self, slots: Array, with_slots: Array, own: Array) -> None:
        self.border += Keyed.of(np.append(slots, CORNER), np.vstack([with_slots.T, own]))

    def matrices(self, encoding: Encoding, outputs: int, shapes: bool) -> list[Square]:
        """One of each kind, over the parameters of any encoding of the model."""
        keys, entries = slot_keys(encoding)[encoding.parameters], output_pairs(outputs)
        width, kinds = len(keys), self.pairs.values.shape[1] // len(entries)
        tables = [
            (first, second, self.pairs.at(pair_keys(keys[first], keys[second]), 0))
            for first, second in _possible_pairs(encoding)
        ]

        def parts(kind: int) -> Iterator[Entries]:
            for column, (j, k) in enumerate(entries, kind * len(entries)):
                for first, second, found in tables:
                    for a, b in ((first, second), (second, first))[: 1 + (j != k)]:
                        yield a + j * width, b + k * width, found[..., column]

        result = [symmetric(outputs * width, parts(kind)) for kind in range(kinds)]
        if not shapes:
            return result
        observed, outer = self.border.at(np.append(keys, CORNER), 2).T
        borders = observed, outer, np.append(np.zeros(len(keys)), observed[-1])
        return [*map(bordered, result, borders)]

    def merge(self, other: Curvature) -> None:
        self.pairs += other.pairs
        self.border += other.border

    def to_json(self) -> dict[str, Any]:
        return {name: part.to_json() for name, part in vars(self).items()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Curvature:
        return cls(Keyed.from_json(stored["pairs"]), Keyed.from_json(stored["border"]))


def _possible_pairs(encoding: Encoding) -> list[tuple[Array, Array]]:
    """Positions among the parameters, which broadcast. No row is in two levels of one category."""
    pairs, start = [], 0
    for atom, span in encoding.spans.items():
        stop = int(np.searchsorted(encoding.parameters, span.stop))
        if atom and all(index in encoding.categories for index in atom):
            pairs.append((np.arange(start, stop),) * 2)
            reach = start
        else:
            reach = stop
        for some in stretches(stop - start, max(_CHUNK_VALUES // 16 // max(reach, 1), 1)):
            pairs.append((np.arange(start, stop)[some, None], np.arange(reach)))
        start = stop
    return pairs
