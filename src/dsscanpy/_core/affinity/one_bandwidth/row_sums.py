"""Whole rows of the one-bandwidth kernel: the heaviest entries exactly, and the tail by tiles.

Cells that are partitioned leave their tails to `sampled_tail.py`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.affinity.one_bandwidth import moments, sampled_tail
from dsscanpy._core.affinity.one_bandwidth.moments import Moments, add, leave_out
from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
    from dsscanpy._core.geometry.distances import Geometry
    from dsscanpy._core.geometry.distinct_cells import DistinctCells

# A row has this many heavy entries. None of the rest then weighs over 3%, so the tail is smooth.
_HEAVY_ENTRIES = 32


def heavy_edges(cells: DistinctCells, kernel: Kernel) -> Edges:
    """The symmetric pattern of each row's heaviest entries."""
    best = search.heaviest(cells, Ranking.of(kernel.potential, kernel.bandwidth), _HEAVY_ENTRIES)
    return Edges.directed(best.columns, cells.n).symmetric()


def of_kernel(cells: DistinctCells, kernel: Kernel, s: float) -> Moments:
    """The moments of whole rows of cells among themselves."""
    edges = heavy_edges(cells, kernel)
    return of_rows(cells, kernel, edges, cells.geometry.on(edges), s)


def of_rows(
    cells: DistinctCells, kernel: Kernel, edges: Edges, distances: Array, s: float
) -> Moments:
    """The moments of whole rows, given their heaviest entries."""
    tail = of_tail(cells, kernel, edges, s)
    return moments.of_edges(edges, kernel.on(edges, distances), s, tail)


def of_tail(
    cells: DistinctCells, kernel: Kernel, edges: Edges, s: float, *, hasty: bool = False
) -> Moments:
    """The moments of the entries outside the pattern and off the diagonal.

    Sums over all pairs are in float64, unless they may be `hasty`.
    """
    if cells.plan.partitioned:
        double = cells.plan.row_sums == "all pairs" and not hasty
        return sampled_tail.of_rows(cells, kernel, edges, s, double=double).moments
    parts = ((rows, edges.part(rows)) for rows in cells.geometry.tasks())
    blocks = workers.map_blocks(_whole_tail, parts, cells.geometry, kernel, float(s))
    return moments.of_sums(np.concatenate(list(blocks)), s)


def _whole_tail(task: tuple[slice, Edges], geometry: Geometry, kernel: Kernel, s: float) -> Array:
    (rows, edges), sums = task, moments.no_sums(task[1].n)
    for tile in geometry.blocks(rows):
        part = slice(tile.rows.start - rows.start, tile.rows.stop - rows.start)
        room = simd.padded(len(tile.columns))
        own = np.arange(tile.rows.start, tile.rows.stop, dtype=np.int32)
        _add_tile(
            tile.cross, tile.row_term - kernel.row_potential[tile.rows],
            tile.column_term - kernel.potential[tile.columns], tile.columns,
            own if geometry.square else np.full_like(own, -1),
            edges.indptr[part.start : part.stop + 1], edges.indices, float(kernel.bandwidth), s,
            sums[part], np.full(room, np.inf), np.ones(room),
        )  # fmt: skip
    return sums


@in_place
def _add_tile(
    cross: Array,
    row_term: Array,
    column_term: Array,
    columns: Array,
    own: Array,
    indptr: Array,
    indices: Array,
    bandwidth: float,
    s: float,
    sums: Array,
    line: Array,
    ones: Array,
) -> None:
    for r in range(len(cross)):
        for j in range(len(columns)):
            line[j] = cross[r, j] + column_term[j]
        leave_out(line, columns, own[r : r + 1])
        leave_out(line, columns, indices[indptr[r] : indptr[r + 1]])
        add(line, len(columns), ones, row_term[r], bandwidth, s, sums[r])
