"""What both kernels do: solve on cells, store the result, and extend it to new cells."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.affinity.new_cells import Links, NewCells
    from dsscanpy._core.affinity.pruning import StoredWeights
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.sparse.edges import Edges
    from dsscanpy._core.types import Array, Csr


@dataclass(frozen=True)
class KernelRequest:
    """What is asked of a kernel. None leaves a choice to it."""

    n_neighbors: int
    perplexity: float | None
    bandwidth: float | None
    tolerance: float
    # By the solver's rows, the part of log depth that a cell's position does not explain.
    depth: Array | None = None
    # Whether the coordinates come from counts, so that noise may be all that ranks neighbours.
    noisy: bool = False


class Candidates(NamedTuple):
    """Nearly balanced log weights on the edges that a search found, and that search's recall."""

    edges: Edges
    log_weights: Array
    recall: float
    log_floor: float = -np.inf  # lighter entries are pruned
    evened: Array | None = None  # the log weights to store, if they are not the kernel's own


class Affinity(ABC):
    """A solved kernel: a few numbers for each cell, from which every weight follows."""

    @classmethod
    @abstractmethod
    def solve(cls, cells: DistinctCells, request: KernelRequest) -> tuple[Self, Candidates]:
        """Make every row sum to 1; also return the heaviest entries."""

    @abstractmethod
    def store(self, found: Candidates, cells: DistinctCells, n_neighbors: int) -> StoredWeights:
        """Prune and rebalance the entries, and put them in the caller's order."""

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
