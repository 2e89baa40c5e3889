"""Decode row groups of one open Parquet file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.interchange import raw
from dask_mscle.lake.conform import blank_batch
from dask_mscle.lake.parquet.arrow_reader import open_reader
from dask_mscle.lake.parquet.openings import HEAD_BUFFER_BYTES
from dask_mscle.lake.parquet.pages import Pages, has_small_dictionary
from dask_mscle.lake.parquet.planned_file import Contents
from dask_mscle.lake.values import Piece, damaged

# Without a buffer Arrow loads each column chunk whole: gigabytes for a wide row group. Pages
# larger than the buffer bypass it, so a small one costs no extra copy.
SCAN_BUFFER_BYTES = 64 << 10


def decode(
    sources: Sequence[Any],
    contents: Contents,
    text: Sequence[str],
    run: Sequence[Piece],
    batch_rows: int,
    head: int | None,
    pool: Executor | None = None,
    pages: Pages | None = None,
) -> Iterator[pa.RecordBatch]:
    """Yield the stored columns of adjacent pieces, or the first `head` rows of one piece.

    Parameters
    ----------
    sources
        Handles on the file. Several share out the columns, and are read at once on `pool`.
    text
        The file's columns that hold text, which is checked. Flat ones come as dictionaries.
    pages
        Reads some of the columns in Arrow's place.
    """
    expected = head or sum(piece.rows or 0 for piece in run)
    if head:
        # Equal batches, so that the last does not read far beyond the head.
        batch_rows = -(-head // -(-head // batch_rows))
    text = [name for name in text if not pages or name not in pages.types]
    dictionaries = [
        leaf
        for name in text
        for leaf in contents.leaves[name]
        if all(has_small_dictionary(contents, piece, leaf) for piece in run)
    ]
    names = list(contents.leaves)
    columns = [contents.leaves[name] for name in names if not pages or name not in pages.types]

    def start_reader(share: int) -> Iterator[pa.RecordBatch]:
        if not columns:
            starts = range(0, expected, batch_rows)
            return (blank_batch(min(batch_rows, expected - start)) for start in starts)
        reader = open_reader(
            sources[share],
            metadata=contents.metadata,
            read_dictionary=dictionaries,
            buffer_size=HEAD_BUFFER_BYTES if head else SCAN_BUFFER_BYTES,
        )
        return reader.iter_batches(
            min(batch_rows, expected),
            [piece.group for piece in run],
            column_indices=[leaf for column in columns[share :: len(sources)] for leaf in column],
            use_threads=False,
        )

    readers = [start_reader(share) for share in range(len(sources))]
    rows = 0
    for batch in readers[0] if pool is None else _side_by_side(readers, pool):
        if head:
            batch = batch.slice(0, head - rows)
        rows += batch.num_rows
        if rows > expected:
            break
        for name in text:
            _validate(batch.column(name))
        if pages and batch.num_rows:
            arrays = pages.read(batch.num_rows)
            arrays.update(zip(batch.schema.names, batch.columns, strict=True))
            batch = pa.RecordBatch.from_arrays([arrays.pop(name) for name in names], names=names)
        yield batch
        del batch  # Else it would outlive its use, while the next one is decoded.
        if rows == head:
            return
    if rows != expected:
        raise damaged(run[0].file, f"it has {rows:,} rows where its footer gives {expected:,}")


def _validate(text: pa.Array) -> None:
    """Arrow checks neither dictionary indices nor UTF-8 as it decodes."""
    if pa.types.is_dictionary(text.type) and text.type.index_type == pa.int32() and len(text):
        # Far quicker than Arrow's own check, which is needed only if this one fails.
        indices = raw(text, np.dtype(np.uint32))
        if indices.max() < len(text.dictionary):
            text = text.dictionary
    text.validate(full=True)


def _side_by_side(
    readers: Sequence[Iterator[pa.RecordBatch]], pool: Executor
) -> Iterator[pa.RecordBatch]:
    while True:
        parts = list(pool.map(lambda reader: next(reader, None), readers))
        shares = [part for part in parts if part is not None]
        if len(shares) < len(parts):
            return
        yield pa.RecordBatch.from_arrays(
            [column for share in shares for column in share.columns],
            names=[name for share in shares for name in share.schema.names],
        )
