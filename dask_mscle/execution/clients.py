"""Find or connect to a `distributed` cluster, and explain its failures."""

from __future__ import annotations

import contextlib
import logging
import os
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

from dask_mscle.errors import RunError, UsageError, did_you_mean
from dask_mscle.storage.redaction import redact

_SECONDS_TO_CLOSE = 5
_LOCAL = ("threads", "processes", "sync")


def active_client() -> Any:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError):
            return sys.modules["distributed"].get_client()
    return None


@contextlib.contextmanager
def own_client(scheduler: Any, timeout: float) -> Iterator[Any]:
    """Connect to a cluster, given as an object, an address or a scheduler file."""
    client = _connect(scheduler, timeout)
    try:
        yield client
    finally:
        _close(client)


def _connect(scheduler: Any, timeout: float) -> Any:
    from distributed import Client

    target = str(getattr(scheduler, "scheduler_address", scheduler))
    is_file = target.endswith(".json") or os.path.isfile(target)
    if not is_file and ":" not in target:
        raise UsageError(
            f"scheduler must be threads, processes, sync, an address such as tcp://host:8786, or "
            f"a scheduler file; got {target!r}.{did_you_mean(target, _LOCAL)}"
        )
    deadline = time.monotonic() + timeout
    while is_file and not os.path.isfile(target):
        if time.monotonic() > deadline:
            raise RunError(
                f"The scheduler file {target} did not appear in {timeout:g} s. Start the "
                "scheduler, or raise the timeout option."
            )
        time.sleep(0.1)
    where = {"scheduler_file" if is_file else "address": target}
    connected: Future[Any] = Future()

    def connect() -> None:
        try:
            connected.set_result(Client(**where, timeout=timeout, set_as_default=False))
        except Exception as error:
            connected.set_exception(error)

    # The client's own time-out does not cover a peer that accepts and then says nothing.
    threading.Thread(target=connect, daemon=True).start()
    try:
        return connected.result(timeout + 1)
    except Exception as error:
        reason = redact(str(error)) or f"no answer in {timeout:g} s"
        raise RunError(
            f"Cannot reach the scheduler at {redact(target)} ({reason}). Check that it is "
            "running, or raise the timeout option."
        ) from None


def _close(client: Any) -> None:
    # A client that is trying to reconnect would log a traceback above the real message.
    logger = logging.getLogger("distributed.client")
    disabled, logger.disabled = logger.disabled, True
    try:
        with contextlib.suppress(OSError):
            client.close(timeout=_SECONDS_TO_CLOSE)
    finally:
        logger.disabled = disabled


def explained(error: BaseException) -> BaseException:
    """A task's failure, in the user's terms where the cluster is the cause."""
    from distributed import KilledWorker

    if isinstance(error, KilledWorker):
        return RunError(
            "One task killed several workers in turn, most likely for lack of memory. Give "
            "workers more, or lower n or batch_rows."
        )
    if isinstance(error, ModuleNotFoundError):
        return RunError(f"The cluster lacks {error.name!r}. Install it there.")
    if isinstance(error, RuntimeError) and "deserialization" in str(error):
        return RunError(
            "The scheduler could not load the tasks. Install the same packages, dask-mscle "
            "among them, on the scheduler and the workers as here."
        )
    return error
