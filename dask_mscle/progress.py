"""Progress and timing: a bar on a terminal, log lines elsewhere, both on standard error."""

from __future__ import annotations

import contextlib
import logging
import sys
import time
from collections.abc import Callable, Iterator

log = logging.getLogger("dask_mscle")
# Results carry their warnings, so a program that sets up no logging need not see them twice.
log.addHandler(logging.NullHandler())

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start


@contextlib.contextmanager
def progress(stage: str, tasks: int, bar: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of tasks that have just finished."""
    if bar and sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(total=tasks, desc=stage, unit="task", leave=False, file=sys.stderr) as shown:
            yield shown.update
        return
    done, last = 0, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, last
        done += count
        if done == tasks or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            log.info("%s: %d of %d tasks", stage, done, tasks)
            last = time.monotonic()

    yield advance
