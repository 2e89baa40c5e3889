"""Copying the tasks' rows into one piece."""

from __future__ import annotations

import ctypes
import sys

import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.interchange import to_arrow
from dask_mscle.stats.arrays import Array
from dask_mscle.stats.threads import all_cores, by_column

Columns = dict[str, pa.ChunkedArray]

# For rows that are held a long time. Arrow's own allocator would go on holding their memory.
LASTING = pa.system_memory_pool()


def release_memory() -> None:
    """Hand back what each allocator has kept of freed rows, for the other to use."""
    pa.default_memory_pool().release_unused()
    # pyarrow's method goes to the default pool, whichever it is called on. Only glibc has this.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def columns_of(table: pa.Table) -> Columns:
    return dict(zip(table.column_names, table.columns, strict=True))


def contiguous(columns: Columns, rows: Array | None = None) -> Columns:
    """All rows or the given ones, in as few chunks as Arrow's types allow.

    It empties `columns` as it goes, so that rows which nothing else holds are never there twice.
    """
    wanted, names = None if rows is None else to_arrow(rows), list(columns)
    length = max(map(len, columns.values()), default=0)

    def gather(name: str) -> pa.ChunkedArray:
        column = pa.table([columns.pop(name)], names=[name]).combine_chunks(LASTING).column(0)
        return column if wanted is None else pc.take(column, wanted, memory_pool=LASTING)

    with all_cores():
        return dict(zip(names, by_column(gather, names, length), strict=True))
