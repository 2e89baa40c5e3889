"""The columns of a table whose log declares them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyarrow import types

from dask_mscle.errors import DataError
from dask_mscle.lake.declared import (
    Chain,
    chain_of,
    default_value,
    is_found_by_name,
    renamed,
    stored_chain,
)
from dask_mscle.lake.parquet.footers import Footer, Footers
from dask_mscle.lake.parquet.ranges import as_type
from dask_mscle.lake.parquet.stored import Layout, Stored
from dask_mscle.lake.schema import (
    EARLIER_RUN,
    dotted_names,
    is_nested,
    logical,
    no_such_column,
    unify,
)
from dask_mscle.storage.files import DataFile


def locate(layout: Layout, chains: Mapping[str, Chain]) -> dict[str, Stored]:
    """Find declared columns in a file. Those that it lacks are left out."""
    found = {}
    for name, chain in chains.items():
        if fields := stored_chain(layout.columns, chain):
            found[name] = _as_declared(layout.stored(fields), chain[-1].type)
    return found


def _as_declared(stored: Stored, declared: pa.DataType) -> Stored:
    # A table has no ordered types, and its log knows a pandas period as a number.
    stored = replace(stored, order=None, has_order_in_pages=False)
    if stored.labels and not types.is_string(declared):
        return replace(stored, labels=None, kind=declared)
    kind = stored.kind
    if types.is_nested(kind):
        return replace(stored, view=renamed(kind, declared))
    changes_family = (
        (types.is_date(kind) and types.is_timestamp(declared))
        or (types.is_binary(kind) and types.is_string(declared))
        or (types.is_int64(kind) and types.is_duration(declared))
    )
    return replace(stored, cast=declared) if changes_family else stored


class DeclaredColumns:
    """The `wanted` columns, with the log's types. A file that lacks one holds its default.

    Parameters
    ----------
    partitions
        For each file name, the values that the log gives in place of stored ones.
    """

    ranged: tuple[str, ...] = ()

    def __init__(
        self,
        schema: pa.Schema,
        partitions: Mapping[str, Mapping[str, Any]],
        wanted: Sequence[str],
        location: str,
    ) -> None:
        self._fields, self._partitions, self._location = list(schema), partitions, location
        self._chains: dict[str, Chain] = {}
        for name in wanted:
            if (chain := chain_of(self._fields, name)) is None:
                raise no_such_column(name, location, dotted_names(self._fields))
            self._chains[name] = chain

    def locate(self, layout: Layout, given: frozenset[str]) -> dict[str, Stored]:
        return locate(layout, {n: chain for n, chain in self._chains.items() if n not in given})

    def given(self, file: DataFile) -> frozenset[str]:
        return frozenset(self._partitions[file.name])

    def reconsider(self, samples: Footers) -> bool:
        return False

    def kind(self, name: str, samples: Footers, earlier: pa.DataType | None) -> pa.DataType:
        before = [] if earlier is None else [(earlier, EARLIER_RUN)]
        return unify(name, [*before, (logical(self._chains[name][-1].type), self._location)])

    def identity(self, name: str) -> str:
        """A column that was dropped and added again, or swapped by renaming, is another."""
        *structs, leaf = self._chains[name]
        if all(map(is_found_by_name, self._chains[name])) and not is_nested(leaf.type):
            return ""
        fields = [*(field.with_type(pa.null()) for field in structs), leaf]
        return hashlib.sha256(pa.schema(fields).serialize()).hexdigest()[:16]

    def absent(self, file: DataFile, footer: Footer) -> dict[str, str]:
        return {}

    def constants(
        self, file: DataFile, footer: Footer, kinds: Mapping[str, pa.DataType]
    ) -> dict[str, Any]:
        return self.unstored(file, footer, self._chains)

    def unstored(
        self, file: DataFile, footer: Footer, chains: Mapping[str, Chain]
    ) -> dict[str, Any]:
        """The one value of each of these columns that is not read from the file."""
        partition, values = self._partitions[file.name], {}
        for name, chain in chains.items():
            if name not in footer.columns:
                is_key = len(chain) == 1 and chain[0].name in partition
                value = partition[chain[0].name] if is_key else default_value(chain[-1])
                if value is not None and len(chain) > 1:
                    raise DataError(
                        f"{file.path} lacks the field {name!r}, whose default holds only where "
                        "its struct is not null. Rewrite the file, or leave the field out."
                    )
                values[name] = as_type(value, chain[-1].type)
        return values

    def all_columns(self, samples: Footers) -> dict[str, str]:
        flat = [field.name for field in self._fields if not is_nested(field.type)]
        return {name: file.name for file, _ in samples[:1] for name in flat}
