"""Streams and queries, which are run once into a temporary file.

A stream cannot be read again. A query can, but need not give the same rows in the same order,
and its engine cannot be sent to a worker.
"""

from __future__ import annotations

import contextlib
import weakref
from abc import abstractmethod
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from dask_mscle.errors import DataError, MscleError, RunError
from dask_mscle.lake.conform import Conformer, blank_batch
from dask_mscle.lake.interface import Split
from dask_mscle.lake.objects.base import (
    GROUP_ROWS,
    Layout,
    ObjectLake,
    piece_batches,
    row_groups,
    whole_file,
)
from dask_mscle.lake.objects.columns import Leaf, Orders, usable_type
from dask_mscle.lake.objects.scratch import ScratchFile
from dask_mscle.lake.objects.tables import select
from dask_mscle.lake.values import Batch, Piece
from dask_mscle.storage.redaction import redact

Tables = Generator[pa.Table, None, None]

_STARTED: weakref.WeakSet[pa.RecordBatchReader] = weakref.WeakSet()


class SpilledLake(ObjectLake):
    """A source whose wanted columns are copied to a file when it is first planned."""

    def __init__(self) -> None:
        self.files = (whole_file(self.location),)
        self._spill: _Spill | None = None

    @abstractmethod
    def _stream(self, leaves: Sequence[Leaf]) -> Tables:
        """Yield the leaves' values, a bounded number of rows at a time."""

    def close(self) -> None:
        if self._spill is not None:
            self._spill.file.remove()
            self._spill = None

    def _lay_out(self, leaves: Sequence[Leaf]) -> Layout:
        if self._spill is None or not all(leaf.name in self._spill.fields for leaf in leaves):
            with contextlib.closing(self._stream(leaves)) as tables:
                self._spill = _Spill(explained(tables, self.location), leaves, self.location)
        spill = self._spill
        fields = [spill.fields[leaf.name] for leaf in leaves]
        pieces = row_groups(self.files[0], spill.rows, len(leaves))
        return Layout(fields, pieces, lambda pack, schema: SpillSplit(pack, schema, spill))


class StreamLake(SpilledLake):
    """An Arrow record batch reader."""

    location = "the Arrow stream"

    def __init__(self, reader: pa.RecordBatchReader) -> None:
        super().__init__()
        self._reader = reader

    def _columns(self) -> pa.Schema:
        return self._reader.schema

    def _stream(self, leaves: Sequence[Leaf]) -> Tables:
        batch = None
        # What a failed run left of a stream would pass for all of it.
        if self._reader not in _STARTED:
            _STARTED.add(self._reader)
            for batch in self._reader:
                yield select(batch, leaves, self.location)
        if batch is None:
            raise DataError(
                "The Arrow stream is empty or has been read. It can be read only once: make a "
                "new one."
            )


def explained(tables: Iterable[pa.Table], place: str) -> Iterator[pa.Table]:
    """Pass tables on, turning a failure of the library that makes them into our own error."""
    try:
        yield from tables
    except (MscleError, MemoryError):
        raise
    except Exception as error:
        raise unreadable(place, error) from None


def unreadable(place: str, error: Exception) -> DataError:
    reason = redact(str(error).strip().partition("\n")[0]).rstrip(".")
    return DataError(
        f"Could not read {place} ({type(error).__name__}: {reason}). Check that it can be read "
        "to its end by itself."
    )


class _Spill:
    """A file of one Arrow stream for each piece. It goes when nothing refers to it any more."""

    def __init__(self, tables: Iterable[pa.Table], leaves: Sequence[Leaf], place: str) -> None:
        schema = pa.schema([(leaf.name, usable_type(leaf.field.type)) for leaf in leaves])
        orders, conform = Orders(), Conformer(schema, {}, place)

        def batches() -> Iterator[pa.RecordBatch]:
            for table in tables:
                orders.add(table)
                parts = table.to_batches(GROUP_ROWS) if leaves else [blank_batch(len(table))]
                yield from map(conform, parts)

        self.rows = 0
        self.offsets: list[int] = []
        try:
            self._write(_regrouped(batches()))
        except OSError as error:
            raise RunError(
                f"Cannot copy {place} to a temporary file ({error.strerror or error}). Set "
                "TMPDIR to a folder with room for the columns in use."
            ) from None
        self.fields = {
            leaf.name: orders.field(leaf, kind)
            for leaf, kind in zip(leaves, schema.types, strict=True)
        }

    def _write(self, groups: Iterable[pa.RecordBatch]) -> None:
        self.file = ScratchFile(".arrows")
        options = pa.ipc.IpcWriteOptions(compression="lz4")
        try:
            with open(self.file.path, "r+b") as file:
                for group in groups:
                    self.offsets.append(file.tell())
                    self.rows += group.num_rows
                    with pa.ipc.new_stream(file, group.schema, options=options) as writer:
                        writer.write_batch(group)
        except BaseException:
            self.file.remove()
            raise


def _regrouped(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Batches of exactly `GROUP_ROWS` rows, so that a sample does not depend on the stream's."""
    held: list[pa.RecordBatch] = []
    room = GROUP_ROWS
    for batch in batches:
        start = 0
        while start < batch.num_rows:
            rows = min(room, batch.num_rows - start)
            held.append(batch.slice(start, rows))
            start, room = start + rows, room - rows
            if not room:
                yield pa.concat_batches(held)
                held, room = [], GROUP_ROWS
    if held:
        yield pa.concat_batches(held)


class SpillSplit(Split):
    """Pieces of the temporary file. A pickled copy has only its path."""

    def __init__(self, pieces: tuple[Piece, ...], schema: pa.Schema, spill: _Spill) -> None:
        super().__init__(pieces, schema)
        self._spill = spill  # keeps the file
        self._path = spill.file.path
        self._offsets = [spill.offsets[piece.group] for piece in pieces]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spill": None}

    def _read(self, batch_rows: int, head: int | None, partition: Any) -> Iterator[Batch]:
        with self._open() as file:
            for piece, offset in zip(self.pieces, self._offsets, strict=True):
                file.seek(offset)
                table = pa.ipc.open_stream(file).read_all()
                yield from piece_batches([table], piece, self.schema, batch_rows, head)

    def _open(self) -> pa.NativeFile:
        try:
            return pa.OSFile(self._path)
        except OSError:
            raise RunError(
                f"A worker cannot open {self._path}, the temporary copy of "
                f"{self.pieces[0].file.path}. Set TMPDIR to a disk that the workers share with "
                "this machine, use scheduler='threads', or write the data to Parquet."
            ) from None
