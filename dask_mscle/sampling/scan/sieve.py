"""The fast path of the scan: sum up, in one compiled loop, the rows that are ordinary.

Most are surely not kept, and the scan needs only their sums. Those that may be kept come back: as
*near* with their predictors, or as *rare* if they are in a thin cell. A row with a NaN, an unknown
level, a far value or a response out of range is *left* out of the sums. NumPy alone sets
probabilities, keeps rows and raises errors, so the subsample is the same, up to rounding, with the
sieve as without, which is how the package runs where it could not be compiled.

Where a batch has few distinct rows, each such *pattern* is weighed and summed once.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.formula import values
from dask_mscle.formula.encoding import Category
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.model import usable_rows
from dask_mscle.interchange import as_steps, raw, to_arrow, to_numpy
from dask_mscle.model.clusters import coded_cluster_keys
from dask_mscle.model.sums import Tally
from dask_mscle.model.sums.by_cluster import column_keys
from dask_mscle.model.sums.counts import Response, Rows
from dask_mscle.model.sums.plan import SumPlan
from dask_mscle.sampling.external import External
from dask_mscle.sampling.pilot.rule import Pilot
from dask_mscle.sampling.scan.sieve_layout import Layout, has_raw_norm
from dask_mscle.sampling.scan.sieve_totals import COVERED, Keys, Totals
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.families import Prior

try:
    from dask_mscle.sampling.scan._sieve import sift
except ImportError:
    sift = None

# The two paths round differently, so a row this close to the threshold counts as near.
_MARGIN = 1 + 1e-6
_WIDEST_LOOKUP = 1 << 16
# Looking for rows that repeat has not paid if it leaves this share of a batch to be weighed.
_MOST_WEIGHED = 0.4
_FEWEST_REPEATING_ROWS = 2048
# Nearer to the Poisson boundary, the loop's forms for a negative binomial lose their digits.
_LEAST_LOG_SHAPE = -8.0
_DIRECT = {
    pa.from_numpy_dtype(kind).id: kind
    for kind in map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u4", "u2", "u1"))
}


@dataclass(frozen=True)
class Sifted:
    """Positions in the batch. The summed priority lacks that of all these rows.

    The next batch overwrites the lists and the uniforms.
    """

    unsummed: Array  # the unusable rows and those left
    left: Array
    rare: Array
    near: Array
    uniforms: Array  # (batch,): set for those three alone
    squares: Array  # (near,): squared norms, as the design takes them
    eta: Array  # (outputs, near)


@dataclass(frozen=True)
class _Coded:
    """Each row's code, the lowest code, and from there on each code's slot, or -1.

    The last is -1, and stands for every other code.
    """

    codes: Array
    lowest: Array
    slots: Array


@dataclass(frozen=True)
class _Tabled:
    """A number that takes few values, with each row's position among them."""

    positions: Array
    values: Array


@dataclass(frozen=True)
class _Batch:
    """The loop's inputs for one batch, then the arrays that it fills. It reads them by name."""

    numbers: list[Array | _Tabled]
    categories: list[_Coded]
    stream: Array  # see `stream_words`
    usable: Array  # empty for all
    threshold: float
    top_up: float
    most_patterns: int  # that rows which repeat may have; 0 not to look for any
    clusters: Array  # each row's place in `by_cluster`, or -1
    by_cluster: Array
    left: Array
    near: Array
    rare: Array
    listed: Array  # summed rows whose response is not in the totals' table of counts
    listed_copies: Array  # how many rows each of those stands for
    uniforms: Array  # of the rows in the first three lists
    measured: Array


