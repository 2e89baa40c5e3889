"""What each column type means as a number, a truth value, a category or in a comparison."""

from __future__ import annotations

import datetime as dt
import math
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dask_mscle.interchange import nearest_floats, to_arrow, to_numpy
from dask_mscle.stats.arrays import Array

# An Arrow array, a NumPy array in which NaN is missing, or a constant.
Value = Any
Level = str | int | float | bool

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_DAY = 86_400
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_TEXTS = {kind.id for kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())}
_TEXTS |= {pa.binary(1).id, pa.dictionary(pa.int32(), pa.string()).id}
_MIRRORED = {"less": "greater", "less_equal": "greater_equal"}
_MIRRORED |= {after: before for before, after in _MIRRORED.items()}


class TypeMismatch(Exception):
    """A value does not suit an operation; the caller adds where it happened."""


def is_text(kind: pa.DataType) -> bool:
    return kind.id in _TEXTS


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
        per_unit = _ticks_per_second(kind) * (_DAY if is_moment(kind) else 1)
        return numbers(_ticks(value)) / float(per_unit)
    if pa.types.is_boolean(kind):
        value = value.cast(pa.int8())
    elif pa.types.is_decimal(kind):
        value = nearest_floats(value)
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        value = value.cast(pa.float64())
    return to_numpy(value)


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
    if isinstance(value, pa.Array) and pa.types.is_boolean(value.type):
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
        value = to_arrow(value)
    kind = value.type
    if pa.types.is_nested(kind):
        raise TypeMismatch(f"it holds {kind}, where single values are needed")
    if pa.types.is_boolean(kind):
        return numbers(value), [False, True]
    if pa.types.is_integer(kind) and len(value):
        whole = to_numpy(value)
        low, high = int(whole.min()), int(whole.max())
        if high - low < 128:
            return (whole - whole.dtype.type(low) if low else whole), list(range(low, high + 1))
    if pa.types.is_floating(kind) or pa.types.is_duration(kind):
        # Adding zero turns -0.0, which Arrow would count as another value, into 0.0.
        value = to_arrow(numbers(arrow(value)) + 0)
    if not pa.types.is_dictionary(kind):
        value = _widened(value).dictionary_encode()
    codes, entries = to_numpy(value.indices), value.dictionary
    if len(entries) > len(codes):
        used, codes = np.unique(codes, return_inverse=True)
        entries = entries.take(to_arrow(used))
    return codes, _levels(entries)


def _levels(entries: pa.Array) -> list[Level]:
    """Values as JSON holds them, spelled alike whatever the column's width or unit."""
    kind = entries.type
    if is_text(kind):
        return _text(entries).to_pylist()
    if pa.types.is_temporal(kind):
        texts = entries.cast(pa.string()).to_pylist()
        return [re.sub(r"(\.\d*[1-9])0*|\.0+", r"\1", text) for text in texts]
    if pa.types.is_decimal(kind):
        return [(float if kind.scale > 0 else int)(entry) for entry in entries.to_pylist()]
    if pa.types.is_float32(kind):
        return [float(text) for text in entries.cast(pa.string()).to_pylist()]
    return entries.to_pylist()


def compare(operation: str, left: Value, right: Value) -> Value:
    """Apply an Arrow comparison; a missing value on either side gives a missing result."""
    if not _is_column(left):
        if not _is_column(right):
            raise TypeMismatch("it compares two constants. Column names take backticks, not quotes")
        return compare(_MIRRORED.get(operation, operation), right, left)
    if not _is_column(right):
        left = pa.array(left) if isinstance(left, np.ndarray) else left
        return _with_constant(operation, left, arrow(right))
    left, right = (decoded(arrow(side)) for side in (left, right))
    if pa.types.is_null(left.type) or pa.types.is_null(right.type):
        return pa.nulls(len(left), pa.bool_())
    _check_alike(left.type, is_text(right.type), is_moment(right.type))
    if is_text(left.type):
        left, right = _text(left), _text(right)
    elif not (is_moment(left.type) or left.type == right.type):
        exact = _is_exact(left.type) and _is_exact(right.type)
        left, right = (_decimal(side) if exact else arrow(floats(side)) for side in (left, right))
    return pc.call_function(operation, [_widened(left), _widened(right)])


