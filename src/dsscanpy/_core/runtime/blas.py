"""The threads of BLAS. Block work has threads of its own, so BLAS gets one in each.

OpenBLAS keeps one limit for the process. MKL and builds on OpenMP keep one for each thread.
"""

from __future__ import annotations

import os
import threading
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING

from threadpoolctl import ThreadpoolController

if TYPE_CHECKING:
    from collections.abc import Iterator

_lock = threading.Lock()
# Each call under way, in any thread, keeps the user's limits here.
_running: list[list[int]] = []


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that compiled code calls)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single() -> Iterator[int]:
    """Hold BLAS to one thread, and yield the most that the user allows it."""
    libraries = _libraries().lib_controllers
    with _lock:
        own = [library.num_threads for library in libraries]
        # While another call runs, a limit for the process shows that call's 1, not the user's.
        users = _running[0] if _running else own
        _running.append(users)
        hold_this_thread()
    try:
        yield min(own, default=1)
    finally:
        with _lock:
            _running.pop()
            for library, limit in zip(libraries, own if _running else users, strict=True):
                library.set_num_threads(limit)


def hold_this_thread() -> None:
    """Limit the calling thread, since a new one does not inherit a limit."""
    _libraries().limit(limits=1)


@contextmanager
def on_threads(threads: int) -> Iterator[None]:
    """Give BLAS so many threads."""
    with _libraries().limit(limits=threads):
        yield


def _forget_other_threads() -> None:
    global _lock
    _lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)
