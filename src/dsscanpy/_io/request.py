"""What a reader is asked, and how it answers when a file is odd or cannot be read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterable
    from contextlib import ExitStack

_NAMED = 6  # in a message


class UnreadableError(Exception):
    """A problem with an input file, in words for the user."""


@dataclass(frozen=True)
class Request:
    """The keywords of `ds.read`. Files stay open while `stack` lasts; `notes` become warnings."""

    stack: ExitStack
    cells_in: str | None = None
    genome: str | None = None
    member: str | None = None
    modality: str | None = None
    set_aside: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def listed(names: Iterable[object]) -> str:
    """The first few, for a message."""
    quoted = [repr(str(name)) for name in names]
    more = f" and {len(quoted) - _NAMED} more" if len(quoted) > _NAMED else ""
    return ", ".join(quoted[:_NAMED]) + more
