"""What `inspect` prints for people."""

from __future__ import annotations

from dask_mscle.errors import printable
from dask_mscle.lake.parquet.inventory import Column, Inventory, PartitionKey

_MOST_FILES = 10
_WIDEST_CELL = 32


def as_text(found: Inventory) -> str:
    rows = f"{'' if found.rows_are_exact else 'at most '}{found.rows:,}"
    rows += f", besides {found.deleted_rows:,} deleted" if found.deleted_rows else ""
    rows += "" if found.rows_are_exact else "; only a scan tells how many are deleted by value"
    rows += ", in the files that can be read" if found.unreadable else ""
    facts = {
        "Source": found.source,
        "Version": found.version,
        "Rows": rows,
        "Files": f"{found.files:,}, with {_counted(found.row_groups, 'row group')}",
        "Size": _size(found.bytes),
        "Partitions": f"{found.partitions:,}" if found.partitions else None,
    }
    lines = [f"{name + ':':12}{text}" for name, text in facts.items() if text is not None]
    lines += [f"{'':12}{_key(key)}" for key in found.partition_keys]
    table = [("Column", "Type", ""), *((c.name, c.type or "?", _note(c)) for c in found.columns)]
    first, second = (min(max(len(row[k]) for row in table), _WIDEST_CELL) for k in (0, 1))
    lines += ["", *(f"{a:{first}}  {b:{second}}  {c}".rstrip() for a, b, c in table)]
    if problems := [problem for column in found.columns for problem in column.problems]:
        lines += ["", "These stop a fit that uses the column:", *(f"- {p}" for p in problems)]
    if found.unreadable:
        lines += ["", f"{_counted(len(found.unreadable), 'file')} cannot be read:"]
        lines += [f"- {file.message}" for file in found.unreadable[:_MOST_FILES]]
    if len(found.unreadable) > _MOST_FILES:
        lines.append("- ... and others, which --json lists.")
    return "".join(f"{printable(line)}\n" for line in lines)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _size(size: int) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit} ({size:,} bytes)"
    return _counted(size, "byte")


def _key(key: PartitionKey) -> str:
    span = (key.first or "null") if key.first == key.last else f"{key.first} to {key.last}"
    return f"{key.name}: {_counted(key.values, 'value')}, {span}"


def _note(column: Column) -> str:
    notes = [f"stored as {' and '.join(column.stored_types)}"] if column.stored_types else []
    if column.absent_from_files:
        notes.append(f"absent from {_counted(column.absent_from_files, 'file')}")
    return "; ".join(notes)
