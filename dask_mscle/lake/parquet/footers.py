"""Read a Parquet footer, and keep the little of it that planning needs."""

from __future__ import annotations

import re
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import pyarrow as pa

from dask_mscle.errors import DataError
from dask_mscle.lake.declared import Unmatchable
from dask_mscle.lake.discovery.names import other_format
from dask_mscle.lake.parquet.arrow_reader import DECODE_ERRORS, Fetch, chunk_getter, chunk_span
from dask_mscle.lake.parquet.levels import bins_of, dictionary_levels
from dask_mscle.lake.parquet.mending import open_footer
from dask_mscle.lake.parquet.openings import Openings, Span
from dask_mscle.lake.parquet.ranges import stored_range
from dask_mscle.lake.parquet.stored import Layout, Layouts, Stored
from dask_mscle.lake.values import UNKNOWN_RANGE, Range, damaged, unreadable
from dask_mscle.storage.files import DataFile
from dask_mscle.storage.filesystems import Store

_TRAILER_BYTES = 8
Chunks = Mapping[int, Any]


@dataclass(frozen=True, slots=True)
class RowGroup:
    number: int
    first_row: int
    rows: int
    bytes: int
    opening_bytes: int
    ranges: Mapping[str, Range]


@dataclass(frozen=True, slots=True)
class Footer:
    """A file's footer in brief.

    Attributes
    ----------
    length, checksum
        Of the footer's bytes, to fetch them again in one request and to know them again.
    columns
        The selected columns that the file stores, by the names that they were asked for.
    groups
        The row groups that have rows.
    all_null
        The selected columns that hold nothing but nulls.
    levels
        For each ordered column, the distinct lists of levels that its row groups declare.
    """

    length: int
    checksum: int
    layout: Layout
    columns: Mapping[str, Stored]
    groups: tuple[RowGroup, ...]
    all_null: tuple[str, ...]
    levels: Mapping[str, tuple[tuple[Any, ...], ...]]


Footers = list[tuple[DataFile, Footer]]


class FooterReader:
    """Summarises footers, with ranges for the columns in `statistics`.

    Parameters
    ----------
    locate
        Finds the selected columns in a layout, given what `read` passes on.
    """

    def __init__(
        self,
        store: Store,
        locate: Callable[[Layout, Any], Mapping[str, Stored]],
        statistics: Sequence[str],
    ) -> None:
        self._store = store
        self._locate = cache(locate)
        self._statistics = statistics
        self._layouts = Layouts()
        # Thousands of files tend to declare the same levels.
        self._shared = cache(lambda levels: levels)

    def read(self, file: DataFile, path: str, context: Any = None) -> Footer:
        """Summarise one footer."""
        try:
            raw = self._fetch(file, path)
            try:
                return self._summarise(file, path, raw, context)
            except (DataError, MemoryError):
                raise
            except Unmatchable as error:
                raise DataError(f"{file.path} {error}. Rewrite the file.") from None
            except pa.ArrowNotImplementedError as error:
                raise DataError(f"This pyarrow cannot read {file.path}: {error}") from None
            except (ValueError, LookupError, *DECODE_ERRORS) as error:
                raise damaged(file, error) from None
        except DataError:
            # A file that is being rewritten looks damaged, and must not be skipped as such.
            self._store.check_unchanged(file, path)
            raise

    def _fetch(self, file: DataFile, path: str) -> bytes:
        if file.size < _TRAILER_BYTES + 4:
            raise damaged(file, f"it has only {file.size} bytes")
        end = file.size - _TRAILER_BYTES
        trailer = self._store.read(file, path, end, file.size)
        if trailer[4:] == b"PARE":
            raise DataError(f"{file.path} is encrypted. Give a decrypted copy.")
        if trailer[4:] != b"PAR1":
            raise _not_parquet(file, self._store.read(file, path, 0, min(file.size, 256)))
        length = int.from_bytes(trailer[:4], "little")
        if length > end - 4:
            raise damaged(file, "its footer is longer than the file")
        return self._store.read(file, path, end - length, end) + trailer

    def _summarise(self, file: DataFile, path: str, raw: bytes, context: Any) -> Footer:
        reader, problems = open_footer(raw)
        metadata, layout = reader.metadata, self._layouts.of(reader, problems)
        columns = self._locate(layout, context)
        ranged = {name: columns[name] for name in self._statistics if name in columns}
        fetch = partial(self._store.read, file, path)
        openings, orders = Openings(fetch, layout.writer.created_by), _Orders(fetch, columns)
        all_null = [n for n, one in columns.items() if one.is_flat and one.has_sound_statistics]
        groups = []
        for group in _checked_groups(file, metadata, columns, file.size - len(raw)):
            groups.append(group.in_brief(openings, ranged))
            all_null = [name for name in all_null if group.is_all_null(columns[name])]
            orders.add_dictionaries(group)
        if groups:
            orders.add_bins(file.size, metadata)
        levels = {name: self._shared(tuple(found)) for name, found in orders.found.items()}
        checksum = zlib.crc32(raw)
        return Footer(len(raw), checksum, layout, columns, tuple(groups), tuple(all_null), levels)


