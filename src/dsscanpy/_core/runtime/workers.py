"""Where block work runs: on threads of this process, or on a Dask cluster.

Compiled loops are serial and release the GIL. Parallelism comes from handing blocks to workers,
so results do not depend on their number, and Ctrl-C is seen between blocks.
"""

from __future__ import annotations

import warnings
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import ThreadpoolController

from dsscanpy._core.runtime.dask_client import DaskWorkers

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator

_T = TypeVar("_T")
_QUIET_SECONDS = 2.0  # a bar for a shorter stage would only flicker
# Rows of coordinates in a block: a few MB, which stay in the cache and are worth a thread's while.
BLOCK_ROWS = 8192


@dataclass
class _Context:
    threads: int = 1
    progress: bool = False
    pool: ThreadPoolExecutor | None = None
    cluster: DaskWorkers | None = None
    blas_threads: int = 1
    bars: list[Any] = field(default_factory=list)


_context: ContextVar[_Context | None] = ContextVar("dsscanpy_workers", default=None)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def running(threads: int, *, progress: bool = False, client: Any = None) -> Iterator[None]:
    """Run the enclosed block work on `threads` threads, or on the workers of `client`."""
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    cluster = None if client is None else DaskWorkers(client)
    allowed = min([threads, *(library.num_threads for library in _blas().lib_controllers)])
    token = _context.set(_Context(threads, progress, pool, cluster, allowed))
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _context.reset(token)
        if pool is not None:
            pool.shutdown(cancel_futures=True)


@contextmanager
def parallel_blas() -> Iterator[None]:
    """Give BLAS our threads, within the user's own limit, for a product outside block work."""
    context = _context.get()
    with nullcontext() if context is None else _blas().limit(limits=context.blas_threads):
        yield


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Count the enclosed blocks on a progress bar, which shows once the stage proves slow."""
    context = _context.get()
    if context is None or not context.progress or context.bars:
        yield
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    with tqdm(desc=label, unit=" blocks", delay=_QUIET_SECONDS, leave=False) as bar:
        context.bars.append(bar)
        try:
            yield
        finally:
            context.bars.clear()


def spans(n: int, size: int) -> list[slice]:
    """Cut `range(n)` into consecutive slices of at most `size`."""
    size = max(1, int(size))
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def map_blocks(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> Iterator[_T]:
    """Yield `function(task, *shared)` in order. A task may be a Dask delayed value."""
    context = _context.get() or _Context()
    if context.cluster is None:
        return map_local(_on_loaded, tasks, function, *shared)
    submit = context.cluster.submitter(function, shared)
    return _in_order(submit, tasks, context.cluster.window, context)


def map_local(function: Callable[..., _T], tasks: Iterable[Any], *shared: Any) -> Iterator[_T]:
    """Like `map_blocks`, but always in this process: for work too light to send away."""
    context = _context.get() or _Context()
    pool = context.pool
    if pool is None or (isinstance(tasks, list) and len(tasks) == 1):
        return _counted((function(task, *shared) for task in tasks), context)
    window = 2 * context.threads
    return _in_order(lambda task: pool.submit(function, task, *shared), tasks, window, context)


def run_local(function: Callable[..., object], tasks: Iterable[Any], *shared: Any) -> None:
    """Run `function` on every task for what it writes into `shared`."""
    deque(map_local(function, tasks, *shared), maxlen=0)


def _on_loaded(task: Any, function: Callable[..., _T], *shared: Any) -> _T:
    if hasattr(task, "dask"):
        task = task.compute(scheduler="synchronous")
    return function(task, *shared)


def _in_order(
    submit: Callable[[Any], Any], tasks: Iterable[Any], window: int, context: _Context
) -> Iterator[Any]:
    """Keep at most `window` tasks in flight, which bounds the memory that blocks take."""

    def results() -> Iterator[Any]:
        pending: deque[Any] = deque()
        try:
            for task in tasks:
                pending.append(submit(task))
                if len(pending) >= window:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    return _counted(results(), context)


def _counted(results: Iterator[_T], context: _Context) -> Iterator[_T]:
    for result in results:
        for bar in context.bars:
            bar.update()
        yield result
