"""Plain values between Arrow and NumPy.

Arrow's own conversions import pandas, even for floats, and that takes longer than scanning a
gigabyte. These give the same results for the commonest types, and call Arrow's for the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

_NUMBERS = {
    pa.from_numpy_dtype(kind).id: kind
    for kind in map(np.dtype, ("f8", "f4", "i8", "i4", "i2", "i1", "u8", "u4", "u2", "u1"))
}
_ROWS_PER_STEP = 8


def raw(column: pa.Array, kind: np.dtype[Any]) -> NDArray[Any]:
    """The stored values without a copy; what lies under a null is arbitrary."""
    return np.frombuffer(column.buffers()[1], kind, len(column), column.offset * kind.itemsize)


def to_numpy(column: pa.Array | pa.ChunkedArray) -> NDArray[Any]:
    """Numbers are not copied if they are in one piece, and then cannot be written to."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if len(column) and not column.null_count:
        if (kind := _NUMBERS.get(column.type.id)) is not None:
            values = raw(column, kind)
            values.flags.writeable = False
            return values
        if pa.types.is_boolean(column.type):
            first, skipped = divmod(column.offset, 8)
            packed = np.frombuffer(column.buffers()[1], np.uint8, offset=first)
            bits = np.unpackbits(packed, count=skipped + len(column), bitorder="little")
            return bits[skipped:].view(bool)
    return column.to_numpy(zero_copy_only=False)


def to_arrow(values: NDArray[Any]) -> pa.Array:
    """Of one dimension. NaN stays a number."""
    if values.ndim != 1 or not (values.dtype == bool or values.dtype in _NUMBERS.values()):
        return pa.array(values)
    stored = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffers = [None, pa.py_buffer(np.ascontiguousarray(stored))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers, 0)


def nearest_floats(decimals: pa.Array) -> pa.Array:
    """Arrow's own cast can miss the nearest float, and 0.35 would then differ from 0.35."""
    kind = decimals.type
    if not (len(decimals) and kind.precision <= 18 and 0 <= kind.scale <= 22):
        return decimals.cast(pa.string()).cast(pa.float64())
    word = np.dtype(f"<i{min(kind.byte_width, 8)}")
    whole = raw(decimals, np.dtype((np.void, kind.byte_width))).view(word)
    whole = whole[:: kind.byte_width // word.itemsize]
    if max(int(whole.max()), -int(whole.min())) > 2**53:
        return decimals.cast(pa.string()).cast(pa.float64())
    # Both are exact as floats, so their quotient is the nearest one.
    valid = decimals.is_valid().buffers()[1] if decimals.null_count else None
    buffers = [valid, pa.py_buffer(whole / float(10**kind.scale))]
    return pa.Array.from_buffers(pa.float64(), len(decimals), buffers, decimals.null_count)


def listed(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    """Python's values as an array of this type."""
    types = set(map(type, values))
    if types == {str} and pa.types.is_string(kind):
        texts = [text.encode() for text in values]
        ends = np.array([0, *accumulate(map(len, texts))], np.int32)
        buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(texts))]
        return pa.Array.from_buffers(kind, len(texts), buffers, 0)
    stored = np.dtype(bool) if pa.types.is_boolean(kind) else _NUMBERS.get(kind.id)
    if stored is not None and types == {type(stored.type().item())}:
        with np.errstate(over="ignore"):
            return to_arrow(np.array(values, stored))
    return pa.array(values, kind)


def as_steps(column: pa.Array) -> tuple[pa.Array, NDArray[Any]] | None:
    """For whole numbers in a short range: all values of the range, and each row's place in it.

    Whatever depends on the value alone can then be worked out once for each.
    """
    if column.null_count or not pa.types.is_integer(column.type) or len(column) < _ROWS_PER_STEP:
        return None
    values = to_numpy(column)
    low, high = values.min(), values.max()
    if (count := int(high) - int(low) + 1) > min(len(values) // _ROWS_PER_STEP, 1 << 15):
        return None
    # Narrow integers may wrap around in both, and come out right.
    steps = np.arange(count).astype(values.dtype) + low
    places = (values - low).view(f"u{values.itemsize}")
    return to_arrow(steps), places.view(np.intp) if values.itemsize == 8 else places.astype(np.intp)
