"""The output of a Spark stream. Its log lists the committed files; a failed batch leaves others."""

from __future__ import annotations

import json
import posixpath
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

from dask_mscle.errors import UsageError
from dask_mscle.lake.discovery.entries import names_in
from dask_mscle.lake.discovery.snapshot import LiveFile, Snapshot, TableFormat, fetch, reading_log
from dask_mscle.storage.filesystems import Store

_LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")


def read_spark(store: Store, root: str, version: int | None) -> Snapshot:
    """List the files that the stream has committed."""
    if version is not None:
        raise UsageError(f"{store.show(root)} is a Spark stream's output, which has no versions.")
    folder = posixpath.join(root, _LOG)
    with reading_log(store, root, "Spark streaming"):
        names = _current_batches(names_in(store, folder))
        texts = store.map(lambda name: fetch(store, posixpath.join(folder, name)), names)
        actions = dict(
            action for pair in zip(names, texts, strict=True) for action in _actions(*pair)
        )
        keys = {name.partition("=")[0] for name in names_in(store, root) if "=" in name}
    added = (url for url, action in actions.items() if action == "add")
    paths = dict.fromkeys(posixpath.join(root, _below(url, keys)) for url in added)
    return Snapshot(root, [LiveFile(path) for path in paths])


def _current_batches(names: Sequence[str]) -> list[str]:
    """The last compacted file, which holds all before it, and each batch since."""
    batches = [found for found in map(_BATCH.fullmatch, names) if found]
    start = max((int(found[1]) for found in batches if found[2]), default=-1)
    later = {int(found[1]): found[0] for found in batches if int(found[1]) > start}
    for number in range(start + 1, start + 1 + len(later)):
        if number not in later:
            raise ValueError(f"it lacks batch {number}")
    compacted = [f"{start}.compact"] if start >= 0 else []
    return compacted + [later[number] for number in sorted(later)]


def _actions(name: str, text: bytes) -> Iterator[tuple[str, str]]:
    version, *lines = text.splitlines() or [b""]
    if version != b"v1":
        raise ValueError(f"batch {name} does not begin with 'v1'")
    for entry in map(json.loads, filter(bytes.strip, lines)):
        if not entry.get("isDir"):
            yield entry["path"], entry["action"]


def _below(url: str, first_keys: set[str]) -> str:
    """A file's path below the output's folder, which may have been elsewhere at the time.

    Only partition folders lie between, and the first of them has one of `first_keys`.
    """
    parts = unquote(url).split("/")
    start = place = len(parts) - 1
    while place and "=" in parts[place - 1]:
        place -= 1
        if parts[place].partition("=")[0] in first_keys:
            start = place
    return "/".join(parts[start:])


SPARK = TableFormat("Spark streaming", _LOG, read_spark, has_plain_files=True)
