"""Settle one type for a column that files store in different ways."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import pyarrow as pa
from pyarrow import types

from dask_mscle.errors import DataError, did_you_mean, listing

EARLIER_RUN = "the files of the earlier run"
_UNITS = ("s", "ms", "us", "ns")
_INTEGER_DIGITS = 20


def is_nested(kind: pa.DataType) -> bool:
    """Tell whether a type is a list, struct, map or union."""
    return types.is_nested(logical(kind))


def storage(kind: pa.DataType) -> pa.DataType:
    """Return the type that an extension type is stored as, or any other type as it is."""
    return storage(kind.storage_type) if isinstance(kind, pa.BaseExtensionType) else kind


def logical(kind: pa.DataType) -> pa.DataType:
    """Return the type of the values, whatever their layout in memory."""
    if isinstance(kind, pa.BaseExtensionType):
        # Which extensions Arrow knows depends on what a process has imported.
        return logical(kind.storage_type)
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        return logical(kind.value_type)
    if types.is_large_string(kind) or types.is_string_view(kind):
        return pa.string()
    if types.is_large_binary(kind) or types.is_binary_view(kind):
        return pa.binary()
    return kind


def meaning(kind: pa.DataType) -> str:
    """Name the family of a logical type. Types convert only within a family."""
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return "a number"
    if types.is_timestamp(kind):
        return "a timestamp"
    if types.is_binary(kind) or types.is_fixed_size_binary(kind):
        return "binary"
    for name, test in (
        ("text", types.is_string),
        ("a boolean", types.is_boolean),
        ("a date", types.is_date),
        ("a time of day", types.is_time),
        ("a duration", types.is_duration),
        ("nested", types.is_nested),
    ):
        if test(kind):
            return name
    return str(kind)


def widen(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    """Return a type that holds the values of both, or None.

    Where no type holds them all (int64 with float64, uint64 with int64), the cast is checked
    value by value during the scan.
    """
    if a == b or types.is_null(b):
        return a
    if types.is_null(a):
        return b
    if meaning(a) != meaning(b):
        return None
    if meaning(a) == "a number":
        return _widen_numbers(a, b)
    if types.is_timestamp(a):
        if (a.tz is None) != (b.tz is None):
            return None
        return pa.timestamp(max(a.unit, b.unit, key=_UNITS.index), a.tz if a.tz == b.tz else "UTC")
    try:
        pair = [pa.schema([("column", a)]), pa.schema([("column", b)])]
        return pa.unify_schemas(pair, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def _widen_numbers(a: pa.DataType, b: pa.DataType) -> pa.DataType | None:
    if types.is_floating(a) and types.is_floating(b):
        return a if a.bit_width > b.bit_width else b
    if types.is_floating(a) or types.is_floating(b):
        return pa.float64()
    if types.is_integer(a) and types.is_integer(b):
        if types.is_signed_integer(a) == types.is_signed_integer(b):
            return a if a.bit_width > b.bit_width else b
        bits = max(k.bit_width * (1 if types.is_signed_integer(k) else 2) for k in (a, b))
        return pa.type_for_alias(f"int{min(bits, 64)}")
    scale = max(k.scale if types.is_decimal(k) else 0 for k in (a, b))
    whole = max(k.precision - k.scale if types.is_decimal(k) else _INTEGER_DIGITS for k in (a, b))
    if whole + scale > 76:
        return None
    return (pa.decimal128 if whole + scale <= 38 else pa.decimal256)(whole + scale, scale)


def unify(column: str, sightings: Iterable[tuple[pa.DataType, str]]) -> pa.DataType:
    """Widen all the types that a column has, each paired with a place that has it."""
    unified = pa.null()
    seen: list[tuple[pa.DataType, str]] = []
    for kind, place in sightings:
        wider = widen(unified, kind)
        if wider is None:
            other, other_place = next((s for s in seen if widen(s[0], kind) is None), seen[-1])
            raise DataError(
                f"Column {column!r} is {meaning(other)} ({other}) in {other_place} but "
                f"{meaning(kind)} ({kind}) in {place}. Rewrite one of them with the other's "
                "type, or leave the column out."
            )
        unified = wider
        seen.append((kind, place))
    return unified


def dotted_names(fields: Sequence[pa.Field]) -> list[str]:
    """The names of the columns, and then those of their struct fields."""
    structs = (field for field in fields if types.is_struct(field.type))
    inner = [f"{field.name}.{name}" for field in structs for name in dotted_names(list(field.type))]
    return [*(field.name for field in fields), *inner]


def no_such_column(column: str, location: str, available: Sequence[str]) -> DataError:
    hint = did_you_mean(column, available)
    if not hint and available:
        hint = f" Its columns are {listing(available, 12)}."
    return DataError(f"There is no column {column!r} in {location}.{hint}")


def absent_column(column: str, place: str, hint: str) -> DataError:
    return DataError(
        f"Column {column!r} is absent from {place}, though other files have it.{hint} Add it to "
        "that file, leave out the file or the column, or read it there as null with "
        "missing_columns='null' (--missing-columns null)."
    )


def repeated_column(column: str, place: str) -> DataError:
    return DataError(f"{place} has more than one column named {column!r}. Rename all but one.")
