"""Which row groups the pilot reads: a small share of the bytes, spread over the whole lake."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import DataError
from ..formula.expression import Expression
from ..formula.values import arrow
from ..lake import Piece
from ..stats.families import ClassFamily
from .planning import Job, Work
from .randomness import stable_hash

# Of the selected columns' bytes; and of the files' bytes, which counts their footers too.
_COLUMN_SHARE, _FILE_SHARE = 0.09, 0.095
FEWEST_PIECES, _ENOUGH_PIECES = 4, 32
# What the budget buys of 200 row groups. A sorted lake with fewer needs as many, at any cost.
SPREAD_PIECES = 18
_MOST_HEAD_ROWS = 4_000_000


@dataclass(frozen=True)
class Choice:
    """Pieces, each with the number like it that it stands for, and the rows to read of each."""

    pieces: dict[Piece, float]
    head: int | None = None  # None for all

    def rows_of(self, piece: Piece) -> int:
        rows = piece.rows or 1
        return min(rows, self.head or rows)

    @property
    def rows(self) -> int:
        return sum(map(self.rows_of, self.pieces))


class Chooser:
    """Costs are in units of the pilot's budget."""

    def __init__(self, job: Job, work: Work) -> None:
        self._pieces, self._seed = work.pieces, job.options.seed
        self._sizes = [piece.rows or 1 for piece in work.pieces]
        self._column_budget = _COLUMN_SHARE * sum(piece.bytes for piece in work.pieces)
        self._file_budget = _FILE_SHARE * sum(file.size for file in job.lake.files)
        self._strata: dict[Any, list[Piece]] = defaultdict(list)
        labels: list[Any] = [None] * len(work.pieces)
        if isinstance(job.family, ClassFamily):
            # Statistics are only a hint here, so any that do not fit are passed over.
            with contextlib.suppress(DataError, pa.ArrowException, OverflowError):
                labels = _sole_classes(job.model.response, work.pieces, work.plan.schema)
        for piece, label in zip(work.pieces, labels, strict=True):
            self._strata[label].append(piece)

    def first(self, rows: int) -> Choice:
        """The starts of pieces, if those come cheaply; else whole ones, which no order misleads."""
        if self._pieces[0].rows is None:
            return self.spread(max(FEWEST_PIECES, int(_COLUMN_SHARE * len(self._pieces))))
        whole = self.whole(rows, 1.0)
        cost = self.cost(whole)
        if cost <= 1 and self.cost(self._cut(whole, rows)) > cost / 3:
            return whole
        # Half the budget stays for whole pieces, in case the starts prove to be unlike the rest.
        return self._affordable(_ENOUGH_PIECES, rows, 0.5)

    def whole(self, rows: float, budget: float) -> Choice:
        """Whole pieces with `rows` in all, as far as the budget allows."""
        count = max(_ENOUGH_PIECES, int(rows / np.mean(self._sizes)) + 1)
        return self._affordable(count, None, budget)

    def starts(self, count: int, rows: int | None) -> Choice:
        """Of `count` pieces, `rows` in all; with None, the most that is ever read of one."""
        return self._cut(self.spread(count), rows)

    def spread(self, count: int) -> Choice:
        """About `count` pieces, one from each equal stretch of rows.

        Pieces that hold a single class get their own draws, so a lake sorted by label shows all.
        """
        strata: list[Sequence[Piece]] = [*sorted(self._strata.values(), key=len)]
        if len(strata) > max(count, SPREAD_PIECES):
            strata = [self._pieces]
        random = np.random.default_rng(stable_hash("pieces", self._seed))
        chosen: dict[Piece, float] = defaultdict(float)
        for position, members in enumerate(strata):
            draws = max(1, (count - len(chosen)) // (len(strata) - position))
            if draws >= len(members):
                chosen.update(dict.fromkeys(members, 1.0))
                continue
            ends = np.cumsum([piece.rows or 1 for piece in members])
            stretch = ends[-1] / draws
            # Even steps could fall in time with the files; free ones could leave a wide gap.
            places = (np.arange(draws) + random.random() + random.random(draws) / 2) % draws
            for index in np.searchsorted(ends[:-1], places * stretch):
                chosen[members[index]] += stretch / (members[index].rows or 1)
        return Choice(chosen)

    def cost(self, choice: Choice) -> float:
        data = sum(piece.head_bytes(choice.rows_of(piece)) for piece in choice.pieces)
        footers = sum({piece.file: piece.footer_bytes for piece in choice.pieces}.values())
        return max(data / (self._column_budget or 1), (data + footers) / (self._file_budget or 1))

    def _affordable(self, count: int, rows: int | None, budget: float) -> Choice:
        count = min(count, len(self._pieces))
        while True:
            choice = self.starts(count, rows)
            if (cost := self.cost(choice)) <= budget or count <= FEWEST_PIECES:
                return choice
            count = max(FEWEST_PIECES, min(count - 1, int(count * budget / cost) + 1))

    def _cut(self, choice: Choice, rows: int | None) -> Choice:
        head = _MOST_HEAD_ROWS if rows is None else -(-rows // len(choice.pieces))
        return Choice(choice.pieces, head if head < max(self._sizes) else None)


def _sole_classes(response: Expression, pieces: Sequence[Piece], schema: pa.Schema) -> list[Any]:
    """For each piece, the class that the response has at both ends of its range, or None."""

    def at(end: str) -> list[Any]:
        columns = {
            name: pa.array([getattr(p.ranges[name], end) for p in pieces], schema.field(name).type)
            for name in response.columns
        }
        labels = arrow(response.evaluate(pa.record_batch(columns)))
        return labels.to_pylist()

    return [low if low == high else None for low, high in zip(at("low"), at("high"), strict=True)]