@dataclass(frozen=True, slots=True)
class _CheckedGroup:
    """A row group that has rows, with the selected columns' chunks and their spans by leaf."""

    number: int
    first_row: int
    rows: int
    chunks: Chunks
    spans: Mapping[int, Span]

    def in_brief(self, openings: Openings, ranged: Mapping[str, Stored]) -> RowGroup:
        size = sum(end - start for start, _, end in self.spans.values())
        opening = openings.bytes_of(self.spans.values(), self.rows)
        ranges = {name: self._range(stored) for name, stored in ranged.items()}
        return RowGroup(self.number, self.first_row, self.rows, size, opening, ranges)

    def chunk(self, stored: Stored) -> Any:
        return self.chunks[stored.leaves[0]]

    def is_all_null(self, stored: Stored) -> bool:
        chunk = self.chunk(stored)
        # Nulls take next to no room, which rules out most chunks before decoding their statistics.
        if chunk.total_compressed_size > 256 + self.rows // 4:
            return False
        found = chunk.statistics
        return found is not None and found.has_null_count and found.null_count == self.rows

    def _range(self, stored: Stored) -> Range:
        if not stored.has_sound_statistics:
            return UNKNOWN_RANGE
        return stored_range(self.chunk(stored), stored.kind, self.rows)


class _Orders:
    """Gathers, in `found`, the distinct lists of levels of each ordered column of one file."""

    def __init__(self, fetch: Fetch, columns: Mapping[str, Stored]) -> None:
        self._fetch, self._columns = fetch, columns
        self._paged = {name: one for name, one in columns.items() if one.has_order_in_pages}
        self.found: dict[str, dict[Any, None]] = {name: {} for name in self._paged}

    def add_dictionaries(self, group: _CheckedGroup) -> None:
        for name, stored in self._paged.items():
            levels = dictionary_levels(self._fetch, group.chunk(stored), stored.kind)
            self.found[name][levels] = None

    def add_bins(self, file_size: int, metadata: Any) -> None:
        for name, stored in self._columns.items():
            if stored.labels and stored.labels.are_bins:
                self.found[name] = {bins_of(self._fetch, file_size, metadata, stored): None}


def _checked_groups(
    file: DataFile, metadata: Any, columns: Mapping[str, Stored], data_end: int
) -> Iterator[_CheckedGroup]:
    """Yield the row groups that have rows. The count of all rows is checked after the last."""
    chunks_of = _checked_chunks(file, metadata, columns, data_end)
    first_row = 0
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        rows = group.num_rows
        if rows < 0 or group.num_columns != metadata.num_columns:
            raise damaged(file, f"its footer misdescribes row group {number}")
        if rows:
            yield _CheckedGroup(number, first_row, rows, *chunks_of(number, rows))
            first_row += rows
    if first_row != metadata.num_rows:
        raise damaged(file, f"its footer gives both {metadata.num_rows} and {first_row} rows")


def _checked_chunks(
    file: DataFile, metadata: Any, columns: Mapping[str, Stored], data_end: int
) -> Callable[[int, int], tuple[Chunks, dict[int, Span]]]:
    """Return a function of a row group's number and rows, which gives its chunks and spans."""
    for name, stored in columns.items():
        if stored.problem is not None:
            raise unreadable(file, name, stored.problem, "Rewrite it with a common type")
    owners = {leaf: name for name, stored in columns.items() for leaf in stored.leaves}
    flat = {stored.leaves[0] for stored in columns.values() if stored.is_flat}
    chunks_of = chunk_getter(metadata, file.size, list(owners))

    def checked(number: int, rows: int) -> tuple[Chunks, dict[int, Span]]:
        try:
            chunks = chunks_of(number)
        except DECODE_ERRORS:
            _refuse_sound_column(file, metadata, owners, number)
            raise
        spans = {}
        for leaf, chunk in chunks.items():
            start, end = chunk_span(chunk)
            if chunk.file_path:
                raise DataError(f"{file.path} only describes other files. Give their folder.")
            if not 0 <= start <= end <= data_end:
                raise damaged(file, f"its footer places column {owners[leaf]!r} outside the file")
            # Arrow stops at the row group's count, and would drop the values beyond it.
            if leaf in flat and chunk.num_values != rows:
                raise damaged(file, f"its footer gives both {rows} and {chunk.num_values} rows")
            spans[leaf] = start, chunk.data_page_offset, end
        return chunks, spans

    return checked


def _refuse_sound_column(
    file: DataFile, metadata: Any, owners: Mapping[int, str], group: int
) -> None:
    """Raise DataError for a column that Arrow refuses to start on, though it is not damaged."""
    for leaf, name in owners.items():
        try:
            chunk_getter(metadata, file.size, [leaf])(group)
        except DECODE_ERRORS as error:
            if "crypt" in str(error):
                raise unreadable(file, name, "it is encrypted", "Give a decrypted copy") from None
            if isinstance(error, pa.ArrowNotImplementedError) or "codec" in str(error).lower():
                raise unreadable(file, name, error, "Rewrite it with Zstandard") from None


def _not_parquet(file: DataFile, start: bytes) -> DataError:
    if start.startswith(b"PAR1"):
        return damaged(file, "it has no footer, so it is truncated or still being written")
    for magic, kind in ((b"ORC", "ORC"), (b"Obj\x01", "Avro"), (b"ARROW1", "Arrow IPC")):
        if start.startswith(magic):
            return other_format(file.path, kind)
    if found := re.match(rb"[^\x00-\x08\n<{]*([,;\t])[^\x00-\x08\n]*\n[^\x00-\x08]*\Z", start):
        return other_format(file.path, "CSV", found[1].decode())
    return damaged(file, "it is not a Parquet file")
