"""The one module that builds and runs Dask graphs."""

from __future__ import annotations

import contextlib
import functools
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from dask_mscle import __version__
from dask_mscle.errors import RunError
from dask_mscle.execution.clients import active_client, explained, own_client
from dask_mscle.execution.processes import process_pool
from dask_mscle.execution.transport import pack, unpack
from dask_mscle.lake import Split
from dask_mscle.options import AccessOptions
from dask_mscle.stats.threads import one_blas_thread

T = TypeVar("T")
SplitTask = Callable[[Split, Any], T]
Advance = Callable[[int], None]

_FAN_IN = 4
# On a cluster the client follows this many tasks at most, to keep its traffic small.
_MOST_MARKERS = 100
# Unmarked, up to two tasks for each of a cluster's threads all go to the worker that has the model.
_SPREAD: dict[str, Any] = {"_data_producer": True} if hasattr(Task, "data_producer") else {}


def _leaf(shared: tuple[SplitTask[T], Any, str], split: Split, partition: Any = None) -> T:
    if shared[2] != __version__:
        raise RunError(
            f"A worker has dask-mscle {__version__} and the client {shared[2]}. Install the same "
            "release everywhere."
        )
    with one_blas_thread():
        return shared[0](split, partition)


def _branch(shared: tuple[Any, Callable[[Sequence[T]], T], str], *parts: T) -> T:
    with one_blas_thread():
        return shared[1](parts)


def _concatenate(parts: Sequence[list[T]]) -> list[T]:
    return [item for part in parts for item in part]


def _listed(work: SplitTask[T], split: Split, partition: Any) -> list[T]:
    return [work(split, partition)]


def _marker(result: object) -> None:
    """Tells the client that a task is done, without sending its result."""


def _reduction(
    work: SplitTask[T], merge: Callable[[Sequence[T]], T], splits: Sequence[Split]
) -> tuple[dict[Any, Any], Any, list[Any]]:
    """Return the graph, the key of its result, and those of the tasks that read the splits."""
    run = uuid.uuid4().hex
    shared = f"model-{run}"
    graph: dict[Any, Any] = {shared: DataNode(shared, (work, merge, __version__))}
    upstream = {
        id(s.dependency.dask): s.dependency.dask for s in splits if s.dependency is not None
    }
    for source in upstream.values():
        graph.update(source)
    layer = leaves = [(f"scan-{run}", index) for index in range(len(splits))]
    for key, split in zip(leaves, splits, strict=True):
        partition = None if split.dependency is None else TaskRef(split.dependency.key)
        hint = _SPREAD if partition is None else {}
        graph[key] = Task(key, _leaf, TaskRef(shared), split, partition, **hint)
    while len(layer) > 1:
        # Rather one more part in a merge than one more layer.
        step = len(layer) if len(layer) == _FAN_IN + 1 else _FAN_IN
        groups = [layer[start : start + step] for start in range(0, len(layer), step)]
        layer = [(f"merge-{run}", len(graph) + index) for index in range(len(groups))]
        for key, group in zip(layer, groups, strict=True):
            graph[key] = Task(key, _branch, TaskRef(shared), *map(TaskRef, group))
    return graph, layer[0], leaves


class Executor:
    """Runs work over splits on this machine."""

    def __init__(self, get: Callable[..., Any], threads: int, shares_memory: bool = True) -> None:
        self._get, self._threads, self.shares_memory = get, threads, shares_memory

    @property
    def threads(self) -> int:
        return self._threads

    def map(
        self, work: SplitTask[T], splits: Sequence[Split], advance: Advance | None = None
    ) -> list[T]:
        return self.reduce(functools.partial(_listed, work), _concatenate, splits, advance)

    def reduce(
        self,
        work: SplitTask[T],
        merge: Callable[[Sequence[T]], T],
        splits: Sequence[Split],
        advance: Advance | None = None,
    ) -> T:
        """Merge in a tree of fixed shape, so that the result does not depend on timing."""
        if not splits:
            return merge([])
        graph, root, leaves = _reduction(work, merge, splits)
        if advance is None:
            return self._compute(graph, root, [], lambda count: None)
        return self._compute(graph, root, leaves, advance)

    def _compute(
        self, graph: dict[Any, Any], root: Any, leaves: list[Any], advance: Advance
    ) -> Any:
        """`advance` is told as the `leaves` are done."""
        counted = set(leaves)

        def after_task(key: Any, *rest: Any) -> None:
            if key in counted:
                advance(1)

        with one_blas_thread():
            return self._get(graph, root, callbacks=[(None, None, None, after_task, None)])


