"""The paper's estimators, from a row's potential `f = ε log d` and Rényi entropy `H`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import row_sums
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel

if TYPE_CHECKING:
    from dsscanpy._core.affinity.new_cells import Links
    from dsscanpy._core.affinity.one_bandwidth.scaling import Scaling
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array


@dataclass(frozen=True)
class Estimates:
    """Potentials, and entropies of order `s` over `n_others` cells, in the caller's order."""

    bandwidth: float
    potential: Array
    entropy: Array
    s: float
    n_others: int

    @classmethod
    def of_solved(cls, cells: DistinctCells, solved: Scaling, s: float) -> Estimates:
        """Estimate for the cells that were solved."""
        if s == 2:
            return cls._of(cells, solved.bandwidth, solved.potential, solved.entropy, s)
        entropy = row_sums.of_kernel(cells, solved.kernel, s).renyi_entropy(s)
        return cls._of(cells, solved.bandwidth, solved.potential, entropy, s)

    @classmethod
    def of_new(cls, cells: DistinctCells, links: Links, solved: Scaling, s: float) -> Estimates:
        """Estimate for new cells, each with the factor `d = 1 / Σ_j K_j d_j`."""
        kernel = Kernel(np.zeros(links.edges.n), solved.potential, solved.bandwidth)
        rows = row_sums.of_rows(cells, kernel, *links, s)
        potential = -solved.bandwidth * rows.log_sum
        return cls._of(cells, solved.bandwidth, potential, rows.renyi_entropy(s), s)

    @classmethod
    def _of(
        cls, cells: DistinctCells, bandwidth: float, potential: Array, entropy: Array, s: float
    ) -> Estimates:
        order = cells.order
        return cls(bandwidth, order.to_caller(potential), order.to_caller(entropy), s, cells.n - 1)

    def noise(self, dim: float | None) -> Array:
        """`N̂ = ε log(d √((n - 1) q̂))`; given `dim`, less its bias."""
        bias = 0 if dim is None else self.bandwidth * dim * _log_ratio(self.s) / 4
        return self.potential + self.bandwidth * self.entropy / 2 - bias

    def density(self, dim: float | None) -> Array:
        """The DS-KDE `exp(H) / (n - 1)`; given `dim`, over its constant `C`."""
        log_width = np.log(np.pi * self.bandwidth) + _log_ratio(self.s)
        return np.exp(self.entropy - np.log(self.n_others) - (dim or 0) / 2 * log_width)


def standard_density(
    cells: DistinctCells, bandwidth: float, dim: float | None, links: Links | None = None
) -> Array:
    """The plain KDE; given `dim`, over its constant. New cells come with their `links`."""
    kernel = Kernel(np.zeros(cells.order.n_distinct), np.zeros(cells.n), bandwidth)
    if links is None:
        log_sums = row_sums.of_kernel(cells, kernel, 2).log_sum
    else:
        log_sums = row_sums.of_rows(cells, kernel, *links, 2).log_sum
    log_constant = (dim or 0) / 2 * np.log(np.pi * bandwidth)
    return cells.order.to_caller(np.exp(log_sums - np.log(cells.n - 1) - log_constant))


def _log_ratio(s: float) -> float:
    """`log(s) / (s - 1)`, which is 1 at `s = 1`."""
    return 1.0 if s == 1 else float(np.log(s) / (s - 1))
