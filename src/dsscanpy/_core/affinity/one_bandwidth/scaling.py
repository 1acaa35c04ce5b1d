"""Solving the paper's problem, `log W_ij = (f_i + f_j - D_ij) / ε`, for unit row sums."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity import initial_potential
from dsscanpy._core.affinity.one_bandwidth import exact_solve, moments, row_sums, sampled_solve
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.sparse.balance import balance
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array
from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.geometry.distinct_cells import DistinctCells

# At this perplexity the density has a sampling error of about a tenth.
_DEFAULT_PERPLEXITY = 100
# No perplexity is below this, since at 1 the bandwidth would be zero.
LEAST_PERPLEXITY = 1.5
# Row sums need only be this close where only their median entropy is wanted.
_FLAT_TOLERANCE = 0.01
# A bandwidth under this share of a potential weighs nothing but rounding errors.
_RESOLUTION = 1e-15
# A bandwidth grows with about this power of the perplexity (empirical).
_WIDENING = 0.3


class HeadStart(NamedTuple):
    """What a graph of the same cells has found, in the caller's order."""

    edges: Edges
    potential: Array
    bandwidth: Array
    perplexity: float


@dataclass(frozen=True)
class Scaling:
    """A solved one-bandwidth problem. `entropy` is each row's Rényi entropy of order 2."""

    bandwidth: float
    potential: Array
    entropy: Array
    residual: float
    iterations: int
    converged: bool
    all_pairs: bool
    # This is the median row's perplexity.
    perplexity: float
    # This is NaN if the bandwidth was given, or if ties rule the aim out.
    wanted_perplexity: float

    @property
    def kernel(self) -> Kernel:
        """The kernel between the solved cells."""
        return Kernel(self.potential, self.potential, self.bandwidth)

    def converted(self, convert: Callable[[Array], Array]) -> Scaling:
        """Apply `convert` to the arrays that have a number for each cell."""
        return replace(self, potential=convert(self.potential), entropy=convert(self.entropy))


def default_perplexity(n: int) -> float:
    """The median row perplexity that an automatic bandwidth aims at."""
    return float(np.clip(n / 5, 2, _DEFAULT_PERPLEXITY))


def widest_perplexity(cells: DistinctCells) -> float:
    """The largest to aim at: half that of flat rows, which only an infinite bandwidth gives."""
    if not isinstance(cells.geometry, GivenEdges):
        return max(2, (cells.n - 1) / 2)
    edges = Edges.of(cells.geometry.distances)
    shift = balance(edges, flat := np.zeros(len(edges)), _FLAT_TOLERANCE, rough=True)[0]
    entropy = moments.of_edges(edges, edges.shifted(flat, shift, shift), 2).entropy
    return max(LEAST_PERPLEXITY, float(np.exp(np.median(entropy))) / 2)


def solve(
    cells: DistinctCells,
    bandwidth: float | None,
    perplexity: float | None,
    tolerance: float,
    graph: HeadStart | None = None,
) -> Scaling:
    """Scale at `bandwidth`, or else at the one that gives this median row perplexity."""
    if bandwidth is None:
        perplexity = min(perplexity or default_perplexity(cells.n), widest_perplexity(cells))
    else:
        perplexity = None
    kernel, edges, tied = _start(cells, bandwidth, perplexity, graph)
    if all_pairs := cells.plan.row_sums == "all pairs":
        solved = exact_solve.solve(cells, kernel, edges(), perplexity, tolerance)
    else:
        solved = sampled_solve.solve(cells, kernel, edges(), perplexity)
        tolerance = max(tolerance, sampled_solve.TOLERANCE)
    return Scaling(
        bandwidth=solved.kernel.bandwidth,
        potential=solved.kernel.potential,
        entropy=solved.rows.renyi_entropy(2),
        residual=solved.residual,
        iterations=solved.passes,
        converged=solved.residual <= tolerance,
        all_pairs=all_pairs,
        perplexity=float(np.exp(np.median(solved.rows.entropy))),
        wanted_perplexity=np.nan if perplexity is None or tied else perplexity,
    )


def _start(
    cells: DistinctCells,
    bandwidth: float | None,
    perplexity: float | None,
    graph: HeadStart | None,
) -> tuple[Kernel, Callable[[], Edges], bool]:
    """A first kernel, what makes its heavy edges, and whether most rows are tied.

    The edges are made only for the solver, so that it can drop them for better ones.
    """
    if graph is None:
        potential, spread, tied = initial_potential.estimate(cells.geometry)
    else:
        potential, spread = map(cells.order.to_solver, (graph.potential, graph.bandwidth))
        tied = False
    if bandwidth is not None:
        _refuse_unresolved(bandwidth, potential, spread)
    if graph is None:
        kernel = Kernel(potential, potential, bandwidth or float(np.median(spread)))
        return kernel, partial(row_sums.heavy_edges, cells, kernel), tied
    wider = ((perplexity or 0) / graph.perplexity) ** _WIDENING
    bandwidth = bandwidth or float(np.median(spread)) * wider
    # A potential falls with the bandwidth at half the entropy's rate, and that rises on the way.
    entropy = np.log(graph.perplexity) + np.log(bandwidth / spread) / _WIDENING / 2
    potential = potential - (bandwidth - spread) * entropy.clip(1, np.log(cells.n)) / 2
    edges = partial(cells.order.edges_to_solver, graph.edges)
    return Kernel(potential, potential, bandwidth), edges, tied


def _refuse_unresolved(bandwidth: float, potential: Array, spread: Array) -> None:
    if bandwidth < _RESOLUTION * np.median(np.abs(potential)):
        msg = (
            f"`bandwidth={bandwidth:.3g}` is below the rounding error of the squared distances, so "
            f"no scaling can be found. About {np.median(spread):.1g} suits these cells; "
            "`bandwidth='global'` chooses one."
        )
        raise InputError(msg)
