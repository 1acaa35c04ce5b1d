"""Costs from a few rows to a panel of columns, multiplied out while all of them are in the cache.

With some fifty coordinates, BLAS loses time on packing its operands and on writing out the product.
A panel is packed once, and a few lines of costs are read at once. `docs/hand_written.md` has
the times of both.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import inner
from dsscanpy._core.runtime.simd import LANES, item, load, store
from dsscanpy._core.types import Array, Index

# The sums of this many rows fill the registers of the processors that have fewest.
ROWS = 6


class Panel(NamedTuple):
    """Room for columns, and for their costs from `ROWS` rows: `lines + row_term[:, None]`."""

    # These are ordered by runs of `LANES` columns, and then by coordinate.
    packed: Array
    column_term: Array
    sources: Array
    row_term: Array
    lines: Array

    @classmethod
    def with_room(cls, n_columns: int, points: Array, precision: type[np.floating]) -> Panel:
        """Make room for so many columns with the coordinates of `points`."""
        room, width = simd.padded(n_columns), points.shape[1]
        shapes = (room * width,), (room,), (ROWS, width), (ROWS,), (ROWS, room)
        return cls(*(simd.aligned(shape, precision) for shape in shapes))


@inner
def prefetch_point(points: Array, potential: Array, cell: Index) -> None:
    """Ask for a cell's coordinates and potential. Among millions, they are seldom in the cache."""
    start, width = np.int64(cell) * points.shape[1], points.shape[1]
    for c in range(0, width + LANES - 1, LANES):
        simd.prefetch(points, start + min(c, width - 1))
    simd.prefetch(potential, np.int64(cell))


@inner
def pack(
    panel: Panel, points: Array, start: Index, chosen: Array, origin: Array, potential: Array
) -> None:
    """Fill the panel with the `chosen` cells. The places left over cost infinitely much.

    `points` has the coordinates of the cells from `start` on.
    """
    packed, term, width = panel.packed, panel.column_term, len(origin)
    room = -(-len(chosen) // LANES) * LANES
    for j in range(room):
        point = np.int64(item(chosen, min(j, len(chosen) - 1)))
        base = j // LANES * LANES * width + j % LANES
        for c in range(width):
            gap = item(points, (point - start) * width + c) - item(origin, c)
            packed[np.uint64(base + c * LANES)] = gap
    for first in range(0, room, LANES):
        norms = simd.filled(packed, 0)
        for c in range(width):
            gaps = load(packed, first * width + c * LANES)
            norms += gaps * gaps
        store(term, first, norms)
    for j in range(room):
        term[j] = term[j] - item(potential, item(chosen, j)) if j < len(chosen) else np.inf


@inner
def multiply(
    panel: Panel, n_columns: int, points: Array, rows: Array, origin: Array, potential: Array
) -> None:
    """Write the costs of up to `ROWS` `rows`. An `origin` near them all keeps the digits."""
    packed, sources, lines, width = panel.packed, panel.sources, panel.lines, len(origin)
    for r in range(len(rows)):
        start, norm = np.int64(rows[r]) * width, sources.dtype.type(0)
        for c in range(width):
            gap = sources.dtype.type(item(points, start + c) - origin[c])
            sources[r, c] = -(gap + gap)
        # In a loop that also writes, the order of this sum would depend on where the arrays lie.
        for c in range(width):
            norm += sources[r, c] * sources[r, c]
        panel.row_term[r] = norm / 4 - potential[rows[r]]
    if lines.itemsize == 8:
        _multiply_by_halves(panel, n_columns, width)
        return
    room = lines.shape[1]
    for first in range(0, n_columns, LANES):
        s0 = s1 = s2 = s3 = s4 = s5 = load(panel.column_term, first)
        for c in range(width):
            gaps = load(packed, first * width + c * LANES)
            s0 += gaps * item(sources, c)
            s1 += gaps * item(sources, width + c)
            s2 += gaps * item(sources, 2 * width + c)
            s3 += gaps * item(sources, 3 * width + c)
            s4 += gaps * item(sources, 4 * width + c)
            s5 += gaps * item(sources, 5 * width + c)
        store(lines, first, s0)
        store(lines, room + first, s1)
        store(lines, 2 * room + first, s2)
        store(lines, 3 * room + first, s3)
        store(lines, 4 * room + first, s4)
        store(lines, 5 * room + first, s5)


@inner
def _multiply_by_halves(panel: Panel, n_columns: int, width: int) -> None:
    """The same for float64, of which the registers hold the sums of only half as many rows."""
    packed, sources, lines, room = panel.packed, panel.sources, panel.lines, panel.lines.shape[1]
    for first in range(0, n_columns, LANES):
        for r in range(0, ROWS, 3):
            s0 = s1 = s2 = load(panel.column_term, first)
            for c in range(width):
                gaps = load(packed, first * width + c * LANES)
                s0 += gaps * item(sources, r * width + c)
                s1 += gaps * item(sources, (r + 1) * width + c)
                s2 += gaps * item(sources, (r + 2) * width + c)
            store(lines, r * room + first, s0)
            store(lines, (r + 1) * room + first, s1)
            store(lines, (r + 2) * room + first, s2)
