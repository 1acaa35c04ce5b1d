"""Sending block work to the workers of a `dask.distributed` client."""

from __future__ import annotations

import sys
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

# This many tasks are in flight for each thread, so that no worker idles while results travel.
_TASKS_PER_THREAD = 3
# This long passes between two looks at which workers have joined or left.
_LOOK_SECONDS = 1.0
# A client's own thread answers in a millisecond, so one that takes this long is not there.
_ANSWER_SECONDS = 3.0


def current() -> Any:
    """The default client, unless this thread would wait for ever on it; else None."""
    distributed = sys.modules.get("distributed")  # No client exists unless it was imported.
    if distributed is None:
        return None
    with suppress(ValueError):
        distributed.get_worker()
        return None  # This is a task, and it holds a thread that its blocks would wait for.
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    usable = client.status == "running" and not client.asynchronous and _has_its_thread(client)
    return client if usable else None


def this_thread() -> Any:
    """Dask's plain scheduler. If it is asked for by name, Dask 2024.8 warns beside a client."""
    from dask.local import get_sync

    return get_sync


def persisted(lazy: Any) -> list[Any]:
    """The chunks of a Dask collection that live on a cluster."""
    distributed = sys.modules.get("distributed")
    return distributed.futures_of(lazy) if distributed else []


def computed_here(lazy: Any) -> Any:
    """Compute a Dask collection, without a cluster unless its chunks were persisted on one."""
    futures = persisted(lazy)
    if futures and futures[0].client and not _has_its_thread(futures[0].client):
        msg = "The array is persisted on a Dask cluster that this process cannot reach. Load it."
        raise InputError(msg)
    return lazy.compute(scheduler=None if futures else this_thread())


def _has_its_thread(client: Any) -> bool:
    """A forked child inherits the client, but not the thread that talks to the scheduler."""
    if threading.active_count() == 1:
        return False
    answered = threading.Event()
    client.loop.add_callback(answered.set)
    return answered.wait(_ANSWER_SECONDS)


class Resident:
    """A large value that never changes, which workers may keep from one pass to the next."""


class _Sealed:
    """Hides a value from Dask, which would otherwise search it for tasks."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _keep(sealed: _Sealed) -> _Sealed:
    return sealed


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*(a.value if isinstance(a, _Sealed) else a for a in arguments))


@dataclass(frozen=True)
class _Sent:
    """A task on the cluster, which is done here after all if the last worker goes."""

    future: Any
    cluster: DaskWorkers
    here: Callable[[], Any]

    def result(self) -> Any:
        from distributed import wait

        while not self.future.done():
            if not self.cluster.threads:
                self.cancel()
                return self.here().result()
            with suppress(TimeoutError):
                wait(self.future, timeout=_LOOK_SECONDS)
        return self.future.result()

    def cancel(self) -> None:
        self.future.cancel()


class DaskWorkers:
    """Submits blocks so that the scheduler can redo whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: WeakKeyDictionary[Resident, Any] = WeakKeyDictionary()
        self._threads, self._looked = 0, -float("inf")

    @property
    def threads(self) -> int:
        """How many threads the workers that are there now have."""
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._threads, self._looked = sum(self._client.nthreads().values()), time.monotonic()
        return self._threads

    @property
    def window(self) -> int:
        """How many tasks to keep in flight."""
        return _TASKS_PER_THREAD * self.threads

    def submitter(
        self, function: Callable[..., Any], shared: tuple[Any, ...], here: Callable[[Any], Any]
    ) -> Callable[[Any], Any]:
        """A function that submits one task, or hands it to `here` while there is no worker."""
        import dask

        futures: list[Any] = []

        def submit(task: Any) -> Any:
            if not self.threads:
                return here(task)
            futures[:] = futures or [self._share(value) for value in shared]
            if dask.is_dask_collection(task):
                future = self._client.compute(dask.delayed(_call)(function, task, *futures))
            else:
                future = self._submit(_call, function, _Sealed(task), *futures)
            return _Sent(future, self, lambda: here(task))

        return submit

    def _share(self, value: Any) -> Any:
        # A task's result can be recomputed after a worker dies; scattered data cannot.
        if not isinstance(value, Resident):
            return self._submit(_keep, _Sealed(value))
        if value not in self._sent:
            self._sent[value] = self._submit(_keep, _Sealed(value))
        return self._sent[value]

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        import dask

        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}):
            return self._client.submit(function, *arguments, pure=False)
