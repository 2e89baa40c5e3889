"""Who uses the cores: BLAS, or the threads that call it."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

# More would mostly wait for the GIL.
_MOST_THREADS = 16
_MANY_COEFFICIENTS = 1000
_REUSED_BYTES = 16 << 20
_lent, _lock = threading.local(), threading.Lock()


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    return max((library.num_threads or 1 for library in _blas().lib_controllers), default=1)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Enter it in each thread that works, and around them all in the thread that waits.

    Some libraries have a limit for each thread, and others one for the process, which only the
    thread that set it can lift. So whichever thread finds no limit sets one, and lifts it.
    """
    with contextlib.ExitStack() as stack:
        with _lock:
            if _blas_threads() > 1:
                stack.enter_context(_blas().limit(limits=1))
        yield


@contextlib.contextmanager
def all_cores(coefficients: int = 0) -> Iterator[None]:
    """Give BLAS's threads to `in_parallel`, which outside this, as in a task, is serial.

    BLAS shares thin products poorly, and its idle threads spin. It keeps them only where there
    are so many coefficients that square matrices take most of the time.
    """
    # Once glibc has freed a block this large, it reuses smaller ones. Until then it maps each of
    # NumPy's temporaries afresh, which takes three times as long as computing them.
    np.empty(_REUSED_BYTES, np.uint8)
    threads, before = _blas_threads(), getattr(_lent, "pool", None)
    limit = one_blas_thread() if coefficients < _MANY_COEFFICIENTS else contextlib.nullcontext()
    with limit, ThreadPoolExecutor(min(threads, _MOST_THREADS), "mscle-fit") as pool:
        _lent.pool = pool if threads > 1 else None
        try:
            yield
        finally:
            _lent.pool = before


def in_parallel(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Like `map`. The results do not depend on the number of threads."""
    pool = getattr(_lent, "pool", None)
    if pool is None or len(items) < 2:
        yield from map(function, items)
        return
    errors = np.geterr()  # which each thread has for itself

    def call(item: T) -> R:
        with one_blas_thread(), np.errstate(**errors):
            return function(item)

    with one_blas_thread():
        yield from pool.map(call, items)


def stretches(length: int, step: int) -> list[slice]:
    """Cut a range into equal parts of at most `step`; an empty one into one."""
    count = max(-(-length // step), 1)
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def by_column(function: Callable[[T], R], columns: Sequence[T], rows: int) -> list[R]:
    """Apply `function` to each column, in parallel where there is enough to gain."""
    if rows < 20_000 or rows * len(columns) < 2_500_000:
        return [*map(function, columns)]
    step = max(min(1_000_000 // rows, len(columns) // 4), 1)
    parts = in_parallel(lambda some: [*map(function, columns[some])], stretches(len(columns), step))
    return [result for part in parts for result in part]
