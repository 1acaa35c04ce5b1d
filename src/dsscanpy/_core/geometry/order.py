"""Converting between the caller's order of cells and the solver's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from dsscanpy._core.plan import SpectrumPlan
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


@dataclass(frozen=True)
class CellOrder:
    """The solver has one row for each distinct cell, in an order of its own.

    `row_of_cell` gives each of the caller's cells its row, and `cell_of_row` one cell of each row.
    """

    row_of_cell: Array
    cell_of_row: Array

    @classmethod
    def unchanged(cls, n: int) -> CellOrder:
        """Give every cell a row of its own, in the caller's order."""
        return cls(np.arange(n), np.arange(n))

    @classmethod
    def merging(cls, labels: Array) -> CellOrder:
        """Cells with equal labels share a row. Distinct cells keep their order."""
        _, first, row = np.unique(labels, return_index=True, return_inverse=True)
        return cls(row, first).reordered(np.argsort(first))

    @classmethod
    def along(cls, graph: Csr, list_of_cell: Array | None) -> CellOrder:
        """Put the neighbours of a large graph close in memory, which its search's lists do best."""
        order = cls.unchanged(graph.shape[0])
        if not SpectrumPlan.for_graph(order.n_cells, graph.nnz).reordered:
            return order
        if list_of_cell is None:
            return order.reordered(reverse_cuthill_mckee(graph, symmetric_mode=True))
        return order.reordered(np.argsort(list_of_cell, kind="stable"))

    @property
    def n_cells(self) -> int:
        """The number of the caller's cells."""
        return len(self.row_of_cell)

    @property
    def n_distinct(self) -> int:
        """The number of the solver's rows."""
        return len(self.cell_of_row)

    @cached_property
    def n_copied(self) -> int:
        """The number of cells that have a copy."""
        return int((np.bincount(self.row_of_cell)[self.row_of_cell] > 1).sum())

    @cached_property
    def is_unchanged(self) -> bool:
        """Whether both orders are the same, so that converting can return its input."""
        return bool((self.row_of_cell == np.arange(self.n_cells)).all())

    def reordered(self, rows: Array) -> CellOrder:
        """Move row `rows[k]` to `k`."""
        inverse = np.empty_like(rows)
        inverse[rows] = np.arange(len(rows))
        return CellOrder(inverse[self.row_of_cell], self.cell_of_row[rows])

    def to_solver(self, by_cell: Array | Csr) -> Array | Csr:
        """Put values, or the rows of a matrix, in the solver's order."""
        return by_cell if self.is_unchanged else by_cell[self.cell_of_row]

    def to_caller(self, by_row: Array | Csr) -> Array | Csr:
        """Put values, or the rows of a matrix, in the caller's order. Copies share theirs."""
        return by_row if self.is_unchanged else by_row[self.row_of_cell]

    def columns_to_caller(self, matrix: Csr) -> Csr:
        """Renumber the columns from the solver's rows to cells. Entries keep their places."""
        columns = self.cell_of_row[matrix.indices]
        shape = (matrix.shape[0], self.n_cells)
        return sparse.csr_matrix((matrix.data, columns, matrix.indptr), shape)

    def pairs_to_solver(self, matrix: Array | Csr) -> Array | Csr:
        """Reorder both sides of a matrix of cells by cells. A sparse one must have no copies."""
        if self.is_unchanged:
            return matrix
        if isinstance(matrix, np.ndarray):
            return matrix[np.ix_(self.cell_of_row, self.cell_of_row)]
        return Edges.of(matrix).renumbered(matrix.data, self.row_of_cell)

    def edges_to_solver(self, edges: Edges) -> Edges:
        """Turn edges between cells into edges between rows. Those among copies are dropped."""
        if not self.n_copied:
            return Edges.of(self.pairs_to_solver(edges.matrix(np.ones(len(edges), np.float32))))
        rows, columns = (self.row_of_cell.astype(np.int32)[x] for x in (edges.rows, edges.indices))
        return Edges.between(rows[rows != columns], columns[rows != columns], self.n_distinct)

    def pairs_to_caller(self, matrix: Csr) -> Csr:
        """Undo `pairs_to_solver` where there are no copies. `copies.spread` handles those too."""
        if self.is_unchanged:
            return matrix
        return Edges.of(matrix).renumbered(matrix.data, self.cell_of_row)
