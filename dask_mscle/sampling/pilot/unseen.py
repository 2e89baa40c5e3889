"""Row groups whose statistics show values that the pilot has not seen."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.formula.model import Frame
from dask_mscle.lake import Piece
from dask_mscle.sampling.pilot.choose import Choice, Chooser
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.work import Work

_MOST_PIECES = 12
# A number is unseen if it lies this many widths outside the pilot's range.
_MARGIN = 0.25
# With no more distinct values than this, each one counts, as a month's number does.
_FEW_VALUES = 64
# The footers are read again only if that takes at most this part of what may still be read.
_FOOTER_SHARE = 0.25


class _Seen:
    """The values of one column that the pilot has, or will have."""

    def __init__(self, column: pa.Array) -> None:
        distinct = pc.unique(column).drop_null()
        by_value = pa.types.is_dictionary(column.type) or len(distinct) <= _FEW_VALUES
        self._values = set(distinct.to_pylist()) if by_value else None
        self._ends = [] if by_value else [end.as_py() for end in pc.min_max(distinct).values()]

    def lacks(self, value: Any) -> bool:
        if value is None:
            return False
        if self._values is not None:
            return value not in self._values
        with contextlib.suppress(TypeError, OverflowError):
            low, high = min(self._ends), max(self._ends)
            return not low - (high - low) * _MARGIN <= value <= high + (high - low) * _MARGIN
        return False

    def add(self, ends: Sequence[Any]) -> None:
        if self._values is not None and len(self._values) == 1 and isinstance(ends[1], float):
            # A constant has begun to vary, and one row group shows how.
            self._ends, self._values = [*self._values], None
        if self._values is None:
            self._ends += [end for end in ends if end is not None]
        else:
            self._values.update(ends)


def unseen_pieces(
    job: Job,
    work: Work,
    chooser: Chooser,
    read: Choice,
    rows: Frame,
    columns: Sequence[str],
    budget: float,
) -> Choice | None:
    """Each stands for those whose unseen values it shows.

    `columns` are those that hardly change within a row group, for which few groups say little.
    """
    footers = chooser.footers_cost
    if not columns or len(read.pieces) == len(work.pieces) or footers > _FOOTER_SHARE * budget:
        return None
    files = list(dict.fromkeys(piece.file for piece in work.pieces))
    plan = job.plan(files, work.plan.schema, columns).plan
    bounds = {(piece.file.name, piece.first_row): piece.ranges for piece in plan.pieces}
    seen = {name: _Seen(rows.data.column(name)) for name in columns}

    def ends(piece: Piece, name: str) -> tuple[Any, Any]:
        found = bounds[piece.file.name, piece.first_row][name]
        return found.low, found.high

    def novelty(piece: Piece) -> int:
        return sum(seen[name].lacks(end) for name in columns for end in ends(piece, name))

    others = (
        p for p in work.pieces if (p.file.name, p.first_row) in bounds and p not in read.pieces
    )
    waiting, chosen = [piece for piece in others if novelty(piece)], dict[Piece, float]()
    while waiting and len(chosen) < _MOST_PIECES:
        # Where both ends are unseen, so are the first rows. Ties are spread over the lake.
        most = max(map(novelty, waiting))
        best = [piece for piece in waiting if novelty(piece) == most]
        piece = best[len(best) // 2]
        if footers + chooser.cost(chooser.through(Choice({**chosen, piece: 1.0}))) > budget:
            break
        for name in columns:
            seen[name].add(ends(piece, name))
        rest = [other for other in waiting if other != piece and novelty(other)]
        covered = sum(p.rows or 0 for p in waiting) - sum(p.rows or 0 for p in rest)
        chosen[piece], waiting = covered / (piece.rows or 1), rest
    return chooser.through(Choice(chosen)) if chosen else None
