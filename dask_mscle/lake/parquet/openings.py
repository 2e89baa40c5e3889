"""What it costs to read the first row of a row group: each column's dictionary and first page."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection

from dask_mscle.lake.parquet import thrift

HEAD_BUFFER_BYTES = 16 << 10
# The usual limit of a page, which a writer overshoots a little. DuckDB's is 100 MB.
_PAGE_BYTES = (1 << 20) + (64 << 10)
# In a shorter row group, the pages' length is not worth a request.
_FEWEST_ROWS = 100_000
_HEADER_BYTES = 256
_UNEVENNESS = 1.2
# The fields of a page's header for either version of a data page, and that of its values in both.
_DATA_HEADERS, _VALUES = (5, 8), 1

Span = tuple[int, int, int]  # where a chunk starts, where its data pages do, and where it ends


class Openings:
    """For one file. Its footer does not tell, but most writers also limit the rows in a page."""

    def __init__(self, fetch: Callable[[int, int], bytes], created_by: str) -> None:
        self._fetch, self._is_limited = fetch, not created_by.startswith("DuckDB")
        self._page_rows: float | None = None

    def bytes_of(self, spans: Collection[Span], rows: int) -> int:
        share = self._share(spans, rows)
        total = 0
        for start, data, end in spans:
            page = min(int((end - data) * share), _PAGE_BYTES) if self._is_limited else end
            total += min(end, data + page + HEAD_BUFFER_BYTES) - start
        return total

    def _share(self, spans: Collection[Span], rows: int) -> float:
        """Of a chunk's data, in its first page."""
        if not (self._is_limited and spans and rows >= _FEWEST_ROWS):
            return 1.0
        if self._page_rows is None:
            # No other column has more rows in a page than the smallest.
            _, data, end = min(spans, key=lambda span: span[2] - span[1])
            values = _first_values(self._fetch(data, min(end, data + _HEADER_BYTES)))
            self._page_rows = values if values and values < rows else math.inf
        return min(_UNEVENNESS * self._page_rows / rows, 1.0)


def _first_values(start: bytes) -> int | None:
    """None where the header is not a data page's. Any damage is for the read to report."""
    try:
        header = thrift.Reader(start).struct()
    except ValueError:
        return None
    parts = (header.get(field) for field in _DATA_HEADERS)
    values = next((part.get(_VALUES) for part in parts if isinstance(part, dict)), None)
    return values if isinstance(values, int) and values > 0 else None
