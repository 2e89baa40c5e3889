"""Predictions for a whole lake, written as a folder of Parquet files."""

from __future__ import annotations

import contextlib
import os
import re
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dask_mscle.errors import RunError, UsageError, listing
from dask_mscle.execution.executors import open_executor
from dask_mscle.execution.sizing import batch_rows, task_rows
from dask_mscle.formula.expression import Expression
from dask_mscle.formula.model import select_rows
from dask_mscle.lake import Lake, Split, open_lake, plain
from dask_mscle.lake.order import orders_in
from dask_mscle.model.fitted import Fitted
from dask_mscle.options import AccessOptions, PredictOptions, TableOptions
from dask_mscle.progress import progress
from dask_mscle.results.prediction import column_names, predict_batch
from dask_mscle.sampling.scan.result import FILE, ROW
from dask_mscle.sampling.work import plan_work
from dask_mscle.stats.hashing import stable_hash
from dask_mscle.storage.outputs import Location, parquet_bytes

_SUCCESS, _DRAFT = "_SUCCESS", "_draft-"
_PART = re.compile(r"predictions-\d+\.parquet")


@dataclass(frozen=True)
class _Writer:
    fitted: Fitted
    options: PredictOptions
    keep: Sequence[str]
    filter: Expression | None
    batch_rows: int
    drafts: Location

    def __call__(self, split: Split, partition: Any) -> tuple[str, int]:
        batches = []
        for batch in split.batches(self.batch_rows, partition=partition):
            data, places = batch.live_rows()
            frame = select_rows(data, batch.file.path, (), self.filter)
            values = predict_batch(self.fitted, frame.data, frame.origin, self.options)
            rows = places if frame.rows is None else places[frame.rows]
            kept = plain(frame.data.select(self.keep)).columns
            predictions = (pa.array(column, from_pandas=True) for column in values)
            arrays = [
                *kept,
                *predictions,
                pa.repeat(batch.file.name, len(rows)),
                rows + batch.first_row,
            ]
            batches.append(
                pa.record_batch(arrays, names=[*self.keep, *_names(self.fitted, self.options)])
            )
        first = split.pieces[0]
        name = f"{stable_hash(first.file.name, first.first_row):x}"
        (self.drafts / name).write(parquet_bytes(pa.Table.from_batches(batches)))
        return name, sum(map(len, batches))


def _names(fitted: Fitted, options: PredictOptions) -> list[str]:
    names = column_names(fitted, options)
    return [*(name if name == "prediction" else f"prediction_{name}" for name in names), FILE, ROW]


def predict_lake(
    fitted: Fitted,
    source: Any,
    out: str,
    options: PredictOptions,
    access: AccessOptions,
    table: TableOptions,
    *,
    keep: Sequence[str],
    filter: str | None,
    overwrite: bool,
) -> int:
    """Return the number of rows written. Earlier predictions stay until all new ones are ready."""
    lake = open_lake(
        source,
        storage_options=access.storage_options,
        version=table.version,
        catalog=table.catalog,
        key_types=fitted.key_types,
    )
    folder = Location(out, access.storage_options)
    earlier = _earlier_predictions(folder, lake, overwrite)
    if clashes := set(keep) & set(_names(fitted, options)):
        raise UsageError(f"keep names {listing(sorted(clashes))}, which the output has already.")
    (folder / _SUCCESS).check_writable()

    condition = None if filter is None else Expression.parse(filter, "filter")
    condition = condition and condition.with_orders(fitted.encoding.model.orders)
    columns = (*fitted.encoding.model.predictor_columns, *keep)
    work = plan_work(lake, columns, condition, absent_is_null=table.missing_columns == "null")
    # Where the filter rules out all rows, one piece still gives the output its columns.
    plan, pieces = work.plan, work.pieces or work.pruned[:1]
    condition = condition and condition.with_orders(orders_in(plan.schema))
    drafts = folder / f"{_DRAFT}{uuid.uuid4().hex}"
    keep = list(dict.fromkeys(keep))
    writer = _Writer(fitted, options, keep, condition, batch_rows(access, len(plan.schema)), drafts)
    try:
        with open_executor(access) as executor:
            splits = plan.splits(pieces, task_rows(access, pieces, executor.threads))
            with progress("predict", len(splits), access.progress) as advance:
                written = executor.map(writer, splits, advance)
        _publish(drafts, [name for name, _ in written], folder, earlier)
    finally:
        _clear(drafts)
    for name in folder.names():
        if name.startswith(_DRAFT):  # Left by a run that was killed.
            _clear(folder / name)
    return sum(rows for _, rows in written)


def _earlier_predictions(folder: Location, lake: Lake, overwrite: bool) -> list[str]:
    """The files to replace. A folder with any others, or within the lake, is refused."""
    if lake.would_read((folder / "predictions-0.parquet").url):
        raise UsageError(f"The output {folder} would be read as input next time. Choose another.")
    present = [name for name in folder.names() if name[0] not in "._"]
    if others := [name for name in present if not _PART.fullmatch(name)]:
        raise UsageError(
            f"The output {folder} holds other files ({listing(others)}). Choose another."
        )
    if present and not overwrite:
        raise UsageError(
            f"The output {folder} holds predictions. Pass --overwrite to replace them."
        )
    return present


def _publish(drafts: Location, names: list[str], folder: Location, earlier: list[str]) -> None:
    if not set(names) <= set(drafts.names()):
        raise RunError(
            f"The workers' predictions are not in {folder}. Write to an object store, or to "
            "a disk that the workers share with this machine."
        )
    for name in (_SUCCESS, *earlier):
        (folder / name).remove()
    for index, name in enumerate(names):
        (drafts / name).move_to(folder / f"predictions-{index:06d}.parquet")
    (folder / _SUCCESS).write(b"")


def _clear(drafts: Location) -> None:
    with contextlib.suppress(RunError, OSError):
        for name in drafts.names():
            (drafts / name).remove()
        if drafts.is_local:
            os.rmdir(drafts.path)
