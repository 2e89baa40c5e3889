"""What a lake holds, from its listing, its table's log and its footers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dask_mscle.errors import DataError
from dask_mscle.lake.declared import Unmatchable
from dask_mscle.lake.discovery.hive import Keys
from dask_mscle.lake.interface import Lake
from dask_mscle.lake.parquet.footers import Footer, FooterReader, Footers
from dask_mscle.lake.parquet.inferred_columns import InferredColumns
from dask_mscle.lake.parquet.planning import ParquetLake
from dask_mscle.lake.parquet.stored import Layout, Stored
from dask_mscle.lake.schema import absent_column
from dask_mscle.lake.values import DamagedFileError
from dask_mscle.storage.files import DataFile


@dataclass(frozen=True)
class Column:
    """`type` is the one that a fit would read it in; None if the files allow none."""

    name: str
    type: str | None
    absent_from_files: int = 0
    stored_types: list[str] = field(default_factory=list)  # only where files differ
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class PartitionKey:
    name: str
    values: int
    first: str | None
    last: str | None


@dataclass(frozen=True)
class Unreadable:
    file: str
    damaged: bool  # which `skip_damaged` passes over
    message: str


@dataclass(frozen=True)
class Inventory:
    """`files` and `bytes` count every file; `rows` are the live ones of those that can be read.

    Only a scan tells which rows are deleted by value, so with such deletes `rows` is a bound.
    """

    source: str
    version: int | None
    files: int
    bytes: int
    row_groups: int
    rows: int
    rows_are_exact: bool
    deleted_rows: int
    columns: list[Column]
    partitions: int
    partition_keys: list[PartitionKey]
    unreadable: list[Unreadable]


def take_inventory(lake: Lake) -> Inventory:
    assert isinstance(lake, ParquetLake)
    listing = lake.listing
    footers, unreadable = _read_footers(lake)
    filled = [(file, footer) for file, footer in footers if footer.groups]
    deleted = sum(map(sum, lake.count_dead(filled)))
    if listing.declared is None:
        columns = list(_inferred_columns(filled or footers, lake.keys, lake.location))
        partitions = [_folder_values(lake.keys, file) for file in lake.files]
    else:
        columns = [Column(column.name, str(column.type)) for column in lake.preview()]
        partitions = [dict(listing.partitions[file.name]) for file in lake.files]
    names = dict.fromkeys(name for values in partitions for name in values)
    return Inventory(
        source=lake.location,
        version=lake.version,
        files=len(lake.files),
        bytes=sum(file.size for file in lake.files),
        row_groups=sum(len(footer.groups) for _, footer in filled),
        rows=sum(group.rows for _, footer in filled for group in footer.groups) - deleted,
        rows_are_exact=not any(deletes.equalities for deletes in listing.deletes.values()),
        deleted_rows=deleted,
        columns=columns,
        partitions=len({frozenset(values.items()) for values in partitions if values}),
        partition_keys=[_key(name, {p[name] for p in partitions if name in p}) for name in names],
        unreadable=unreadable,
    )


def _read_footers(lake: ParquetLake) -> tuple[Footers, list[Unreadable]]:
    reader = FooterReader(lake.listing.store, _own_columns, ())

    def read(file: DataFile) -> Footer | Unreadable:
        try:
            return reader.read(*lake.listing.stored(file))
        except DataError as error:
            return Unreadable(file.name, isinstance(error, DamagedFileError), str(error))

    results = lake.listing.store.map(read, lake.files)
    return (
        [(file, r) for file, r in zip(lake.files, results, strict=True) if isinstance(r, Footer)],
        [result for result in results if isinstance(result, Unreadable)],
    )


def _own_columns(layout: Layout, context: None) -> Mapping[str, Stored]:
    """Each readable column under the file's own name, without what only its pages would tell."""
    stored = {column.name: layout.stored((column,)) for column in layout.fields}
    return {
        name: replace(column, has_order_in_pages=False, labels=None)
        for name, column in stored.items()
        if column.problem is None
    }


def _inferred_columns(footers: Footers, keys: Keys, location: str) -> Iterator[Column]:
    alike: dict[object, tuple[DataFile, Footer]] = {}
    counts: Counter[str] = Counter()
    for file, footer in footers:
        likeness = footer.layout, frozenset(keys.written[file.name]), footer.all_null
        counts[alike.setdefault(likeness, (file, footer))[0].name] += 1
    samples = list(alike.values())
    own_names = [
        [*(name for name in f.layout.types if name not in f.layout.index), *keys.written[file.name]]
        for file, f in samples
    ]
    # A name matches in any case, unless some file has it in two.
    in_two_cases = {
        folded
        for names in own_names
        for folded, count in Counter(name.casefold() for name in set(names)).items()
        if count > 1
    }
    spelled: dict[str, str] = {}
    for name in (name for names in own_names for name in names):
        spelled.setdefault(name if name.casefold() in in_two_cases else name.casefold(), name)
    for name in spelled.values():
        yield _column(name, InferredColumns(keys, [name], location, {}), samples, counts)


def _column(
    name: str, source: InferredColumns, samples: Footers, counts: Mapping[str, int]
) -> Column:
    """By the rules of a plan, for one of each kind of file. `counts` has the files like each."""
    source.reconsider([(file, replace(footer, columns={})) for file, footer in samples])
    located, problems = [], []
    for file, footer in samples:
        try:
            columns = source.locate(footer.layout, source.given(file))
        except Unmatchable as error:
            return Column(name, None, problems=[f"{file.path} {error}. Rewrite the file."])
        if name in columns and columns[name].problem is not None:
            problem = f"Column {name!r} of {file.path} cannot be read ({columns[name].problem})."
            return Column(name, None, problems=[problem])
        is_null = name in columns and columns[name].path[0] in footer.all_null
        all_null = (name,) if is_null else ()
        located.append((file, replace(footer, columns=columns, all_null=all_null)))
    lacking = [file for file, footer in located if source.absent(file, footer)]
    if lacking:
        problems.append(str(absent_column(name, lacking[0].path, "")))
    try:
        kind = str(source.kind(name, located, None))
    except DataError as error:
        kind = None
        problems.append(str(error))
    kinds = sorted({str(f.columns[name].kind) for _, f in located if f.columns and not f.all_null})
    absent = sum(counts[file.name] for file in lacking)
    return Column(name, kind, absent, kinds if len(kinds) > 1 else [], problems)


def _folder_values(keys: Keys, file: DataFile) -> dict[str, Any]:
    return {key: keys.value(file.name, key, as_text=False) for key in keys.written[file.name]}


def _key(name: str, values: set[Any]) -> PartitionKey:
    known = sorted(values - {None}, key=lambda value: (type(value).__name__, value))
    first, last = (str(known[0]), str(known[-1])) if known else (None, None)
    return PartitionKey(name, len(values), first, last)
