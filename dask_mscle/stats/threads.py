"""Who uses the cores: BLAS, or the threads that call it."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .arrays import Array

T = TypeVar("T")


@functools.cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """The limit is per process, so it holds from the first thread in to the last thread out."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = _blas().limit(limits=1)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()


def parallel_sum(function: Callable[[T], Array], items: Iterable[T]) -> Array:
    """Sum in order, on as many threads as BLAS would use, which shares thin products poorly."""
    threads = max((library["num_threads"] for library in _blas().info()), default=1)
    with one_blas_thread, ThreadPoolExecutor(threads) as pool:
        return functools.reduce(lambda total, part: total + part, pool.map(function, items))
