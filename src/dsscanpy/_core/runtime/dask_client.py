"""Sending block work to the workers of a `dask.distributed` client."""

from __future__ import annotations

import math
import pickle
import sys
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from dsscanpy._core.runtime import pieces
from dsscanpy._core.runtime.pieces import Piece, Resident
from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

# This many tasks are in flight for each thread, so that no worker idles while results travel.
_TASKS_PER_THREAD = 3
# This long passes between two looks at which workers have joined or left.
_LOOK_SECONDS = 1.0
# A client's own thread answers in a millisecond, so one that takes this long is not there.
_ANSWER_SECONDS = 3.0
# Pieces are kept in up to this share of the workers' memory. Dask starts to spill at twice that.
_KEPT_SHARE = 0.3
# Dask warns of tasks over 10 MB, which a block of counts is. It may do so from this size on.
_LARGE_TASK = "100 MB"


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


def pickled_bytes(value: Any) -> int:
    """What it takes to send a value. Arrays are counted where they lie, and are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(memoryview(buffer).nbytes for buffer in buffers)


class _Sealed:
    """Hides a value from Dask, which would otherwise search it for tasks, and tells its size."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __sizeof__(self) -> int:
        return pickled_bytes(self.value)


@dataclass(frozen=True)
class _Place:
    """Where a task has a value that comes to its worker by another way."""

    number: int


def _call(function: Callable[..., Any], task: Any, arguments: _Sealed, *sent: _Sealed) -> Any:
    given = task.value if isinstance(task, _Sealed) else task, *arguments.value
    return function(*pieces.replaced(given, _Place, lambda place: sent[place.number].value))


@dataclass(frozen=True)
class _Sent:
    """A task on the cluster, which is done here after all if its data or the last worker goes."""

    future: Any
    cluster: DaskWorkers
    here: Callable[[], Any]

    def result(self) -> Any:
        from distributed import wait

        with suppress(CancelledError):
            while not self.future.done() and self.cluster.threads:
                with suppress(TimeoutError):
                    wait(self.future, timeout=_LOOK_SECONDS)
            if self.future.done():
                return self.future.result()
        self.cancel()
        return self.here().result()

    def cancel(self) -> None:
        self.future.cancel()


class DaskWorkers:
    """Submits blocks, and sends again whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._kept: WeakKeyDictionary[Piece | Resident, tuple[Any, int]] = WeakKeyDictionary()
        self._of_threads: list[str] = []  # For each thread, its worker.
        self._room, self._looked = 0.0, -math.inf

    @property
    def threads(self) -> int:
        """How many threads the workers that are there now have."""
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            threads, some = self._client.nthreads(), self._client.scheduler_info()["workers"]
            limits = [worker["memory_limit"] or math.inf for worker in some.values()]
            self._room = _KEPT_SHARE * len(threads) * min(limits, default=0)
            self._of_threads = [name for name in sorted(threads) for _ in range(threads[name])]
            self._looked = time.monotonic()
        return len(self._of_threads)

    @property
    def window(self) -> int:
        """How many tasks to keep in flight."""
        return _TASKS_PER_THREAD * self.threads

    def submitter(
        self, function: Callable[..., Any], shared: tuple[Any, ...], here: Callable[[Any], Any]
    ) -> Callable[[Any], Any]:
        """A function that submits one task, or hands it to `here` while there is no worker."""
        import dask

        arguments = tuple(v if isinstance(v, Resident) else Piece.of(v) for v in shared)
        turns = count()

        def submit(task: Any) -> Any:
            if not self.threads:
                return here(task)
            # Left to itself, Dask would pile the tasks on the first worker that got their data.
            worker = self._of_threads[next(turns) % len(self._of_threads)]
            places: dict[Piece | Resident, _Place] = {}
            placed, *rest = pieces.replaced(
                (task, *arguments),
                Piece | Resident,
                lambda value: places.setdefault(value, _Place(len(places))),
            )
            try:
                sent = [self._given(value, worker, always=value in arguments) for value in places]
            except (OSError, KeyError):  # The worker that was to get it has just gone.
                return here(task)
            if dask.is_dask_collection(task):
                delayed = dask.delayed(_call)(function, task, _Sealed(rest), *sent)
                return _Sent(self._client.compute(delayed), self, lambda: here(task))
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": _LARGE_TASK}):
                sealed = _Sealed(placed), _Sealed(rest)
                where = {"workers": [worker], "allow_other_workers": True}
                future = self._client.submit(_call, function, *sealed, *sent, pure=False, **where)
            return _Sent(future, self, lambda: here(task))

        return submit

    def _given(self, value: Piece | Resident, worker: str, *, always: bool) -> Any:
        """The scheduler keeps no copy. Workers keep theirs `always`, or while they have room."""
        future, _ = self._kept.get(value, (None, 0))
        if future is not None and future.status == "finished":
            return future
        self._kept.pop(value, None)
        sealed = _Sealed(value.load() if isinstance(value, Piece) else value)
        future = self._client.scatter(sealed, workers=[worker], hash=False, timeout=_LOOK_SECONDS)
        size = sys.getsizeof(sealed)
        if always or size + sum(size for _, size in self._kept.values()) <= self._room:
            self._kept[value] = future, size
        return future
