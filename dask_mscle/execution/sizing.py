"""How many rows go in a batch and in a task."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from dask_mscle.lake import Piece
from dask_mscle.options import AccessOptions

_BATCH_STORED_BYTES, _BATCH_VALUES = 6 << 20, 7_500_000
# A task ends with some work in Python, which weighs on one that has read less than this.
_TASK_BYTES = 32 << 20


def batch_rows(options: AccessOptions, columns: int, pieces: Iterable[Piece] = ()) -> int:
    """Large, so that threads seldom wait for the GIL; at most about 60 MB.

    Rows that take little storage have few values, and a longer batch of them repeats more.
    """
    sizes = np.array([(piece.rows or 0, piece.bytes) for piece in pieces], float).reshape(-1, 2)
    rows, size = sizes.sum(axis=0)
    most = np.clip(_BATCH_STORED_BYTES * rows / size if size else 0, 131_072, 1_048_576)
    return options.batch_rows or int(np.clip(_BATCH_VALUES // max(columns, 1), 4_096, most))


def task_rows(
    options: AccessOptions, pieces: Sequence[Piece], threads: int, shares_memory: bool = True
) -> int:
    """Several tasks for each thread even out the work; fewer where each result must be sent."""
    rows, size = sum(piece.rows or 0 for piece in pieces), sum(piece.bytes for piece in pieces)
    tasks = threads * int(np.clip(size // (_TASK_BYTES * threads), 4, 8 if shares_memory else 5))
    return options.task_rows or int(np.clip(-(-rows // tasks), 131_072, 8_000_000))
