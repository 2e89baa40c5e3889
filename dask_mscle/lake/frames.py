"""Convert columns of a pandas DataFrame to Arrow, without importing pandas."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.errors import DataError
from dask_mscle.lake.conform import blank_batch
from dask_mscle.lake.schema import logical, no_such_column, repeated_column

_CONVERSION_ERRORS = (pa.ArrowException, TypeError, ValueError, OverflowError)
_SNIFFED_VALUES = 100


def frame_schema(frame: Any) -> pa.Schema:
    """Return the columns' logical types; of Python objects, as the first few values suggest."""
    fields = []
    for position, (label, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8:
            kind = pa.from_numpy_dtype(dtype)
        else:
            values = frame.iloc[:_SNIFFED_VALUES, position]
            try:
                kind = pa.array(values, from_pandas=True).type
                if pa.types.is_null(kind):
                    values = frame.iloc[:, position].dropna().iloc[:_SNIFFED_VALUES]
                    kind = pa.array(values, from_pandas=True).type
            except _CONVERSION_ERRORS:
                kind = pa.string()  # The fault is reported if the column is used.
        fields.append((str(label), logical(kind)))
    return pa.schema(fields)


def positions(available: Sequence[str], columns: Sequence[str], place: str) -> list[int]:
    """Find each of `columns`, which must occur exactly once."""
    for name in columns:
        if name not in available:
            raise no_such_column(name, place, available)
        if available.count(name) > 1:
            raise repeated_column(name, place[0].upper() + place[1:])
    return [available.index(name) for name in columns]


def frame_table(frame: Any, columns: Sequence[str], place: str) -> pa.Table:
    """Convert `columns` only. NaN becomes null, as it does when pandas writes Parquet."""
    labels = list(frame.columns)
    arrays = []
    for position in positions([str(label) for label in labels], columns, place):
        try:
            arrays.append(pa.array(frame[labels[position]], from_pandas=True))
        except MemoryError:
            raise
        except _CONVERSION_ERRORS as error:
            raise DataError(
                f"Column {str(labels[position])!r} of {place} has no single Arrow type "
                f"({error.args[0]}). Convert it with astype."
            ) from None
    if not arrays:
        return pa.Table.from_batches([blank_batch(len(frame))])
    return pa.table(arrays, names=list(columns))
