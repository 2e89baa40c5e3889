"""What a task needs to open one planned file again."""

from __future__ import annotations

import threading
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from dask_mscle.lake.deletes import Deletes
from dask_mscle.lake.parquet.mending import open_footer
from dask_mscle.lake.parquet.stored import Stored
from dask_mscle.storage.files import DataFile, changed
from dask_mscle.storage.filesystems import Store

# The tasks that share a huge file would each parse its huge footer: a quadratic cost.
LARGE_FOOTER_BYTES = 256 << 10
# So many row groups are shared among tasks too, whose footers would add up to much of the file.
_MANY_ROW_GROUPS = 64
_MOST_REMEMBERED = 2
_remembered: dict[tuple[DataFile, int], Any] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Contents:
    """A parsed footer, and the Parquet columns to read of each of the file's own columns."""

    metadata: Any
    leaves: Mapping[str, Sequence[int]]


@dataclass(frozen=True, slots=True)
class PlannedFile:
    """A file as it is stored, and the footer that the plan saw.

    Attributes
    ----------
    columns, constants
        How it stores some of the plan's columns, and the one value of each of the others.
    delete_keys
        Further columns among those, which its equality deletes compare.
    """

    file: DataFile
    path: str = field(repr=False)
    footer_length: int
    footer_checksum: int
    columns: Mapping[str, Stored] = field(repr=False)
    constants: Mapping[str, Any]
    deletes: Deletes | None = field(repr=False)
    delete_keys: pa.Schema | None = field(repr=False)

    def stored(self, names: Sequence[str]) -> dict[str, Stored]:
        """What is read from the file, for the columns `names`."""
        names = names if self.delete_keys is None else [*names, *self.delete_keys.names]
        return {name: self.columns[name] for name in names if name not in self.constants}

    def contents(self, store: Store, columns: Sequence[str]) -> Contents:
        """Fetch the footer again, to read `columns`."""
        key = (self.file, self.footer_checksum)
        if (metadata := _remembered.get(key)) is None:
            size = self.file.size
            raw = store.read(self.file, self.path, size - self.footer_length, size)
            if zlib.crc32(raw) != self.footer_checksum:
                raise changed(self.file)
            metadata = open_footer(raw)[0].metadata
            is_large = self.footer_length > LARGE_FOOTER_BYTES
            if is_large or metadata.num_row_groups > _MANY_ROW_GROUPS:
                with _lock:
                    _remembered[key] = metadata
                    if len(_remembered) > _MOST_REMEMBERED:
                        del _remembered[next(iter(_remembered))]
        leaves: dict[str, Sequence[int]] = {}
        for stored in self.stored(columns).values():
            others = leaves.get(stored.path[0])
            leaves[stored.path[0]] = sorted({*others, *stored.leaves}) if others else stored.leaves
        return Contents(metadata, leaves)
