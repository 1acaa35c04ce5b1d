"""Heavy entries that a search missed, between cells that share a neighbour.

Where many cells are about equally near, that finds as much as scanning twice the lists would.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.runtime.simd import LANES, below, item, load, lowest_bit
from dsscanpy._core.search.ranking import FAR_WIDER, BestColumns, Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Index

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PointCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells

# So many neighbours of a cell are compared with each other. Their tests fit one integer.
_MOST_MEMBERS = 48
# A cell brings up to this many new pairs together, which few ever reach.
_MOST_PAIRS = 32


class Close(NamedTuple):
    """The better half of each row's entries, and the score that they are all within."""

    edges: Edges
    bar: Array

    @classmethod
    def of(cls, best: BestColumns) -> Close:
        """The edges are not yet symmetric."""
        n, k = len(best.columns), min(best.columns.shape[1] + 1, _MOST_MEMBERS) // 2
        columns, bar = np.empty((n, k), np.int32), np.empty(n, best.scores.dtype)

        def fill(rows: slice) -> None:
            places = np.argpartition(best.scores[rows], k - 1)[:, :k]
            columns[rows] = np.take_along_axis(best.columns[rows], places, axis=1)
            bar[rows] = np.take_along_axis(best.scores[rows], places[:, -1:], axis=1)[:, 0]

        workers.run_local(fill, workers.spans(n, workers.BLOCK_ROWS))
        return cls(Edges.directed(columns, n), bar)


def missing(cells: DistinctCells, ranking: Ranking, close: Close, known: Edges) -> Edges:
    """The pairs outside the symmetric `known` edges that are under the bar of either cell."""
    cloud = cast("PointCloud", cells.resolving(ranking.potential, ranking.bandwidth))
    around = close.edges.symmetric()

    def find(rows: slice) -> Array:
        panel = Panel.with_room(_MOST_MEMBERS, cloud.points, cloud.precision)
        pairs = np.empty(((rows.stop - rows.start) * _MOST_PAIRS, 2), np.int32)
        count = _join(rows.start, rows.stop, around.indptr, around.indices, known.indptr,
                      known.indices, cloud.points, ranking.potential, ranking.bandwidth, close.bar,
                      panel, np.ones_like(panel.column_term), np.ones_like(panel.column_term),
                      pairs)  # fmt: skip
        # Neighbouring cells bring the same pairs together.
        return np.unique(pairs[:count].view(np.int64)).view(np.int32).reshape(-1, 2)

    pairs = np.concatenate(list(workers.map_local(find, around.spans)))
    return Edges.between(pairs[:, 0], pairs[:, 1], cells.n).symmetric()


@in_place
def _join(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    known_indptr: Array,
    known: Array,
    points: Array,
    potential: Array,
    bandwidth: Array,
    bar: Array,
    panel: Panel,
    widths: Array,
    bars: Array,
    pairs: Array,
) -> int:
    count = 0
    for cell in range(start, stop):
        members = indices[indptr[cell] : min(indptr[cell + 1], indptr[cell] + _MOST_MEMBERS)]
        most = count + len(pairs) // (stop - start)
        for j in range(len(members)):
            widths[j], bars[j] = bandwidth[members[j]], bar[members[j]]
        panels.pack(panel, points, np.int64(0), members, points[cell], potential)
        for first in range(0, len(members), ROWS):
            few = members[first : first + ROWS]
            panels.multiply(panel, first + len(few), points, few, points[cell], potential)
            for r in range(len(few)):
                own = known[known_indptr[few[r]] : known_indptr[few[r] + 1]]
                bits = _under_a_bar(panel.lines[r], panel.row_term[r], widths, bars, first + r)
                while bits and count < most:
                    j = lowest_bit(bits)
                    bits &= bits - 1
                    low, high = min(widths[j], widths[first + r]), max(widths[j], widths[first + r])
                    pairs[count, 0], pairs[count, 1] = few[r], members[j]
                    count += (high <= FAR_WIDER * low) & _lacks(own, members[j])
    return count


@inner
def _under_a_bar(line: Array, term: float, widths: Array, bars: Array, own: Index) -> int:
    """One bit for each of the members before `own`."""
    bits = 0
    for at in range(0, own, LANES):
        costs, both = load(line, at) + term, load(widths, at) + widths[own]
        bits |= (below(costs, both * bars[own]) | below(costs, both * load(bars, at))) << at
    return bits & ((1 << int(own)) - 1)


@inner
def _lacks(columns: Array, column: int) -> bool:
    found = False
    for at in range(len(columns)):  # Rows are short, so this beats a search that branches.
        found |= item(columns, at) == column
    return not found
