"""Sending block work to the workers of a `dask.distributed` client."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from collections.abc import Callable

_TASKS_PER_THREAD = 3  # in flight, so that no worker idles while results travel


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


class DaskWorkers:
    """Submits blocks so that the scheduler can redo whatever a lost worker held."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._sent: WeakKeyDictionary[Resident, Any] = WeakKeyDictionary()
        self.window = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))

    def submitter(
        self, function: Callable[..., Any], shared: tuple[Any, ...]
    ) -> Callable[[Any], Any]:
        """Send `shared` once, and return a function that submits one task."""
        import dask

        futures = [self._share(value) for value in shared]

        def submit(task: Any) -> Any:
            if dask.is_dask_collection(task):
                return self._client.compute(dask.delayed(_call)(function, task, *futures))
            return self._submit(_call, function, _Sealed(task), *futures)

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
