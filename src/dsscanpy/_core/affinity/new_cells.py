"""New cells beside a solved reference, which they leave unchanged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.geometry.order import CellOrder
    from dsscanpy._core.types import Array, Csr

# Rounding to float32 can leave a cell this share of its squared length away from itself.
_SAME_CELL = 1e-11
# Far from the origin that is a long way, so it must also be this share of its mean link or less.
_SHORTEST_LINK = 1e-6
# At this many times the longest link no weight is left, yet all sums stay finite.
_OUT_OF_REACH = 1e6


class Links(NamedTuple):
    """Candidate edges from new cells to the reference, with their squared distances."""

    edges: Edges
    distances: Array


@dataclass(frozen=True)
class NewCells:
    """The problem whose rows are the new cells, and whose columns are the reference's."""

    cells: DistinctCells
    reference_order: CellOrder
    # Under this squared distance, which each row has, a column may be the same cell.
    same_below: Array

    @classmethod
    def beside(cls, reference: DistinctCells, points: Array | Csr, new: Array | Csr) -> NewCells:
        """Place `new` points beside the reference, whose cells are `points`."""
        cells = reference.seen_from(new, points)
        return cls(cells, reference.order, _SAME_CELL * cells.order.to_solver(squared_norms(new)))

    def link(self, potential: Array, bandwidth: float, k: int) -> Links:
        """Find each new cell's `k` heaviest entries.

        A reference cell that is the same cell is put out of reach, as the diagonal is. Mapping
        the reference on itself thus gives its own results back.
        """
        n = self.cells.order.n_distinct
        ranking = Ranking.for_new_cells(n, potential, bandwidth)
        edges = Edges.directed(search.heaviest(self.cells, ranking, k + 1).columns, self.cells.n)
        distances = self.cells.geometry.on(edges)
        usual = edges.row_sums(distances) / np.maximum(edges.degree, 1)
        below = np.minimum(self.same_below, _SHORTEST_LINK * usual)
        same = distances <= np.repeat(below, edges.degree)
        return Links(edges, np.where(same, _OUT_OF_REACH * distances.max(), distances))

    def to_caller(self, rows: Csr) -> Csr:
        """A matrix of new cells by reference cells, each in their caller's order."""
        return self.reference_order.columns_to_caller(self.cells.order.to_caller(rows))
