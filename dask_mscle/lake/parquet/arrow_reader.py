"""Arrow's Parquet reader, with the settings and precautions that every use of it shares."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

Fetch = Callable[[int, int], bytes]

# What Arrow raises for bytes that make no sense. An OSError with an errno is not among them.
DECODE_ERRORS = (pa.ArrowException, OSError, UnicodeDecodeError)


def open_reader(source: Any, **options: Any) -> Any:
    """Open Arrow's reader, which takes columns by number: a name with a dot is ambiguous."""
    reader = pq.ParquetReader()
    reader.open(
        source,
        pre_buffer=False,
        # In nanoseconds, a date such as 9999-12-31 would silently wrap around.
        coerce_int96_timestamp_unit="us",
        page_checksum_verification=True,
        arrow_extensions_enabled=False,
        **options,
    )
    return reader


def chunk_span(chunk: Any) -> tuple[int, int]:
    """Return where a column chunk starts and ends in its file."""
    start = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < start:
        start = chunk.dictionary_page_offset
    return start, start + chunk.total_compressed_size


class _HollowFile:
    """A file that has a size and no content."""

    closed = was_read = False

    def __init__(self, size: int) -> None:
        self._size = size

    def close(self) -> None:
        pass

    def seek(self, offset: int, whence: int = 0) -> None:
        pass

    def tell(self) -> int:
        return self._size

    def read(self, size: int) -> bytes:
        # Not an exception, whose traceback Arrow would format: a third of the cost of a footer.
        self.was_read = True
        return b""


def chunk_getter(
    metadata: Any, file_size: int, leaves: Sequence[int]
) -> Callable[[int], dict[int, Any]]:
    """Return a function that gives a row group's column chunks, by leaf, or raises.

    On some damaged footers pyarrow aborts the process when asked for a chunk or its statistics.
    Its reader makes most of the same checks and raises instead, so that is started first, on a
    file with no data; once it reads, it has accepted the footer.
    """
    if not leaves:
        return lambda number: {}
    hollow = _HollowFile(file_size)
    reader = open_reader(pa.PythonFile(hollow, mode="r"), metadata=metadata, buffer_size=64)
    # Not `metadata.schema`, a reference cycle that would keep the footer in memory.
    schema = pq.ParquetSchema(metadata)
    physical = {leaf: schema.column(leaf).physical_type for leaf in leaves}

    def chunks_of(number: int) -> dict[int, Any]:
        hollow.was_read = False
        try:
            next(reader.iter_batches(1, [number], column_indices=leaves, use_threads=False), None)
        except DECODE_ERRORS:
            if not hollow.was_read:
                raise
        group = metadata.row_group(number)
        chunks = {leaf: group.column(leaf) for leaf in leaves}
        if any(chunk.physical_type != physical[leaf] for leaf, chunk in chunks.items()):
            raise pa.ArrowInvalid("its footer gives a column two types")
        return chunks

    return chunks_of


class FetchedFile:
    """A file for Arrow to read, whose bytes come from `fetch(start, end)`.

    Attributes
    ----------
    failure
        The error of a failed fetch. Arrow may pass it on as if the file were corrupt.
    """

    closed = False

    def __init__(self, fetch: Fetch, size: int) -> None:
        self.failure: BaseException | None = None
        self._fetch, self._size, self._position = fetch, size, 0

    def close(self) -> None:
        pass

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, size: int) -> bytes | memoryview:
        start, end = self._position, min(self._position + size, self._size)
        try:
            data = self._between(start, end)
        except BaseException as error:
            self.failure = error
            raise
        self._position = max(start, end)
        return data

    def _between(self, start: int, end: int) -> bytes | memoryview:
        return self._fetch(start, end)
