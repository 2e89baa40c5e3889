"""Weighting the pilot's rows to the whole lake's responses, by reading two or three thin columns.

In a lake in date order the pilot meets each month on a day or two, and takes those days' luck for
the month's effect. The response and the month alone are a small part of the bytes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dask_mscle.execution.executors import Executor
from dask_mscle.formula import values
from dask_mscle.formula.model import Frame, Model, select_rows
from dask_mscle.lake import DamagedFileError, Split
from dask_mscle.model.cells import RESPONSE, crossed, level_keys
from dask_mscle.progress import log
from dask_mscle.sampling.pilot.order import some_part_differs
from dask_mscle.sampling.planning import Job
from dask_mscle.sampling.work import Work, plan_work
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.keyed import Keyed

_MOST_CELLS, _MOST_BATCH_CELLS = 400, 1 << 20
# A numeric response is counted between these quantiles of the pilot's.
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.99)
# Further apart, too many rows lack some other column for the counts to be of the usable rows.
_TOLERANCE = 0.1
_STRETCH_ROWS = 1000
_BATCH_ROWS, _TASK_ROWS = 262_144, 4_000_000


@dataclass(frozen=True)
class Margins:
    """Counts rows by the values of some columns, and by class or between the response's `edges`."""

    model: Model
    columns: tuple[str, ...]
    edges: Array | None

    @classmethod
    def needed(
        cls, job: Job, frame: Frame, weights: Array, steady: Sequence[str]
    ) -> Margins | None:
        """Where the response differs between stretches of rows that are alike in `steady`."""
        if not (columns := _with_few_values(frame, steady)):
            return None
        edges = None
        if not job.family.has_classes:
            y = frame.numbers(job.model.response)
            edges = np.unique(np.quantile(y, _QUANTILES, weights=weights, method="inverted_cdf"))
        margins = cls(job.model, columns, edges)
        (cells, keys), (outcomes, names) = margins.cells(frame), margins._outcomes(frame)
        strata = np.unique(cells % (len(keys) // len(names)), return_inverse=True)[1]
        means = np.bincount(strata, weights * outcomes) / np.bincount(strata, weights)
        terms = weights * (outcomes - means[strata])
        stretches = np.arange(len(terms)) // _STRETCH_ROWS
        return margins if some_part_differs(terms, weights, stretches) else None

    def _outcomes(self, frame: Frame) -> tuple[Array, Sequence[Any]]:
        if self.edges is None:
            return frame.categories(self.model.response)
        y = frame.numbers(self.model.response)
        return np.searchsorted(self.edges, y), range(len(self.edges) + 1)

    def cells(self, frame: Frame) -> tuple[Array, Array]:
        """Each row's cell, and the cells' keys. The outcome varies slowest."""
        cells, outcomes = self._outcomes(frame)
        keys, cells = level_keys(RESPONSE, outcomes), cells.astype(np.intp)
        for name in self.columns:
            codes, levels = values.categories(frame.data.column(name))
            if len(keys) * len(levels) > _MOST_BATCH_CELLS:
                raise OverflowError
            keys, cells = crossed([keys, level_keys(name, levels)]), cells * len(levels) + codes
        return cells, keys

    def __call__(self, split: Split, partition: Any) -> Keyed:
        total, model = Keyed(), self.model
        for batch in split.batches(_BATCH_ROWS, partition=partition):
            data = batch.live_rows()[0]
            data = data.drop_null() if any(data[n].null_count for n in self.columns) else data
            if len(frame := select_rows(data, batch.file.path, [model.response], model.filter)):
                cells, keys = self.cells(frame)
                total += Keyed.of(keys, np.bincount(cells, None, len(keys))[:, None])
        return total

    def count(
        self, job: Job, work: Work, executor: Executor, most_bytes: float
    ) -> tuple[Keyed, int] | None:
        """The lake's rows in each cell, and the bytes read; None if over `most_bytes`."""
        thin = plan_work(
            job.lake,
            (*self.model.response.columns, *self.columns),
            self.model.filter,
            absent_is_null=job.options.missing_columns == "null",
            files=list(dict.fromkeys(piece.file for piece in work.pieces)),
            known=work.plan.schema,
        )
        if (size := sum(piece.bytes for piece in thin.pieces)) > most_bytes:
            return None
        log.info("pilot: counting the responses by %s", ", ".join(self.columns))
        try:
            return sum(executor.map(self, thin.plan.splits(thin.pieces, _TASK_ROWS)), Keyed()), size
        except (DamagedFileError, OverflowError):
            return None  # Damage is for the scan to report.

    def weighted(self, frame: Frame, weights: Array, lake: Keyed) -> Array:
        cells, keys = self.cells(frame)
        wanted, own = lake.at(keys, 1)[:, 0], np.bincount(cells, weights, len(keys))
        if abs(lake.values.sum() / weights.sum() - 1) > _TOLERANCE or not wanted[cells].all():
            return weights
        result = weights * wanted[cells] / own[cells]
        return result * (weights.sum() / result.sum())


def _with_few_values(frame: Frame, names: Sequence[str]) -> tuple[str, ...]:
    chosen, cells = [], 1
    for name in names:
        column = frame.data.column(name)
        if not column.null_count and 1 < (count := len(pc.unique(column))) <= _MOST_CELLS // cells:
            chosen.append(name)
            cells *= count
    return tuple(chosen)