class Sieve:
    @classmethod
    def of(cls, pilot: Pilot, external: External, sums: SumPlan, quota: float) -> Sieve | None:
        """None where the loop is not compiled, or does not cover this model, design and sums."""
        anchor, family = pilot.anchor, pilot.anchor.family
        supplied = external.probabilities or external.norm or external.rates
        by_residual = pilot.design in ("auto", "lcc") or not pilot.mean_score or has_raw_norm(pilot)
        at_boundary = family.shapes and anchor.log_dispersion < _LEAST_LOG_SHAPE
        covered = family.loop and len(anchor.table) and by_residual and not at_boundary
        if sift is None or supplied or not covered or not COVERED.issuperset(vars(Tally())):
            return None
        return cls(Layout(pilot, sums, quota * _MARGIN))

    def __init__(self, layout: Layout) -> None:
        self._layout, self._anchor, self._keys = layout, layout.anchor, Keys(layout)
        self._categories = layout.categories
        self._lookups = [_whole_number_lookup(category) for _, category in self._categories]
        self._dictionaries: dict[tuple[int, int], tuple[pa.Array, Array]] = {}
        # A NaN in a column that the loop reads directly marks its row; others need a look first.
        self._direct = {number.column for number in layout.numbers if number.column is not None}

    def totals(self) -> Totals:
        return Totals(self._layout, self._keys)

    def __call__(
        self,
        batch: pa.RecordBatch,
        live: Array | None,
        stream: Array,
        rates: tuple[float, float],
        totals: Totals,
    ) -> Sifted:
        """A row may be kept under the first of `rates` times its priority, plus the second."""
        rows, outputs = batch.num_rows, len(self._anchor.table)
        numbers, usable, filtered_out = self._numbers(batch, live)
        categories = [self._codes(index, batch) for index in range(len(self._categories))]
        cluster_names, clusters = self._clusters(batch, usable, totals)
        by_cluster = np.zeros((len(cluster_names), self._anchor.table.size + 2))
        filled = left, near, rare, listed, copies, uniforms, measured = totals.scratch(rows)
        inputs = numbers, categories, stream, usable, rates[0] * _MARGIN, rates[1] * _MARGIN
        work = _Batch(*inputs, _most_patterns(rows, totals), clusters, by_cluster, *filled)
        done = sift(self._layout.plan, work, totals)

        if done.pop("weighed") > _MOST_WEIGHED * rows:
            totals.varied_rows = max(totals.varied_rows, rows)
        tally = totals.tally
        tally.response.merge(Response(lowest=done.pop("lowest_y"), highest=done.pop("highest_y")))
        totals.numbers.update(done)
        read = (rows if live is None else int(np.count_nonzero(live))) - done["left_count"]
        tally.rows.merge(Rows(read, filtered_out, read - done["summed"] - filtered_out))
        self._add_listed(numbers, listed[: done["listed_count"]], copies, totals)
        if len(cluster_names):
            columns = column_keys(self._keys.slots, outputs)
            tally.clusters.add(cluster_names, columns, by_cluster, self._layout.sums)
        found = measured[: done["near_count"]].T.copy()
        return Sifted(
            np.append(np.flatnonzero(~usable), left[: done["left_count"]]),
            left[: done["left_count"]],
            rare[: done["rare_count"]],
            near[: done["near_count"]],
            uniforms,
            found[0],
            found[1:],
        )

    def _numbers(
        self, batch: pa.RecordBatch, live: Array | None
    ) -> tuple[list[Array | _Tabled], Array, int]:
        """The numeric columns, the mask of usable rows, and how many the filter removed."""
        model = self._anchor.encoding.model
        # Fetched once, since with hundreds of columns that is much of the work in Python.
        columns = dict(zip(batch.schema.names, batch.columns, strict=True))
        views = {
            name: raw(columns[name], kind)
            for name in self._direct
            if (kind := _DIRECT.get(columns[name].type.id)) is not None
        }
        doubtful = [n for n in model.required_columns if n not in views or columns[n].null_count]
        usable, filtered_out = usable_rows(batch, doubtful, model.filter, self._direct, live)
        numbers: list[Array | _Tabled] = []
        for expression in self._layout.numbers:
            view = views.get(expression.column or "")
            numbers.extend(self._evaluated(expression, batch) if view is None else [view])
        return numbers, np.empty(0, bool) if usable is None else to_numpy(usable), filtered_out

    def _clusters(
        self, batch: pa.RecordBatch, usable: Array, totals: Totals
    ) -> tuple[Array, Array]:
        sums = self._layout.sums
        if not sums.most_clusters:
            return np.empty(0, np.uint64), np.empty(0, np.int64)
        coded = coded_cluster_keys(self._anchor.encoding.model, batch, sums.large_clusters)
        return totals.tally.clusters.chosen_by_code(*coded, sums, usable if len(usable) else None)

    def _add_listed(self, numbers: list[Any], rows: Array, copies: Array, totals: Totals) -> None:
        plan = self._layout.plan

        def column(number: int) -> Any:
            if not number:
                return None
            found = numbers[number - 1]
            found = found.values[found.positions] if isinstance(found, _Tabled) else found
            found = found[rows].astype(float, copy=False)
            return np.log(found) if plan.logged[number - 1] else found

        if len(rows):
            prior = Prior(column(plan.weight_column), column(plan.trials_column))
            totals.add_responses(column(plan.y_column), prior, copies[: len(rows)])

    def _evaluated(self, expression: Expression, batch: pa.RecordBatch) -> list[Array | _Tabled]:
        name, *others = expression.columns
        if expression.stateful and not others and (steps := as_steps(batch.column(name))):
            by_step = self._row_by_row(expression, pa.record_batch([steps[0]], names=[name]))
            return [_Tabled(steps[1].astype(np.int64, copy=False), part) for part in by_step]
        return list(self._row_by_row(expression, batch))

    def _row_by_row(self, expression: Expression, batch: pa.RecordBatch) -> Array:
        value = expression.evaluate(batch, self._anchor.encoding.states)
        return np.ascontiguousarray(np.atleast_2d(expression.convert(values.floats, value)))

    def _codes(self, index: int, batch: pa.RecordBatch) -> _Coded:
        expression, category = self._categories[index]
        value = values.arrow(expression.evaluate(batch, self._anchor.encoding.states))
        if pa.types.is_boolean(value.type):
            value = (
                value.cast(pa.int8()) if value.null_count else to_arrow(to_numpy(value).view("i1"))
            )
        lookup = self._lookups[index]
        if (
            lookup
            and pa.types.is_integer(value.type)
            and value.type.id in _DIRECT
            and not value.null_count
        ):
            return _Coded(raw(value, _DIRECT[value.type.id]), np.array([lookup[0]]), lookup[1])
        if not pa.types.is_dictionary(value.type):
            value = value.dictionary_encode()
        entries = value.dictionary
        if len(entries) > _WIDEST_LOOKUP or pa.types.is_binary(entries.type):
            # Most of these are unknown, or may not be text. NumPy sorts that out.
            return _Coded(
                np.zeros(len(value), np.int8), np.zeros(1, np.int64), np.full(1, -1, np.int64)
            )
        # The batches of a row group share their dictionary.
        seen, slots = self._dictionaries.get((index, threading.get_ident()), (None, None))
        if slots is None or not entries.equals(seen):
            codes, levels = expression.convert(values.categories, entries)
            slots = np.append(category.positions(levels)[codes].astype(np.int64), -1)
            slots[slots == len(category.levels)] = -1
            self._dictionaries[index, threading.get_ident()] = entries, slots
        indices = value.indices.fill_null(-1) if value.null_count else value.indices
        return _Coded(to_numpy(indices), np.zeros(1, np.int64), slots)


def _most_patterns(rows: int, totals: Totals) -> int:
    """With more, finding them would cost more than it saves. Longer batches repeat more."""
    is_promising = max(_FEWEST_REPEATING_ROWS, 2 * totals.varied_rows) <= rows < 2**31
    return rows // 4 if is_promising else 0


def _whole_number_lookup(category: Category) -> tuple[int, Array] | None:
    levels: Any = category.levels
    if not all(isinstance(level, int) and abs(level) < 1 << 62 for level in levels):
        return None
    low, high = int(min(levels)), int(max(levels))
    if high - low >= _WIDEST_LOOKUP:
        return None
    lookup = np.full(high - low + 2, -1, np.int64)
    lookup[np.array(levels, np.int64) - low] = np.arange(len(levels))
    return low, lookup