class ClusterExecutor(Executor):
    """Runs work on a `distributed` cluster, and gives up on one that has no workers.

    It submits before it waits for any, because an adaptive cluster starts them only on demand.
    """

    def __init__(self, client: Any, timeout: float) -> None:
        self._client, self._timeout, self.shares_memory = client, timeout, False

    @property
    def threads(self) -> int:
        return max(self._worker_threads(), 1)

    def _worker_threads(self) -> int:
        with self._connection():
            answer = self._client.sync(
                self._client.scheduler.ncores, workers=None, callback_timeout=self._timeout
            )
        return sum(answer.values())

    @contextlib.contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            lost = self._client.status != "running" or self._client.scheduler is None
            if not (lost or isinstance(error, CancelledError | OSError)):
                raise
            raise RunError(
                f"Lost the connection to the scheduler ({type(error).__name__}). Run again; "
                "with the state option the run resumes where it stopped."
            ) from None

    def _compute(
        self, graph: dict[Any, Any], root: Any, leaves: list[Any], advance: Advance
    ) -> Any:
        stride = max(-(-len(leaves) // _MOST_MARKERS), 1)
        keys = [(f"done-{leaf[0]}", leaf[1]) for leaf in leaves[::stride]]
        for key, leaf in zip(keys, leaves[::stride], strict=True):
            graph[key] = Task(key, _marker, TaskRef(leaf))
        packed = f"packed-{uuid.uuid4().hex}"
        graph[packed] = Task(packed, pack, TaskRef(root))
        with self._connection(), warnings.catch_warnings():
            # Its advice is for graphs that hold data; this one holds only the list of files.
            warnings.filterwarnings("ignore", "Sending large graph")
            result, *markers = self._client.get(graph, [packed, *keys], sync=False)
        left, deadline = len(leaves), time.monotonic() + self._timeout
        try:
            while True:
                with self._connection(), contextlib.suppress(TimeoutError):
                    # Not `distributed.wait`, which needs this client to be the default one.
                    result.exception(timeout=0.5)
                if result.done():
                    break
                if self._worker_threads():
                    deadline = time.monotonic() + self._timeout
                elif time.monotonic() > deadline:
                    raise RunError(
                        f"The cluster at {self._client.scheduler.address} has had no workers for "
                        f"{self._timeout:g} s. Start some, or raise the timeout option."
                    )
                for marker in [marker for marker in markers if marker.done()]:
                    # Released, or a worker's death would have its task computed again for it.
                    markers.remove(marker)
                    marker.release()
                    if left > stride:
                        advance(stride)
                        left -= stride
            if result.status == "error":
                raise explained(result.exception()).with_traceback(result.traceback())
            with self._connection():
                value = unpack(result.result())
            advance(left)
            return value
        finally:
            for future in (result, *markers):
                future.release()


def local_threads(options: AccessOptions) -> int:
    return 1 if options.scheduler == "sync" else options.threads or CPU_COUNT


def _get_on_threads(graph: dict[Any, Any], root: Any, threads: int, **settings: Any) -> Any:
    """The threads end with the graph, since Arrow's allocator keeps memory for each that lives."""
    from dask.threaded import get

    pool = ThreadPoolExecutor(threads, "mscle-task")
    try:
        result = get(graph, root, pool=pool, **settings)
    finally:
        # An error or an interrupt should not wait for the tasks that are running.
        pool.shutdown(wait=False)
    pool.shutdown()
    return result


def threaded(threads: int) -> Executor:
    return Executor(functools.partial(_get_on_threads, threads=threads), threads)


@contextlib.contextmanager
def open_executor(options: AccessOptions) -> Iterator[Executor]:
    scheduler, threads = options.scheduler, local_threads(options)
    if scheduler is None:
        scheduler = active_client() or "threads"
    if hasattr(scheduler, "submit") and hasattr(scheduler, "scheduler"):
        yield ClusterExecutor(scheduler, options.timeout)
    elif scheduler == "sync":
        from dask.local import get_sync

        yield Executor(get_sync, 1)
    elif scheduler == "threads":
        yield threaded(threads)
    elif scheduler == "processes":
        with process_pool(threads) as get:
            yield Executor(get, threads, shares_memory=False)
    else:
        with own_client(scheduler, options.timeout) as client:
            yield ClusterExecutor(client, options.timeout)
