"""What the user asked of a reader, and what the reader has to tell the user."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from contextlib import ExitStack


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `ds.read`. `open_files` outlives the reading, and `notes` become warnings."""

    open_files: ExitStack
    cells_in: str | None = None
    genome: str | None = None
    member: str | None = None
    modality: str | None = None
    set_aside: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
