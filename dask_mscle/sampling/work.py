"""Plan a lake under a filter: the row groups that can matter, and the columns they must have."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse

import numpy as np
import pyarrow as pa

from dask_mscle.errors import DataError
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.pruning import Bounds, may_match
from dask_mscle.lake import Lake, Piece, Plan
from dask_mscle.lake.order import orders_in
from dask_mscle.lake.schema import EARLIER_RUN, absent_column
from dask_mscle.lake.values import UNKNOWN_RANGE
from dask_mscle.storage.files import DataFile

# Marks the schema of a plan in which absent columns are null.
_FILLED = b"dask_mscle.missing_columns"


@dataclass(frozen=True)
class Work:
    """A plan whose pieces are divided by the filter."""

    plan: Plan
    pieces: tuple[Piece, ...]
    pruned: tuple[Piece, ...]

    def less(self, is_out: Callable[[Piece], bool]) -> Work:
        pieces, pruned = (tuple(filterfalse(is_out, some)) for some in (self.pieces, self.pruned))
        return Work(self.plan, pieces, pruned)

    def without(self, names: set[str]) -> Work:
        return self.less(lambda piece: piece.file.name in names)


def plan_work(
    lake: Lake,
    columns: Sequence[str],
    condition: Expression | None,
    *,
    absent_is_null: bool,
    statistics: Sequence[str] = (),
    files: Sequence[DataFile] | None = None,
    known: pa.Schema | None = None,
) -> Work:
    """Plan `columns` and those of the filter `condition`. The last three are as in `Lake.plan`.

    A file that lacks a column is an error, unless the filter rules it out or `absent_is_null`.
    """
    tested = () if condition is None else condition.columns
    columns = list(dict.fromkeys((*columns, *tested)))
    statistics = list(dict.fromkeys((*tested, *statistics)))
    plan = lake.plan(columns, statistics=statistics, files=files, known=known, optional=columns)
    if known is not None and (_FILLED in (known.metadata or {})) != absent_is_null:
        raise DataError(f"missing_columns is not what it was for {EARLIER_RUN}.")
    if absent_is_null:
        notes = {**(plan.schema.metadata or {}), _FILLED: b"null"}
        plan = replace(plan, schema=plan.schema.with_metadata(notes), absent={})
    work = _divided(plan, condition)
    for piece in work.pieces if plan.absent else ():
        for name, hint in plan.absent.get(piece.file.name, {}).items():
            raise absent_column(name, piece.file.path, hint)
    return work


def _divided(plan: Plan, condition: Expression | None) -> Work:
    if condition is None or not plan.pieces or plan.pieces[0].rows is None:
        return Work(plan, plan.pieces, ())
    # Statistics are in text order, so `<` and `>` then rule out only pieces of a single level.
    condition = condition.with_orders(orders_in(plan.schema))
    wanted = may_match(condition, {name: _bounds(plan, name) for name in condition.columns})
    return Work(
        plan,
        tuple(plan.pieces[index] for index in np.flatnonzero(wanted)),
        tuple(plan.pieces[index] for index in np.flatnonzero(~wanted)),
    )


def _bounds(plan: Plan, column: str) -> Bounds:
    field = plan.schema.field(column)
    # The absence of a column must not be what rules its file out.
    ranges = [
        UNKNOWN_RANGE if column in plan.absent.get(piece.file.name, ()) else piece.ranges[column]
        for piece in plan.pieces
    ]
    low = high = pa.nulls(len(ranges), field.type)
    with contextlib.suppress(pa.ArrowException, OverflowError):
        low, high = (
            pa.array([found.low for found in ranges], field.type),
            pa.array([found.high for found in ranges], field.type),
        )
    return Bounds(
        low,
        high,
        np.array([found.nulls != 0 for found in ranges]),
        np.array([r.nulls != piece.rows for r, piece in zip(ranges, plan.pieces, strict=True)]),
    )
