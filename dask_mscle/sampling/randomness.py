"""Each row's uniform number, which depends on the seed, the file's name and the row's position."""

from __future__ import annotations

import functools

import numpy as np
import pyarrow as pa

from dask_mscle.stats.arrays import Array
from dask_mscle.stats.hashing import stable_hash

# PCG64's state follows state * this + increment, modulo 2^128.
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645


def row_uniforms(seed: int, purpose: str, file: str, first_row: int, rows: int) -> Array:
    """One stream per file, entered at `first_row` by jumping ahead."""
    stream = _stream(seed, purpose, file).advance(int(first_row))
    # Arrow's allocator reuses memory. On Dask's workers, NumPy's is set to map it afresh each time.
    out = np.frombuffer(pa.allocate_buffer(8 * rows), np.float64)
    return np.random.Generator(stream).random(out=out)


def stream_words(seed: int, purpose: str, file: str, first_row: int) -> Array:
    """For the compiled loop, which draws the same numbers.

    The high and low words of the state before `first_row`, the multiplier and the increment.
    """
    state, increment = _start(seed, purpose, file)
    power = pow(_MULTIPLIER, int(first_row), (_MULTIPLIER - 1) << 128)
    state = state * power + increment * ((power - 1) // (_MULTIPLIER - 1))
    words = (part >> shift for part in (state, _MULTIPLIER, increment) for shift in (64, 0))
    return np.array([word % 2**64 for word in words], np.uint64).view(np.int64)


def _stream(seed: int, purpose: str, file: str) -> np.random.PCG64:
    return np.random.PCG64(stable_hash(purpose, seed, file))


@functools.lru_cache(maxsize=256)
def _start(seed: int, purpose: str, file: str) -> tuple[int, int]:
    found = _stream(seed, purpose, file).state["state"]
    return found["state"], found["inc"]
