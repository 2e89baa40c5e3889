"""How one file stores a wanted column, and how its values are got from what Arrow decodes."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_mscle.interchange import raw, to_numpy
from dask_mscle.lake.conform import unwrap
from dask_mscle.lake.declared import Chain, Siblings
from dask_mscle.lake.order import Order, order_of
from dask_mscle.lake.parquet.labels import Labels
from dask_mscle.lake.parquet.writers import Writer, enum_levels
from dask_mscle.lake.schema import is_nested, logical, storage

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")
# NaT in an INT64, and in an INT96 once that is rounded to microseconds.
_NOT_A_TIME = (-(2**63), -(2**63) // 1000)
_DAY_MILLISECONDS = 86_400_000


@dataclass(frozen=True)
class Stored:
    """A column, or a field of a struct, in the files of one layout.

    Attributes
    ----------
    path
        Its name in the file, after those of the structs that hold it.
    leaves
        The numbers of the Parquet columns that make it up.
    kind
        The logical type of its values.
    view, cast, labels
        Where Arrow's values are not yet those: the type that their bits really have, the type to
        convert them to, or the way to print them.
    order
        Its levels, where the footer declares them.
    has_order_in_pages
        Whether they are in its dictionary pages instead.
    problem
        Why it cannot be read.
    """

    path: tuple[str, ...]
    leaves: tuple[int, ...]
    kind: pa.DataType
    view: pa.DataType | None = None
    cast: pa.DataType | None = None
    labels: Labels | None = None
    is_interval: bool = False
    hides_missing_times: bool = False
    has_sound_statistics: bool = True
    is_flat: bool = True
    has_nested_dictionary: bool = False
    order: Order | None = None
    has_order_in_pages: bool = False
    problem: str | None = None

    def is_ready(self, name: str) -> bool:
        """Tell whether Arrow gives the column under this name, just as it is wanted."""
        is_converted = self.labels or self.is_interval or self.hides_missing_times
        is_retyped = self.view is not None or self.cast is not None
        return self.path == (name,) and not (is_converted or is_retyped)

    def values(self, batch: pa.RecordBatch) -> pa.Array:
        array = batch.column(self.path[0])
        for name in self.path[1:]:
            array = unwrap(array)
            # Flattening makes a field null where its struct is.
            array = array.flatten()[array.type.get_field_index(name)]
        if self.labels is not None:
            return self.labels.text(unwrap(array))
        if self.is_interval:
            return _durations(array, ".".join(self.path))
        if self.hides_missing_times:
            array = _without_nat(array)
        if self.view is not None:
            array = unwrap(array).view(self.view)
        return array if self.cast is None else array.cast(self.cast)


class Unconvertible(Exception):
    """Sound values have no form that a model can use. The arguments are the column and the fix."""


def _durations(intervals: pa.Array, name: str) -> pa.Array:
    """Parquet's intervals are months, days and milliseconds."""
    parts = raw(intervals, np.dtype([("months", "<u4"), ("days", "<i4"), ("ms", "<i4")]))
    missing = to_numpy(intervals.is_null())
    if parts["months"][~missing].any():
        raise Unconvertible(name, "has intervals of months, which vary in length. Write it as days")
    ticks = parts["days"].astype(np.int64) * _DAY_MILLISECONDS + parts["ms"]
    return pa.array(ticks, mask=missing).view(pa.duration("ms"))


def _without_nat(times: pa.Array) -> pa.Array:
    import pyarrow.compute as pc

    return pc.if_else(pc.is_in(times.view(pa.int64()), pa.array(_NOT_A_TIME)), None, times)


def extract(batch: pa.RecordBatch, columns: Mapping[str, Stored]) -> pa.RecordBatch:
    """Get the wanted columns, by their wanted names, from a batch of a file's own."""
    arrays = [stored.values(batch) for stored in columns.values()]
    return pa.RecordBatch.from_arrays(arrays, names=list(columns))