def is_in(value: Value, choices: list[Any]) -> Value:
    if not _is_column(value):
        raise TypeMismatch("'in' needs a column on its left")
    if isinstance(value, pa.DictionaryArray):
        return is_in(value.dictionary, choices).take(value.indices)
    found = _everywhere(arrow(value), False)
    for choice in choices:
        found = pc.or_(found, compare("equal", value, choice))
    return found


def choose(condition: Value, chosen: Value, otherwise: Value) -> Value:
    """Row by row, one of two numbers or one of two texts."""
    branches = [decoded(branch) for branch in (chosen, otherwise)]
    texts = [isinstance(b, str) or (isinstance(b, pa.Array) and is_text(b.type)) for b in branches]
    if texts[0] != texts[1]:
        raise TypeMismatch("where() chooses between two numbers or two texts, not one of each")
    if not texts[0] and not all(type(branch) is int for branch in branches):
        branches = [arrow(floats(branch)) for branch in branches]
    return pc.if_else(truths(condition), *branches)


def moment(text: str, kind: pa.DataType) -> pa.Scalar:
    """ISO text as a value of a date or timestamp type."""
    ticks = _seconds(text, getattr(kind, "tz", None)) * _ticks_per_second(kind)
    if ticks.denominator != 1:
        raise TypeMismatch(f"{text!r} is finer than the column's type, {kind}")
    return pa.scalar(int(ticks), kind)


def divide_whole(function: np.ufunc, left: Value, right: Value) -> Value:
    """`//` or `%`. Between integers it is exact, so that `id % 10` suits 64-bit hashes."""
    kinds = [_integer_type(side) for side in (left, right)]
    if (
        None in kinds
        or set(kinds) == {"signed", "uint64"}
        or not any(map(_is_column, (left, right)))
    ):
        dividend = floats(left)
        if (np.isfinite(dividend) & (np.abs(dividend) > 2**53)).any():
            raise TypeMismatch(
                "beyond 2^53, // and % are exact only when applied directly to an integer column"
            )
        return function(dividend, floats(right))
    width = np.uint64 if "uint64" in kinds else np.int64
    missing = np.zeros((), bool)
    sides = []
    for side in (left, right):
        if isinstance(side, pa.Array) and side.null_count:
            missing, side = missing | numbers(side.is_null()).view(bool), side.fill_null(1)
        sides.append(np.asarray(numbers(side), width))
    result = function(*sides)
    missing = missing | (sides[1] == 0)
    return pa.array(result, mask=np.broadcast_to(missing, result.shape) if missing.any() else None)


def _integer_type(value: Value) -> str | None:
    """Whether it needs int64, needs uint64 or fits in either; None if it is not an integer."""
    if type(value) is int and -(2**63) <= value < 2**64:
        return "signed" if value < 0 else "uint64" if value >= 2**63 else "either"
    if isinstance(value, pa.Array) and pa.types.is_integer(value.type):
        if pa.types.is_signed_integer(value.type):
            return "signed"
        return "uint64" if value.type.bit_width == 64 else "either"
    return None


def _is_column(value: Value) -> bool:
    return isinstance(value, pa.Array) or np.ndim(value) > 0


