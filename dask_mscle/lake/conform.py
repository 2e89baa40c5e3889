"""Bring decoded rows to the plan's schema."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from dask_mscle.errors import DataError
from dask_mscle.interchange import nearest_floats
from dask_mscle.lake.schema import logical, meaning

TEXT = pa.dictionary(pa.int32(), pa.string())
# Users of a batch work once per dictionary entry, which must not outweigh the work per row.
_SMALL_DICTIONARY = 1024
_AMPLE_ROWS = 16_384


def plain(data: Any) -> Any:
    """Decode the text columns of a record batch or table to the plan's types."""
    for index, field in enumerate(data.schema):
        if types.is_dictionary(field.type):
            kind = field.type.value_type
            data = data.set_column(index, field.with_type(kind), data.column(index).cast(kind))
    return data


def blank_batch(rows: int) -> pa.RecordBatch:
    """Return a batch with rows and no columns."""
    return pa.record_batch([pa.nulls(rows)], names=["rows"]).select([])


class Conformer:
    """Converts the batches of one file.

    Parameters
    ----------
    constants
        The value of each column that the file does not store.
    place
        The file, for messages.
    """

    def __init__(self, schema: pa.Schema, constants: Mapping[str, Any], place: str) -> None:
        self._names = schema.names
        self._kinds = [TEXT if types.is_string(kind) else kind for kind in schema.types]
        self._schema = pa.schema(map(pa.Field.with_type, schema, self._kinds))
        # Text is checked, and a declared order is attached, however a batch is typed.
        self._is_bare = not any(f.metadata or types.is_dictionary(f.type) for f in self._schema)
        self._constants = constants
        self._repeated: dict[str, pa.Array] = {}
        self._dictionaries: dict[str, pa.Array] = {}
        self._place = place

    def for_file(self, constants: Mapping[str, Any], place: str) -> Conformer:
        """Return one for another file, without going through a wide schema again."""
        other = copy.copy(self)
        other._constants, other._repeated, other._place = constants, {}, place
        return other

    def __call__(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if not self._names:
            return blank_batch(batch.num_rows)
        if self._is_bare and batch.schema.equals(self._schema):
            return batch.replace_schema_metadata(None)
        stored = dict(zip(batch.schema.names, batch.columns, strict=True))
        arrays = [
            self._constant(name, kind, batch.num_rows)
            if name in self._constants
            else self._convert(name, stored[name], kind)
            for name, kind in zip(self._names, self._kinds, strict=True)
        ]
        return pa.RecordBatch.from_arrays(arrays, schema=self._schema)

    def _constant(self, name: str, kind: pa.DataType, rows: int) -> pa.Array:
        if len(self._repeated.get(name, ())) < rows:
            self._repeated[name] = _repeat(self._constants[name], kind, rows)
        return self._repeated[name].slice(0, rows)

    def _is_checked(self, name: str, text: pa.Array) -> bool:
        """The batches of a row group share their dictionary, so it need be looked at only once."""
        entries = text.dictionary
        if (checked := self._dictionaries.get(name)) is not None and entries.equals(checked):
            return True
        if len(entries) > _SMALL_DICTIONARY or _encode(text) is not text:
            return False
        self._dictionaries[name] = entries
        return True

    def _convert(self, name: str, array: pa.Array, kind: pa.DataType) -> pa.Array:
        is_text = kind is TEXT
        if array.type == kind and (not is_text or self._is_checked(name, array)):
            return array
        if array.null_count == len(array):
            return _repeat(None, kind, len(array))
        found, wanted = logical(array.type), logical(kind)
        reason = f"it is {meaning(found)}"
        if meaning(found) == meaning(wanted):
            array = unwrap(array)
            try:
                return _encode(array) if is_text else _cast(array, kind)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
                reason = str(error)
        raise DataError(
            f"Column {name!r} of {self._place} is {found}, and cannot be read as {wanted}, its "
            f"type elsewhere ({reason}). Give the column one type throughout."
        )


def _repeat(value: Any, kind: pa.DataType, rows: int) -> pa.Array:
    if kind is not TEXT:
        return pa.nulls(rows, kind) if value is None else pa.repeat(pa.scalar(value, kind), rows)
    indices = pa.nulls(rows, pa.int32()) if value is None else pa.array(np.zeros(rows, np.int32))
    entries = pa.array([] if value is None else [value], pa.string())
    return pa.DictionaryArray.from_arrays(indices, entries, safe=False)


def unwrap(array: pa.Array) -> pa.Array:
    """Return the values of an extension or run-end encoded array."""
    if isinstance(array, pa.ExtensionArray):
        return unwrap(array.storage)
    if types.is_run_end_encoded(array.type):
        import pyarrow.compute as pc

        return pc.run_end_decode(array)
    return array


def _decode(array: pa.DictionaryArray) -> pa.Array:
    entries = array.dictionary
    if types.is_string_view(entries.type) or types.is_binary_view(entries.type):
        entries = entries.cast(logical(entries.type))  # Arrow cannot take from views.
    return entries.take(array.indices)


def _cast(array: pa.Array, kind: pa.DataType) -> pa.Array:
    if types.is_dictionary(array.type):
        array = _decode(array)
    if types.is_integer(array.type) and types.is_floating(kind) and kind.bit_width < 64:
        array = array.cast(pa.float64())
    if types.is_decimal(array.type) and types.is_floating(kind):
        array = nearest_floats(array)
    return array.cast(kind)


def _encode(array: pa.Array) -> pa.Array:
    """Return text with a dictionary of bounded size, whose entries are distinct and not null."""
    if types.is_dictionary(array.type):
        if len(array.dictionary) <= max(len(array), _SMALL_DICTIONARY):
            entries = array.dictionary.cast(pa.string())
            if not entries.null_count and len(entries.unique()) == len(entries):
                if array.type == TEXT:
                    return array
                indices = array.indices.cast(pa.int32())
                return pa.DictionaryArray.from_arrays(indices, entries, safe=False)
        array = _decode(array)
    return array.cast(pa.string()).dictionary_encode()


def is_short(rows: int, batch_rows: int) -> bool:
    """Tell whether so few rows cost more as a batch of their own than to copy into a larger one."""
    return rows < min(batch_rows, _AMPLE_ROWS)


def coalesce(batches: Iterable[pa.RecordBatch], batch_rows: int) -> Iterator[pa.RecordBatch]:
    """Join consecutive short batches, up to `batch_rows` rows. Others are not copied."""
    held: list[pa.RecordBatch] = []
    rows = 0
    for batch in batches:
        alone = not is_short(batch.num_rows, batch_rows)
        if held and (alone or rows + batch.num_rows > batch_rows):
            yield _join(held)
            rows = 0
        held.append(batch)
        rows += batch.num_rows
        del batch  # Else it would outlive its use, while the next one is decoded.
        if alone or rows == batch_rows:
            yield _join(held)
            rows = 0
    if rows:
        yield _join(held)


def _join(held: list[pa.RecordBatch]) -> pa.RecordBatch:
    """Empty `held` into one batch."""
    joined = held[0] if len(held) == 1 else pa.concat_batches(held)
    held.clear()
    return joined
