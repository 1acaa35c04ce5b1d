"""What a task knows of a partitioned cloud: its outline, and the coordinates of nearby lists."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core.runtime.pieces import Resident
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.partition import Lists


@dataclass(frozen=True, eq=False)
class Outline(Resident):
    """The lists, without their cells. `spread` has the coordinates of every `stride`-th cell."""

    lists: Lists
    precision: type[np.floating]
    square: bool
    spread: Array
    stride: int


class Held(NamedTuple):
    """`parts[k]` has the coordinates of the cells from `starts[k]` on, in whole lists.

    Until a task runs, a part may be a `Piece` that stands for them.
    """

    starts: Array
    parts: tuple[Any, ...]

    @classmethod
    def whole(cls, points: Array) -> Held:
        """All cells, as one part."""
        return cls(np.zeros(1, np.int64), (points,))

    def take(self, cells: Array) -> Array:
        """The coordinates of these cells."""
        if len(self.parts) == 1:
            return self.parts[0].take(cells - self.starts[0], axis=0)
        out = np.empty((len(cells), self.parts[0].shape[1]), self.parts[0].dtype)
        part = np.searchsorted(self.starts, cells, side="right") - 1
        for k in np.flatnonzero(np.bincount(part)):
            out[part == k] = self.parts[k].take(cells[part == k] - self.starts[k], axis=0)
        return out
