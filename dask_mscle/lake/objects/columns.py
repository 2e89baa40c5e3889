"""Find the wanted columns of a Python object, and give them types that a model can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.errors import DataError
from dask_mscle.lake.conform import blank_batch
from dask_mscle.lake.order import Order, merge_orders, order_of, ordered_field
from dask_mscle.lake.parquet.labels import Labels
from dask_mscle.lake.schema import dotted_names, logical, no_such_column, repeated_column

_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
_MICROSECONDS_PER_DAY = 86_400 * 10**6


@dataclass(frozen=True)
class Leaf:
    """A column, or a field within a struct column.

    Attributes
    ----------
    field
        Under the name that was asked for, such as ``user.age``.
    positions, path
        The way down from the source's columns, by number and by name.
    """

    field: pa.Field
    positions: tuple[int, ...]
    path: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.field.name


def find_leaves(fields: Sequence[pa.Field], name: str) -> list[Leaf]:
    """All that `name` may mean. A column with a dot in its name comes before a struct's field."""
    if exact := [Leaf(f, (k,), (name,)) for k, f in enumerate(fields) if f.name == name]:
        return exact
    return [
        Leaf(leaf.field.with_name(name), (k, *leaf.positions), (field.name, *leaf.path))
        for k, field in enumerate(fields)
        if name.startswith(f"{field.name}.") and pa.types.is_struct(field.type)
        for leaf in find_leaves(list(field.type), name[len(field.name) + 1 :])
    ]


def locate(fields: Sequence[pa.Field], name: str, place: str) -> Leaf:
    """Find `name`, which must occur exactly once."""
    found = find_leaves(fields, name)
    if not found:
        raise no_such_column(name, place, dotted_names(fields))
    if len(found) > 1:
        raise repeated_column(name, place[0].upper() + place[1:])
    return found[0]


def descend(column: Any, leaf: Leaf) -> Any:
    """The leaf's values in the top-level column that holds it; null where a parent is null."""
    for name in leaf.path[1:]:
        position = column.type.get_field_index(name)
        if position < 0:
            return pa.nulls(len(column))
        column = column.flatten()[position]
    return column


def table_of(columns: Sequence[Any], leaves: Sequence[Leaf], rows: int, place: str) -> pa.Table:
    """The leaves' values, in usable types, as a table of `rows` rows."""
    if not leaves:
        return pa.Table.from_batches([blank_batch(rows)])
    arrays = []
    for column, leaf in zip(columns, leaves, strict=True):
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        where = f"Column {leaf.name!r} of {place}"
        parts = [_usable(chunk, where) for chunk in chunks]
        arrays.append(pa.chunked_array(parts, None if parts else usable_type(column.type)))
    return pa.table(arrays, names=[leaf.name for leaf in leaves])


def usable_type(kind: pa.DataType) -> pa.DataType:
    """The logical type that a column has after `table_of`."""
    if _labels(kind):
        return pa.string()
    return pa.duration("us") if pa.types.is_interval(kind) else _without_views(logical(kind))


def _without_views(kind: pa.DataType) -> pa.DataType:
    """Arrow cannot take rows from a list or struct that has text in Polars' layout."""
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return logical(kind)
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _without_views(kind.value_type), kind.ordered)
    parts = [kind.field(k) for k in range(kind.num_fields)]
    parts = [part.with_type(_without_views(part.type)) for part in parts]
    if pa.types.is_struct(kind):
        return pa.struct(parts)
    if pa.types.is_large_list(kind):
        return pa.large_list(parts[0])
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(parts[0], getattr(kind, "list_size", -1))
    return kind


def _labels(kind: pa.DataType) -> Labels | None:
    return Labels.of(pa.field("", kind.value_type if pa.types.is_dictionary(kind) else kind))


def _usable(array: pa.Array, where: str) -> pa.Array:
    kind = array.type
    if (labels := _labels(kind)) is None:
        return _duration(array, where) if pa.types.is_interval(kind) else array
    if not pa.types.is_dictionary(kind):
        return labels.text(array.storage)
    entries = labels.text(array.dictionary.storage).dictionary_decode()
    return pa.DictionaryArray.from_arrays(array.indices, entries, ordered=kind.ordered)


def _duration(array: pa.Array, where: str) -> pa.Array:
    """SQL's intervals, which is what DuckDB gives for a difference of two timestamps."""
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.duration("us"))
    parts = np.frombuffer(array.buffers()[1], _INTERVAL, len(array), array.offset * 16)
    missing = array.is_null().to_numpy(zero_copy_only=False)
    if parts["months"][~missing].any():
        raise DataError(
            f"{where} has intervals of months, which have no fixed length. Convert it to a "
            "number of days or seconds."
        )
    ticks = parts["days"].astype(np.int64) * _MICROSECONDS_PER_DAY + parts["nanoseconds"] // 1000
    return pa.array(ticks, mask=missing).view(pa.duration("us"))


def is_ordered(kind: pa.DataType) -> bool:
    return pa.types.is_dictionary(kind) and kind.ordered


class Orders:
    """The orders that ordered dictionaries declare, gathered from table after table."""

    def __init__(self) -> None:
        self._seen: dict[str, list[pa.Array]] = {}

    def add(self, table: pa.Table) -> None:
        for field, column in zip(table.schema, table.columns, strict=True):
            if is_ordered(field.type):
                seen = self._seen.setdefault(field.name, [])
                for chunk in column.chunks:
                    if not any(chunk.dictionary.equals(earlier) for earlier in seen):
                        seen.append(chunk.dictionary)

    def field(self, leaf: Leaf, kind: pa.DataType) -> pa.Field:
        """The leaf's field in a plan. An order that the source's own types give comes first."""
        order = order_of(leaf.field)
        if order is None and leaf.name in self._seen:
            try:
                order = merge_orders(
                    leaf.name, dict.fromkeys(map(_levels, self._seen[leaf.name]), "")
                )
            except DataError:
                order = ()  # An error only for a model that needs the order.
        return ordered_field(leaf.name, kind, order)


def _levels(entries: pa.Array) -> Order:
    """The entries as JSON can hold them."""
    kind = logical(entries.type)
    if pa.types.is_duration(kind):
        entries = entries.cast(pa.int64())
    elif pa.types.is_decimal(kind) or pa.types.is_float32(kind):
        # Through text, so that 0.1 stays 0.1.
        entries = entries.cast(pa.string()).cast(pa.float64())
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()):
        try:
            entries = entries.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return ()
    return tuple(dict.fromkeys(level for level in entries.to_pylist() if level is not None))
