"""A pool of processes on this machine, which ends with its parent."""

from __future__ import annotations

import contextlib
import functools
import os
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from dask_mscle.errors import RunError


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it: a pool's processes outlive a SIGKILL."""
    import multiprocessing

    def watch() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def process_pool(count: int) -> Iterator[Callable[..., Any]]:
    """Give the Dask `get` function of a new pool."""
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor

    from dask.multiprocessing import get, get_context

    pool = ProcessPoolExecutor(count, mp_context=get_context(), initializer=_follow_parent)
    try:
        yield functools.partial(get, pool=pool, chunksize=1, optimize_graph=False)
    except BrokenProcessPool:
        raise RunError(
            "A worker process died: it ran out of memory, or the script that started it lacks "
            "an `if __name__ == '__main__'` guard."
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
