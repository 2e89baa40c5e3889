"""The columns of plain files, which only their footers and folders describe."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pyarrow as pa

from dask_mscle.errors import DataError, did_you_mean
from dask_mscle.lake.declared import Unmatchable
from dask_mscle.lake.discovery.hive import Keys
from dask_mscle.lake.parquet.footers import Footer, Footers
from dask_mscle.lake.parquet.ranges import as_type
from dask_mscle.lake.parquet.stored import Layout, Stored
from dask_mscle.lake.schema import EARLIER_RUN, dotted_names, is_nested, no_such_column, unify
from dask_mscle.storage.files import DataFile

_EXACT = "exact"


class InferredColumns:
    """The `wanted` columns, in one type each. A name matches in any case, unless a file has two.

    Parameters
    ----------
    identities
        What `identity` gave in an earlier plan.
    """

    def __init__(
        self, keys: Keys, wanted: Sequence[str], location: str, identities: Mapping[str, str]
    ) -> None:
        self._keys, self._wanted, self._location = keys, wanted, location
        self._exact = {name for name in wanted if identities.get(name) == _EXACT}
        folded = {key.casefold() for key in keys.types}
        # A stored key is checked against its folder.
        self.ranged = tuple(name for name in wanted if name.casefold() in folded)

    def locate(self, layout: Layout, given: frozenset[str]) -> dict[str, Stored]:
        found = {}
        for name in self._wanted:
            chains = layout.spellings(name)
            exact = [chain for chain in chains if _spelled(chain) == name]
            chains = exact if exact or name in self._exact else chains
            if len(exact) > 1 and len(exact[0]) == len(exact[1]):
                raise Unmatchable(f"has more than one column named {name!r}")
            if chains:
                found[name] = layout.stored(chains[0])
        return found

    def given(self, file: DataFile) -> frozenset[str]:
        """The names of a file's partition keys."""
        return frozenset(self._keys.written[file.name])

    def reconsider(self, samples: Footers) -> bool:
        """Note the names that some file has in two cases. Tell whether that undoes a match."""
        for file, footer in self._distinct(samples):
            self._exact.update(n for n in self._wanted if len(self._spellings(n, file, footer)) > 1)
        return any(
            ".".join(footer.columns[name].path) != name
            for _, footer in samples
            for name in self._exact.intersection(footer.columns)
        )

    def _distinct(self, samples: Footers) -> Footers:
        """The first file with each set of names."""
        found: dict[object, tuple[DataFile, Footer]] = {}
        for file, footer in samples:
            found.setdefault((footer.layout, self.given(file)), (file, footer))
        return list(found.values())

    def _spellings(self, name: str, file: DataFile, footer: Footer) -> set[str]:
        keys = (key for key in self._keys.written[file.name] if key.casefold() == name.casefold())
        return {*map(_spelled, footer.layout.spellings(name)), *keys}

    def _key(self, name: str, keys: Collection[str]) -> str | None:
        """The one of `keys` that is the column `name`."""
        if name in keys:
            return name
        if name in self._exact or name not in self.ranged:
            return None
        return next((key for key in keys if key.casefold() == name.casefold()), None)

    def kind(self, name: str, samples: Footers, earlier: pa.DataType | None) -> pa.DataType:
        before = [] if earlier is None else [(earlier, EARLIER_RUN)]
        is_spelled = any(name in self._spellings(name, *sample) for sample in samples)
        if not (before or is_spelled or name in self._keys.types):
            available = dict.fromkeys(n for sample in samples for n in self._names(*sample))
            raise no_such_column(name, self._location, list(available))
        stored = [(file, footer) for file, footer in samples if name in footer.columns]
        # Writers give an all-null column whatever type they like, so it has no say.
        seen = before + [
            (footer.columns[name].kind, file.path)
            for file, footer in stored
            if name not in footer.all_null
        ]
        kind = unify(name, seen)
        from_folders = len(stored) < len(samples) or not (stored or before)
        key = self._key(name, self._keys.types)
        if key is not None and from_folders and not pa.types.is_string(kind):
            place = f"the folder names {key}=... of {self._location}"
            kind = unify(name, [*seen, (self._key_type(key, samples), place)])
        if pa.types.is_null(kind):
            guesses = (footer.columns[name].kind for _, footer in stored)
            return next((guess for guess in guesses if not pa.types.is_null(guess)), kind)
        return kind

    def _key_type(self, key: str, samples: Footers) -> pa.DataType:
        """Folders give instants only an offset, but the files may say in which zone they were."""
        kind = self._keys.types[key]
        if pa.types.is_timestamp(kind) and kind.tz:
            zones = {footer.layout.writer.had_zone(key) for _, footer in samples} - {None}
            return pa.timestamp(kind.unit, zones.pop()) if len(zones) == 1 else kind
        return kind

    def _names(self, file: DataFile, footer: Footer) -> list[str]:
        return [*dotted_names(footer.layout.fields), *self._keys.written[file.name]]

    def identity(self, name: str) -> str:
        return _EXACT if name in self._exact else ""

    def absent(self, file: DataFile, footer: Footer) -> dict[str, str]:
        """The wanted columns that a file lacks, each with a hint for a message."""
        keys = self._keys.written[file.name]
        return {
            name: did_you_mean(name, set(self._names(file, footer)).difference(self._wanted))
            for name in self._wanted
            if name not in footer.columns and self._key(name, keys) is None
        }

    def constants(
        self, file: DataFile, footer: Footer, kinds: Mapping[str, pa.DataType]
    ) -> dict[str, Any]:
        written = self._keys.written[file.name]
        constants: dict[str, Any] = {}
        for name, kind in kinds.items():
            key = self._key(name, written) if written else None
            if name in footer.columns:
                if key is not None:
                    _check_key(file, footer, name, written[key])
            elif key is None:
                constants[name] = None
            else:
                value = self._keys.value(file.name, key, as_text=pa.types.is_string(kind))
                constants[name] = as_type(value, kind)
        return constants

    def all_columns(self, samples: Footers) -> dict[str, str]:
        found: dict[str, str] = {}
        spelled = {name.casefold(): name for name in self._wanted if name not in self._exact}
        for file, footer in self._distinct(samples):
            kinds, index = footer.layout.types, footer.layout.index
            flat = (name for name, kind in kinds.items() if not is_nested(kind))
            names = dict.fromkeys([*flat, *self._keys.written[file.name]])
            for name in (name for name in names if name not in index):
                is_alone = len(self._spellings(name, file, footer)) == 1
                found.setdefault(
                    spelled.setdefault(name.casefold(), name) if is_alone else name, file.name
                )
        return found


def _spelled(chain: Sequence[pa.Field]) -> str:
    return ".".join(field.name for field in chain)


def _check_key(file: DataFile, footer: Footer, name: str, written: str | None) -> None:
    """Where a file stores its partition key too, refuse a value that contradicts the folder."""
    kind = footer.columns[name].kind
    try:
        if pa.types.is_timestamp(kind) and written is not None:
            if kind.tz:
                return  # The folder does not say in which zone it is.
            kind = pa.timestamp("us")
        value = pa.scalar(written, pa.string()).cast(kind).as_py()
    except pa.ArrowException:
        return  # The folder's name is a label, not a value of this column.
    for group in footer.groups:
        low, high = group.ranges[name].low, group.ranges[name].high
        if low is None:
            continue
        # Bounds on text may be cut short.
        agrees = value is not None and (
            low <= value <= high if pa.types.is_string(kind) else low == value == high
        )
        if not agrees:
            raise DataError(
                f"Column {name!r} of {file.path} runs from {low} to {high}, but its folder says "
                f"{name}={written}. Rename the folder's key or the column."
            )
