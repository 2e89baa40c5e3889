"""What each column type means as a number, a truth value, a category or in a comparison."""

from __future__ import annotations

import datetime as dt
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..stats.arrays import Array

# An Arrow array, a NumPy array in which NaN is missing, or a constant.
Value = Any
Level = str | int | float | bool

_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MIRRORED = {"less": "greater", "less_equal": "greater_equal"}
_MIRRORED |= {after: before for before, after in _MIRRORED.items()}


class TypeMismatch(Exception):
    """A value does not suit an operation; the caller adds where it happened."""


def is_text(kind: pa.DataType) -> bool:
    checks = ("string", "large_string", "binary", "large_binary", "fixed_size_binary", "dictionary")
    return any(getattr(pa.types, f"is_{check}")(kind) for check in checks)


def is_moment(kind: pa.DataType) -> bool:
    return pa.types.is_date(kind) or pa.types.is_timestamp(kind)


def numbers(value: Value) -> Any:
    """As NumPy numbers of the narrowest type at hand, with NaN for missing values.

    Dates and timestamps are days since 1970-01-01 UTC; times and durations are seconds.
    """
    if isinstance(value, str) or value is None:
        raise TypeMismatch(f"{value!r} is not a number")
    if not isinstance(value, pa.Array):
        return value
    kind = value.type
    if pa.types.is_dictionary(kind) and not is_text(kind.value_type):
        return numbers(value.dictionary_decode())
    if is_text(kind) or pa.types.is_nested(kind):
        raise TypeMismatch(
            f"it holds {'text' if is_text(kind) else kind}, where numbers are needed"
        )
    if pa.types.is_temporal(kind):
        ticks = numbers(value.view(pa.int32() if kind.bit_width == 32 else pa.int64()))
        if pa.types.is_date(kind):
            return ticks / (1 if kind.bit_width == 32 else 86_400_000)
        return ticks / (_TICKS_PER_SECOND[kind.unit] * (86_400 if is_moment(kind) else 1))
    if pa.types.is_boolean(kind):
        value = value.cast(pa.int8())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        value = value.cast(pa.float64())
    return value.to_numpy(zero_copy_only=False)


def floats(value: Value) -> Array:
    return np.asarray(numbers(value), dtype=np.float64)


def arrow(value: Value) -> Value:
    """As Arrow, with NaN as null; constants pass through."""
    if isinstance(value, np.ndarray | np.generic):
        return pa.array(value, from_pandas=True) if value.ndim else value.item()
    if isinstance(value, pa.Array) and pa.types.is_floating(value.type):
        if pa.types.is_float16(value.type):
            value = value.cast(pa.float32())
        is_nan = pc.is_nan(value)
        return pc.if_else(is_nan, None, value) if is_nan.true_count else value
    return value


def truths(value: Value) -> Value:
    if isinstance(value, bool) or (isinstance(value, pa.Array) and pa.types.is_boolean(value.type)):
        return value
    if isinstance(value, pa.Array) and pa.types.is_null(value.type):
        return value.cast(pa.bool_())
    raise TypeMismatch(
        "a true or false value is needed. Write a comparison, and put it in parentheses "
        "next to & or |"
    )


def categories(value: Value) -> tuple[Array, list[Level]]:
    """Codes into a list of distinct values; some of those may have no row. Expects no nulls."""
    if isinstance(value, np.ndarray):
        value = pa.array(value)
    if pa.types.is_boolean(value.type):
        return numbers(value), [False, True]
    if pa.types.is_integer(value.type) and len(value):
        whole = value.to_numpy()
        low, high = int(whole.min()), int(whole.max())
        if high - low < 128:
            return (whole - whole.dtype.type(low) if low else whole), list(range(low, high + 1))
    if not pa.types.is_dictionary(value.type):
        value = arrow(value).dictionary_encode()
    codes, entries = value.indices.to_numpy(), value.dictionary
    if len(entries) > len(codes):
        used, codes = np.unique(codes, return_inverse=True)
        entries = entries.take(used)
    if is_text(entries.type):
        return codes, _text(entries).to_pylist()
    if pa.types.is_temporal(entries.type):
        return codes, entries.cast(pa.string()).to_pylist()
    return codes, [float(v) if isinstance(v, Decimal) else v for v in entries.to_pylist()]


def compare(operation: str, left: Value, right: Value) -> Value:
    """Apply an Arrow comparison; a missing value on either side gives a missing result."""
    left, right = arrow(left), arrow(right)
    if not isinstance(left, pa.Array):
        if not isinstance(right, pa.Array):
            raise TypeMismatch("it compares two constants. Column names take backticks, not quotes")
        return compare(_MIRRORED.get(operation, operation), right, left)
    if pa.types.is_null(left.type):
        return left.cast(pa.bool_())
    if pa.types.is_dictionary(left.type):
        if not isinstance(right, pa.Array):
            return compare(operation, left.dictionary, right).take(left.indices)
        left = left.dictionary_decode()
    if isinstance(right, pa.Array) and pa.types.is_dictionary(right.type):
        right = right.dictionary_decode()
    return pc.call_function(operation, list(_comparable(left, right)))


def is_in(value: Value, choices: list[Any]) -> Value:
    value = arrow(value)
    if not isinstance(value, pa.Array):
        raise TypeMismatch("'in' needs a column on its left")
    if pa.types.is_dictionary(value.type):
        return is_in(value.dictionary, choices).take(value.indices)
    found = pc.if_else(pc.is_null(value), None, False)
    for choice in choices:
        found = pc.or_(found, compare("equal", value, choice))
    return found


def _text(array: pa.Array) -> pa.Array:
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:
        raise TypeMismatch("it holds bytes that are not UTF-8 text") from None


def _comparable(left: pa.Array, right: Value) -> tuple[Value, Value]:
    kind, constant = left.type, not isinstance(right, pa.Array)
    if is_moment(kind) and isinstance(right, str):
        return _with_moment(left, right)
    right_is_text = isinstance(right, str) if constant else is_text(right.type)
    if is_text(kind) and right_is_text:
        return _text(left), right if constant else _text(right)
    if is_text(kind) or right_is_text:
        raise TypeMismatch(
            "it compares text with something else. Quote the value for a text column, and "
            "only for a text or date column"
        )
    if is_moment(kind) != (not constant and is_moment(right.type)):
        raise TypeMismatch("it compares a date with a number. Write a date as '2024-01-31'")
    if constant and pa.types.is_decimal(kind) and np.isfinite(right):
        return left, Decimal(str(right + 0))
    if constant and pa.types.is_float32(kind):
        # So that x == 0.1 finds the rows that were written as 0.1.
        return left, pa.scalar(float(right), kind)
    if pa.types.is_integer(kind) and type(right) is int:
        limits = np.iinfo(kind.to_pandas_dtype())
        if limits.min <= right <= limits.max:
            return left, pa.scalar(right, kind)
    if not constant and (is_moment(kind) or kind == right.type):
        return left, right
    return arrow(floats(left)), arrow(floats(right))


def _with_moment(column: pa.Array, text: str) -> tuple[Value, Value]:
    """A time without a zone is read in the column's zone; a column without one is in UTC."""
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise TypeMismatch(
            f"{text!r} is not a date. Write '2024-01-31' or '2024-01-31 13:00:00'"
        ) from None
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("ms"))
    if moment.tzinfo is not None:
        moment = moment.astimezone(dt.UTC)
        return column, moment if column.type.tz else moment.replace(tzinfo=None)
    return column, pc.assume_timezone(moment, column.type.tz) if column.type.tz else moment