def _is_exact(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_decimal(kind)


def decoded(value: Value) -> Value:
    return value.dictionary_decode() if isinstance(value, pa.DictionaryArray) else value


def _widened(column: pa.Array) -> pa.Array:
    """Arrow has few kernels for its 32- and 64-bit decimals."""
    kind = column.type
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    return column


def _decimal(column: pa.Array) -> pa.Array:
    return column.cast(pa.decimal256(76, 38))


def _text(array: pa.Array) -> pa.Array:
    try:
        return array.cast(pa.string())
    except pa.ArrowInvalid:
        raise TypeMismatch("it holds bytes that are not UTF-8 text") from None


def _ticks(column: pa.Array) -> pa.Array:
    return column.view(pa.int32() if column.type.bit_width == 32 else pa.int64())


def _ticks_per_second(kind: pa.DataType) -> Fraction:
    if pa.types.is_date(kind):
        return Fraction(1, _DAY) if kind.bit_width == 32 else Fraction(1000)
    return Fraction(_TICKS_PER_SECOND[kind.unit])


def _everywhere(column: pa.Array, outcome: bool) -> pa.Array:
    return pc.if_else(pc.is_null(column), None, outcome)


def _check_alike(kind: pa.DataType, other_is_text: bool, other_is_moment: bool) -> None:
    if is_text(kind) != other_is_text:
        raise TypeMismatch(
            "it compares text with something else. Quote the value for a text column, and "
            "only for a text or date column"
        )
    if is_moment(kind) != other_is_moment:
        raise TypeMismatch("it compares a date with a number. Write a date as '2024-01-31'")


def _with_constant(operation: str, column: pa.Array, constant: Level) -> pa.Array:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _with_constant(operation, column.dictionary, constant).take(column.indices)
    if pa.types.is_null(kind) or constant != constant:
        return pa.nulls(len(column), pa.bool_())
    if is_moment(kind) and isinstance(constant, str):
        seconds = _seconds(constant, getattr(kind, "tz", None))
        return _on_grid(operation, _ticks(column), seconds * _ticks_per_second(kind))
    _check_alike(kind, isinstance(constant, str), False)
    if isinstance(constant, str):
        return pc.call_function(operation, [_text(column), constant])
    if _is_exact(kind) and math.isfinite(constant):
        return _on_grid(operation, _widened(column), Fraction(str(constant + 0)))
    number = float(constant)
    if not pa.types.is_floating(kind):
        column = pa.array(floats(column))
    elif (narrow := np.finfo(kind.to_pandas_dtype())).tiny <= np.float64(abs(number)) <= narrow.max:
        # So that x == 0.1 finds the rows of a float32 column that were written as 0.1.
        number = float(narrow.dtype.type(number))
    return pc.call_function(operation, [arrow(column), number])


def _on_grid(operation: str, column: pa.Array, constant: Fraction) -> pa.Array:
    """Compare integers or decimals exactly. A common type would round or overflow."""
    kind = column.type
    if pa.types.is_decimal(kind):
        constant *= Fraction(10) ** kind.scale
        low, high = 1 - 10**kind.precision, 10**kind.precision - 1
    else:
        limits = np.iinfo(kind.to_pandas_dtype())
        low, high = int(limits.min), int(limits.max)
    step = math.floor(constant)
    if step != constant or not low <= step <= high:
        if operation in ("equal", "not_equal"):
            return _everywhere(column, operation == "not_equal")
        if not low <= step <= high:
            return _everywhere(column, operation.startswith("less") == (step > high))
        operation = "less_equal" if operation.startswith("less") else "greater"
    value = Decimal(f"{step}e{-kind.scale}") if pa.types.is_decimal(kind) else step
    return pc.call_function(operation, [column, pa.scalar(value, kind)])


def _seconds(text: str, zone: str | None) -> Fraction:
    """A time without a zone is read in the column's zone; a column without one is in UTC."""
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise TypeMismatch(
            f"{text!r} is not a date. Write '2024-01-31' or '2024-01-31 13:00:00'"
        ) from None
    if moment.tzinfo is None and zone and zone[0] in "+-":
        # pyarrow 21 looks a fixed offset up as a zone's name.
        moment = moment.replace(tzinfo=dt.datetime.strptime(zone, "%z").tzinfo)
    if moment.tzinfo is None and zone:
        try:
            microseconds = pc.assume_timezone(moment, zone).value
        except pa.ArrowInvalid:
            raise TypeMismatch(
                f"{text!r} is not one moment in the zone {zone}. Add its offset, such as +01:00"
            ) from None
    else:
        moment = moment.replace(tzinfo=moment.tzinfo or dt.UTC)
        microseconds = (moment - _EPOCH) // dt.timedelta(microseconds=1)
    # Python drops the digits after the sixth.
    rest = re.search(r"[.,]\d{6}(\d+)", text)
    return (microseconds + Fraction(f"0.{rest[1] if rest else 0}")) / 10**6
