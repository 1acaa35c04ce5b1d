"""Large values that the workers of a cluster get once, and only where a task needs them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator


@dataclass(frozen=True, eq=False)
class Piece:
    """Stands in a task for what `load` gives. Workers keep that for as long as the piece lives."""

    load: Callable[[], Any]

    @classmethod
    def of(cls, value: Any) -> Piece:
        """A piece for a value that is at hand."""
        return cls(lambda: value)


class Resident:
    """A large value that never changes, which workers may keep from one pass to the next."""


def replaced(task: Any, kind: Any, change: Callable[[Any], Any]) -> Any:
    """The task, with `change` applied to all of this `kind` that it holds, in tuples too."""
    if isinstance(task, kind):
        return change(task)
    if not isinstance(task, tuple):
        return task
    items = [replaced(item, kind, change) for item in task]
    return task._make(items) if hasattr(task, "_make") else tuple(items)


def loaded(task: Any) -> Any:
    """The task with the values of its pieces."""
    return replaced(task, Piece, lambda piece: piece.load())


def of_stream(stream: Callable[[], Iterable[Any]], length: int) -> list[Piece]:
    """A piece for each item. Loading them in order reads the stream once."""
    items: Iterator[tuple[int, Any]] = iter(())
    last = length

    def load(wanted: int) -> Any:
        nonlocal items, last
        items, last = items if wanted > last else enumerate(stream()), wanted
        return next(item for place, item in items if place == wanted)

    return [Piece(partial(load, place)) for place in range(length)]