@dataclass(frozen=True, eq=False)
class Layout:
    """The columns of a file. Files with the same columns share one, so it hashes by identity.

    Attributes
    ----------
    paths
        For each column, the number and the path of each of its Parquet columns.
    index
        The columns in which pandas or Dask stored an index.
    problems
        Why Arrow cannot read some columns.
    """

    fields: Sequence[pa.Field]
    paths: Mapping[str, Sequence[tuple[int, Sequence[str]]]]
    index: frozenset[str]
    writer: Writer
    problems: Mapping[str, str]

    @cached_property
    def columns(self) -> Siblings:
        return Siblings(self.fields)

    @cached_property
    def types(self) -> dict[str, pa.DataType]:
        """The logical type of each column."""
        return {field.name: self._meant((field.name,), field) for field in self.fields}

    def _meant(self, path: tuple[str, ...], field: pa.Field) -> pa.DataType:
        if Labels.of(field):
            return pa.string()
        if self.writer.is_interval(field.type):
            return pa.duration("ms")
        return self.writer.meant_type(path, logical(field.type))

    def stored(self, chain: Chain) -> Stored:
        """Describe the last of these fields, each of which holds the next."""
        path, field, writer = tuple(field.name for field in chain), chain[-1], self.writer
        leaves = (leaf for leaf, full in self.paths[path[0]] if tuple(full[: len(path)]) == path)
        kind, labels = self._meant(path, field), Labels.of(field)
        is_interval = writer.is_interval(field.type)
        order = order_of(field) or enum_levels(field)
        is_ordered = order is None and writer.is_ordered(path, field)
        in_pages = is_ordered and writer.keeps_dictionary(kind)
        if is_ordered and types.is_string(kind):
            order = ()
        return Stored(
            path,
            tuple(leaves),
            kind,
            view=None if labels or is_interval or kind == logical(field.type) else kind,
            is_interval=is_interval,
            labels=labels,
            hides_missing_times=writer.hides_missing_times(field),
            has_sound_statistics=not labels and writer.has_sound_statistics(path, field),
            is_flat=not is_nested(field.type),
            has_nested_dictionary=is_nested(chain[0].type) and _has_dictionary(field.type),
            order=order,
            has_order_in_pages=in_pages,
            problem=self.problems.get(path[0]),
        )

    def spellings(self, name: str) -> list[Chain]:
        """All that `name` may mean, in any case. Columns come before the fields of structs."""
        return _spellings(self.columns, name)


def _has_dictionary(kind: pa.DataType) -> bool:
    inner = (kind.field(number).type for number in range(kind.num_fields))
    return types.is_dictionary(kind) or any(map(_has_dictionary, inner))


def _spellings(siblings: Siblings, name: str) -> list[Chain]:
    found: list[Chain] = [(field,) for field in siblings.like(name)]
    for dot in re.finditer(r"\.", name):
        for field in siblings.like(name[: dot.start()]):
            if types.is_struct(kind := storage(field.type)):
                inner = _spellings(Siblings(list(kind)), name[dot.end() :])
                found += ((field, *chain) for chain in inner)
    return found


class Layouts:
    """Gives files that have the same columns and notes the same `Layout`."""

    def __init__(self) -> None:
        self._layouts: dict[object, Layout] = {}
        self._has_naive_times: dict[bytes, bool] = {}

    def of(self, reader: Any, problems: Mapping[str, str]) -> Layout:
        schema, metadata = reader.schema_arrow, reader.metadata
        notes = metadata.metadata or {}
        columns = schema.remove_metadata().serialize().to_pybytes()
        if columns not in self._has_naive_times:
            self._has_naive_times[columns] = any(map(_has_naive_times, schema.types))
        pandas = _pandas_notes(notes)
        writer = Writer.of(metadata.created_by or "", notes, pandas, self._has_naive_times[columns])
        key = (columns, _named_index(pandas), writer, tuple(problems))
        if key not in self._layouts:
            paths: dict[str, list[tuple[int, Sequence[str]]]] = {}
            for number, path in enumerate(reader.column_paths):
                paths.setdefault(path[0], []).append((number, path))
            fields = [field for field in schema if field.name in paths]
            layout = Layout(fields, paths, index_columns(schema), writer, problems)
            self._layouts.setdefault(key, layout)
        return self._layouts[key]


def _has_naive_times(kind: pa.DataType) -> bool:
    if types.is_struct(kind):
        return any(_has_naive_times(field.type) for field in kind)
    return types.is_timestamp(kind) and kind.tz is None


def index_columns(schema: pa.Schema) -> frozenset[str]:
    """Return the columns in which pandas or Dask stored an index."""
    named = _named_index(_pandas_notes(schema.metadata or {}))
    return named.union(filter(_UNNAMED_INDEX.fullmatch, schema.names))


def _pandas_notes(notes: Mapping[bytes, bytes]) -> dict[str, Any]:
    try:
        return dict(json.loads(notes[b"pandas"]))
    except (KeyError, TypeError, ValueError):
        return {}


def _named_index(pandas: Mapping[str, Any]) -> frozenset[str]:
    try:
        return frozenset(entry for entry in pandas["index_columns"] if isinstance(entry, str))
    except (KeyError, TypeError):
        return frozenset()
