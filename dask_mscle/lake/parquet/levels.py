"""Read the levels of an ordered column, where a file has them among its pages."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dask_mscle.lake.conform import unwrap
from dask_mscle.lake.order import Order
from dask_mscle.lake.parquet import thrift
from dask_mscle.lake.parquet.arrow_reader import Fetch, FetchedFile, chunk_span, open_reader
from dask_mscle.lake.parquet.stored import Stored

Bin = tuple[Any, Any, str]  # its bounds, and its label
# Numbers of the fields of Parquet's PageHeader.
_PLAIN_SIZE, _STORED_SIZE, _DICTIONARY_HEADER = 2, 3, 7
_HEADER_BYTES = 64
_NUMBERS = {"INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}
_BUFFER_BYTES, _BATCH_ROWS = 1 << 20, 1 << 16
# No model takes more levels than this, and an ID would hold up the plan.
_MOST_LEVELS = 100_000


def dictionary_levels(fetch: Fetch, chunk: Any, kind: pa.DataType) -> Order:
    """Return the entries of a chunk's dictionary page; none if it has no such page."""
    start, end = chunk_span(chunk)
    if not any("DICTIONARY" in encoding for encoding in chunk.encodings):
        return ()
    page = fetch(start, min(end, max(chunk.data_page_offset, start + _HEADER_BYTES)))
    reader = thrift.Reader(page)
    header = reader.struct()
    count = header.get(_DICTIONARY_HEADER, {}).get(1, 0)
    if not 0 < count <= _MOST_LEVELS:
        return ()
    stop = reader.position + header[_STORED_SIZE]
    page += fetch(start + len(page), min(end, start + stop))
    plain = _decompress(page[reader.position : stop], chunk.compression, header[_PLAIN_SIZE])
    if chunk.physical_type == "BYTE_ARRAY":
        return tuple(dict.fromkeys(_texts(plain, count)))
    numbers = np.frombuffer(plain, _NUMBERS[chunk.physical_type], count)
    # Through text, so that a float32 is spelled as the level that was written.
    texts = numbers.astype(kind.to_pandas_dtype()).astype(str)
    return tuple(map(float if pa.types.is_floating(kind) else int, texts))


def _decompress(data: bytes, codec: str, size: int) -> bytes:
    if codec == "UNCOMPRESSED":
        return data
    if codec in ("SNAPPY", "GZIP", "BROTLI", "ZSTD"):
        return pa.decompress(data, size, codec.lower(), asbytes=True)
    # Writers disagree on whether a block of LZ4 has Hadoop's two lengths before it.
    with contextlib.suppress(OSError):
        if data[:4] == size.to_bytes(4, "big"):
            return pa.decompress(data[8:], size, "lz4_raw", asbytes=True)
    return pa.decompress(data, size, "lz4_raw", asbytes=True)


def _texts(plain: bytes, count: int) -> Iterator[str]:
    reader = thrift.Reader(plain)
    for _ in range(count):
        yield reader.take(int.from_bytes(reader.take(4), "little")).decode()


def bins_of(fetch: Fetch, size: int, metadata: Any, stored: Stored) -> tuple[Bin, ...]:
    """Return the distinct bins of a column. Only its rows tell them, so all of those are read."""
    assert stored.labels is not None
    file = FetchedFile(fetch, size)
    reader = open_reader(pa.PythonFile(file, "r"), metadata=metadata, buffer_size=_BUFFER_BYTES)
    groups = range(metadata.num_row_groups)
    bins: set[Bin] = set()
    bare = Stored(stored.path, stored.leaves, stored.kind)
    try:
        for batch in reader.iter_batches(_BATCH_ROWS, groups, stored.leaves, use_threads=False):
            found = stored.labels.factorize(unwrap(bare.values(batch)))[1]
            bins.update((one.left, one.right, str(one)) for one in found)
            if len(bins) > _MOST_LEVELS:
                break
    except Exception as error:
        raise file.failure or error from None
    return tuple(sorted(bins))


def order_of_bins(found: Sequence[Sequence[Bin]]) -> Order:
    """Rank the bins of all files by their bounds."""
    bins = sorted(set().union(*found))
    return tuple(label for _, _, label in bins) if len(bins) <= _MOST_LEVELS else ()
