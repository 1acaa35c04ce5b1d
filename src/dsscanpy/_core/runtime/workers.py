"""Where block work runs: on threads of this process, or on a Dask cluster.

Compiled loops are serial and release the GIL. Parallelism comes from handing blocks to workers,
so results do not depend on their number, and Ctrl-C is seen between blocks.
"""

from __future__ import annotations

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import length_hint
from typing import TYPE_CHECKING, Any, TypeVar

from dsscanpy._core.runtime import blas, pieces, progress
from dsscanpy._core.runtime.dask_client import DaskWorkers, computed_here

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

_T = TypeVar("_T")
# This many rows of coordinates are a few MB, which stay in the cache and are worth a thread's time.
BLOCK_ROWS = 8192
# Sending a task to a cluster takes some 10 ms, so up to this many travel as one.
_MOST_JOINED = 8


@dataclass(frozen=True)
class _Context:
    threads: int = 1
    pool: ThreadPoolExecutor | None = None
    cluster: DaskWorkers | None = None
    blas_threads: int = 1

    @property
    def window(self) -> int:
        return 2 * self.threads

    def submit(self, function: Callable[..., _T], *arguments: Any) -> Future[_T]:
        if self.pool is not None:
            return self.pool.submit(function, *arguments)
        done: Future[_T] = Future()
        done.set_result(function(*arguments))
        return done


_context: ContextVar[_Context | None] = ContextVar("dsscanpy_workers", default=None)


@contextmanager
def running(threads: int, *, client: Any = None) -> Iterator[None]:
    """Run the enclosed block work on `threads` threads, or on the workers of `client`."""
    cluster = None if client is None else DaskWorkers(client)
    with blas.single() as allowed:
        pool = (
            ThreadPoolExecutor(threads, initializer=blas.hold_this_thread) if threads > 1 else None
        )
        token = _context.set(_Context(threads, pool, cluster, min(threads, allowed)))
        try:
            yield
        finally:
            _context.reset(token)
            if pool is not None:
                pool.shutdown(cancel_futures=True)


@contextmanager
def parallel_blas() -> Iterator[None]:
    """Give BLAS our threads, within the user's own limit, for a product outside block work."""
    context = _context.get()
    with nullcontext() if context is None else blas.on_threads(context.blas_threads):
        yield


def computed(lazy: Any) -> Any:
    """Compute a Dask collection. Dask's own default would wait for a cluster without workers."""
    cluster = (_context.get() or _Context()).cluster
    return lazy.compute() if cluster and cluster.threads else computed_here(lazy)


def on_cluster() -> bool:
    """Whether `map_blocks` sends its tasks away."""
    return (_context.get() or _Context()).cluster is not None


def kept(blocks: Callable[[], Iterable[Any]], length: int) -> Callable[[], Iterable[Any]]:
    """The same `length` tasks for `map_blocks`, which a cluster's workers keep between passes."""
    return pieces.of_stream(blocks, length).copy if on_cluster() else blocks


def spans(n: int, size: int) -> list[slice]:
    """Cut `range(n)` into consecutive slices of at most `size`."""
    size = max(1, int(size))
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def map_blocks(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> Iterator[_T]:
    """Yield `function(task, *shared)` in order.

    A task may be a Dask delayed value. If `on_cluster`, it may hold pieces.
    """
    context = _context.get() or _Context()
    if (cluster := context.cluster) is None:
        results = _on_threads(_on_loaded, tasks, function, *shared)
    elif isinstance(tasks, list) and not any(hasattr(task, "dask") for task in tasks):
        size = min(_MOST_JOINED, len(tasks) // (2 * (cluster.window or context.window)))
        runs = [tuple(tasks[run]) for run in spans(len(tasks), size)]
        results = chain.from_iterable(_on_cluster(cluster, partial(_each, function), runs, shared))
    else:
        results = _on_cluster(cluster, function, tasks, shared)
    return progress.counted(results, length_hint(tasks))


def map_local(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> Iterator[_T]:
    """Like `map_blocks`, but always in this process: for work too light to send away."""
    return progress.counted(_on_threads(function, tasks, *shared), length_hint(tasks))


def run_local(function: Callable[..., object], tasks: Iterable[Any], *shared: Any) -> None:
    """Run `function` on every task for what it writes into `shared`."""
    deque(map_local(function, tasks, *shared), maxlen=0)


def _on_cluster(
    cluster: DaskWorkers, function: Callable[..., _T], tasks: Iterable[Any], shared: tuple[Any, ...]
) -> Iterator[_T]:
    context = _context.get() or _Context()

    def here(task: Any) -> Future[_T]:
        return context.submit(_on_loaded, pieces.loaded(task), function, *shared)

    submit = cluster.submitter(function, shared, here)
    return _in_order(submit, tasks, lambda: cluster.window or context.window)


def _each(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> list[_T]:
    return [function(task, *shared) for task in tasks]


def _on_loaded(task: Any, function: Callable[..., _T], *shared: Any) -> _T:
    if hasattr(task, "dask"):
        task = computed_here(task)
    return function(task, *shared)


def _on_threads(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> Iterator[_T]:
    context = _context.get() or _Context()
    if context.pool is None or (isinstance(tasks, list) and len(tasks) == 1):
        return (function(task, *shared) for task in tasks)
    return _in_order(
        lambda task: context.submit(function, task, *shared), tasks, lambda: context.window
    )


def _in_order(
    submit: Callable[[Any], Any], tasks: Iterable[Any], window: Callable[[], int]
) -> Iterator[Any]:
    """Keep at most `window` tasks in flight, which bounds the memory that blocks take."""
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(task))
            while len(pending) >= window():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
