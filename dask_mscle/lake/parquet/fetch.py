"""Fetch column chunks from a remote filesystem ahead of the decoder, in bounded memory.

Arrow's own read-ahead holds all that it has fetched until the file is closed, and bridges the gaps
between chunks. Here the wanted bytes are cut into blocks, requested in the order in which the
decoder will ask for them, and dropped once it has.
"""

from __future__ import annotations

import bisect
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

from dask_mscle.lake.parquet.arrow_reader import FetchedFile, chunk_span
from dask_mscle.lake.parquet.planned_file import LARGE_FOOTER_BYTES, Contents, PlannedFile
from dask_mscle.lake.values import Piece
from dask_mscle.storage.filesystems import Store

THREADS = 24
WINDOW_BYTES = 64 << 20
LARGEST_BLOCK = 4 << 20
SMALLEST_SLICE = 256 << 10
_FILES_AHEAD = 16


@dataclass(eq=False, slots=True)
class Block:
    """The bytes of one request. `following` is the block that is expected to be wanted next."""

    planned: PlannedFile
    start: int
    end: int
    following: Block | None = field(default=None, repr=False)
    is_ahead: bool = False
    served: int = 0
    data: Future[bytes] | None = None
    dropped: bool = False


def block_spans(
    contents: Contents, pieces: Sequence[Piece], batch_rows: int
) -> list[tuple[int, int]]:
    """Cover the wanted chunks exactly, in about the order of decoding."""
    leaves = [leaf for numbers in contents.leaves.values() for leaf in numbers]
    spans: list[tuple[int, int]] = []
    for piece in pieces:
        group = contents.metadata.row_group(piece.group)
        # The decoder advances through all columns together, so a large row group is fetched in
        # rounds, with a slice of each column in each.
        rounds = min(-(-piece.bytes * 4 // WINDOW_BYTES), -(-(piece.rows or 1) // batch_rows))
        slices = [s for leaf in leaves for s in _slices(group.column(leaf), rounds)]
        for _, start, end in sorted(slices):
            if spans and spans[-1][1] == start and end - spans[-1][0] <= LARGEST_BLOCK:
                spans[-1] = (spans[-1][0], end)
            else:
                spans.append((start, end))
    return spans


def _slices(chunk: Any, rounds: int) -> Iterator[tuple[int, int, int]]:
    """Yield (round, start, end) for the slices of one chunk."""
    start, end = chunk_span(chunk)
    if SMALLEST_SLICE < chunk.data_page_offset - start < end - start:
        # The very first row needs the whole dictionary.
        yield 0, start, chunk.data_page_offset
        start = chunk.data_page_offset
    size = end - start
    count = max(min(rounds, size // SMALLEST_SLICE), -(-size // LARGEST_BLOCK))
    for k in range(count):
        yield k * rounds // count, start + size * k // count, start + size * (k + 1) // count


class Fetcher:
    """Fetches for the files of one split, which must be opened in order, by one thread.

    Parameters
    ----------
    jobs
        Each file, and the pieces of it to fetch ahead.
    """

    def __init__(
        self,
        store: Store,
        jobs: Sequence[tuple[PlannedFile, Sequence[Piece]]],
        columns: Sequence[str],
        batch_rows: int,
    ) -> None:
        self.pool = ThreadPoolExecutor(THREADS, thread_name_prefix="mscle-fetch")
        self.store = store
        self._jobs = jobs
        self._columns = columns
        self._batch_rows = batch_rows
        self._current = 0
        self._footers: dict[int, Future[Contents]] = {}
        self._blocks: dict[int, list[Block]] = {}
        self._queue: deque[Block] = deque()
        self._ahead = 0

    def close(self) -> None:
        self.pool.shutdown(cancel_futures=True)

    def open(self, job: int) -> tuple[Contents, list[Block]]:
        """Move on to a file. Return its footer, and its blocks in order of position."""
        self._footers.pop(job - 1, None)
        for block in self._blocks.pop(job - 1, ()):
            self.drop(block)
        self._current = job
        for ahead in range(job, min(job + _FILES_AHEAD, len(self._jobs))):
            planned = self._jobs[ahead][0]
            if ahead not in self._footers:
                self._footers[ahead] = self.pool.submit(planned.contents, self.store, self._columns)
            if ahead > job and planned.footer_length > LARGE_FOOTER_BYTES:
                break
        contents = self._footers[job].result()
        if job not in self._blocks:
            self._enqueue(job)
        self.top_up()
        return contents, sorted(self._blocks[job], key=lambda block: block.start)

    def _enqueue(self, job: int) -> None:
        planned, pieces = self._jobs[job]
        spans = block_spans(self._footers[job].result(), pieces, self._batch_rows)
        self._blocks[job] = [Block(planned, start, end) for start, end in spans]
        for block, following in pairwise(self._blocks[job]):
            block.following = following
        self._queue.extend(self._blocks[job])

    def top_up(self) -> None:
        """Request blocks until the window is full."""
        while self._ahead < WINDOW_BYTES:
            if self._queue:
                self.request(self._queue.popleft())
                continue
            job = self._current + len(self._blocks)
            footer = self._footers.get(job)
            # The fault of a later file waits for that file's turn.
            if footer is None or not footer.done() or footer.exception():
                return
            self._enqueue(job)

    def request(self, block: Block) -> None:
        if block.data is None and not block.dropped:
            planned = block.planned
            block.data = self.pool.submit(
                self.store.read, planned.file, planned.path, block.start, block.end
            )
            block.is_ahead = True
            self._ahead += block.end - block.start

    def claim(self, block: Block) -> None:
        """Note that the decoder has reached `block`.

        It leaves the window, since a wide file has more blocks in use, one for each column, than
        a window holds. Pages need not divide a chunk as the rounds do, so the decoder may also
        have jumped the queue; it will then do the same in the next columns.
        """
        self.request(block)
        self._leave_window(block)
        following = block.following
        for _ in range(THREADS):
            if following is None or self._ahead >= 2 * WINDOW_BYTES:
                break
            self.request(following)
            following = following.following

    def drop(self, block: Block) -> None:
        self._leave_window(block)
        block.data, block.dropped = None, True

    def _leave_window(self, block: Block) -> None:
        if block.is_ahead:
            block.is_ahead = False
            self._ahead -= block.end - block.start


class RemoteFile(FetchedFile):
    """A file that is served from `blocks`. What no block holds is fetched on the spot."""

    def __init__(
        self, fetcher: Fetcher, planned: PlannedFile, blocks: Sequence[Block] = ()
    ) -> None:
        super().__init__(partial(fetcher.store.read, planned.file, planned.path), planned.file.size)
        self._fetcher = fetcher
        self._blocks = blocks
        self._ends = [block.end for block in blocks]

    def _between(self, start: int, end: int) -> bytes | memoryview:
        parts = list(self._parts(start, end))
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _parts(self, start: int, end: int) -> Iterator[bytes | memoryview]:
        first = bisect.bisect_right(self._ends, start)
        last = bisect.bisect_left(self._ends, end)
        blocks = [b for b in self._blocks[first : last + 1] if b.start < end and not b.dropped]
        for block in blocks:
            if not block.served:
                self._fetcher.claim(block)
        for block in blocks:
            if start < block.start:
                yield self._fetch(start, block.start)
                start = block.start
            stop = min(end, block.end)
            if block.data is not None and start < stop:
                yield memoryview(block.data.result())[start - block.start : stop - block.start]
                block.served += stop - start
                start = stop
            if block.served >= block.end - block.start:
                self._fetcher.drop(block)
        if start < end:
            yield self._fetch(start, end)
        if blocks:
            self._fetcher.top_up()
