"""What both kernels do: build a graph on cells, and extend it to new cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from dsscanpy._core.affinity.new_cells import Links, NewCells
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.geometry.order import CellOrder
    from dsscanpy._core.types import Array, Csr

# A stored row's sum is this close to 1, which is about what float32 weights can hold.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class KernelRequest:
    """What is asked of a kernel. None leaves a choice to it."""

    n_neighbors: int
    perplexity: float | None
    bandwidth: float | None
    tolerance: float
    # This is the part of log depth that a cell's position does not explain, by the solver's rows.
    # There is one for each modality that has a depth, times that modality's weight.
    depths: Sequence[Array] = ()
    # In coordinates that come from counts, noise may be all that ranks a cell's neighbours.
    noisy: bool = False


@dataclass(frozen=True)
class StoredWeights:
    """The weights between cells, and how much of each row's mass pruning kept, on average.

    `listed` has a row for each cell, with the neighbours that its list holds.
    """

    weights: Csr
    kept_mass: float
    listed: Array

    def to_caller(self, order: CellOrder) -> StoredWeights:
        """Renumber them from the solver's rows, among which are no copies."""
        cells = order.cell_of_row.astype(self.listed.dtype)
        listed = order.to_caller(cells[self.listed])
        return StoredWeights(order.pairs_to_caller(self.weights), self.kept_mass, listed)

    @property
    def residual(self) -> float:
        """The largest error of a row sum."""
        return float(np.abs(Edges.of(self.weights).row_sums(self.weights.data) - 1).max())


class Affinity(ABC):
    """A solved kernel: a few numbers for each cell, from which every weight follows."""

    @classmethod
    @abstractmethod
    def build(
        cls, cells: DistinctCells, request: KernelRequest
    ) -> tuple[Self, StoredWeights, float]:
        """Return the kernel, its weights in the caller's order, and the recall of its search.

        The `cells` may lose their coordinates.
        """

    @abstractmethod
    def extend(self, new: NewCells, n_neighbors: int) -> tuple[Links, Csr]:
        """Link new cells to the solved ones; also return their rows, which sum to 1."""

    @abstractmethod
    def perplexities(self, stored: StoredWeights, cells: DistinctCells) -> tuple[float, float]:
        """The median row's perplexity, and the one aimed at; NaN where there is no aim."""

    @abstractmethod
    def converted(self, convert: Callable[[Array], Array]) -> Self:
        """With `convert`, such as `CellOrder.to_caller`, applied to the cells' numbers."""

    @property
    @abstractmethod
    def cell_bandwidth(self) -> Array:
        """Each cell's bandwidth."""

    @property
    @abstractmethod
    def iterations(self) -> int:
        """The sweeps or passes that the solve took."""
