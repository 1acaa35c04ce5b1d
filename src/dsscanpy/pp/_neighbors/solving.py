"""Solving either kernel for `neighbors`, and gathering what is written."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core.affinity import audit
from dsscanpy._core.affinity.adaptive.affinity import Adaptive
from dsscanpy._core.affinity.neighbor_lists import HUB, with_distances
from dsscanpy._core.affinity.one_bandwidth.affinity import OneBandwidth
from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._errors import ConvergenceWarning, GraphWarning
from dsscanpy._store import matrices
from dsscanpy._store.call import messages
from dsscanpy._store.graph import solve_report, spare_copy
from dsscanpy._store.graph.adjustment import Adjustment
from dsscanpy._store.graph.inputs import Coordinates, GivenDistances
from dsscanpy._store.graph.record import GraphRecord, Outcome, SolveSettings

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity, KernelRequest
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Csr
    from dsscanpy._store.keys import GraphKeys

# Users are promised row sums this close to 1. The solvers aim ten times lower.
_ROW_SUM_TOLERANCE = 1e-5
# Users are warned of a recall under this.
_ROUGH_RECALL = 0.7
# Under this recall, most neighbours are not the true ones.
_FAILED_RECALL = 0.5


class NeighborsResult(NamedTuple):
    """What `out=True` returns, with the fields of scanpy's."""

    connectivities: Csr
    distances: Csr


@dataclass(frozen=True)
class FinishedGraph:
    """A graph in the caller's order, not yet written."""

    weights: Csr
    distances: Csr
    record: GraphRecord

    def write(self, adata: AnnData, where: GraphKeys, scanpy_params: Mapping[str, Any]) -> None:
        """Write to `obsp` and `uns`."""
        adata.obsp[where.connectivities] = self.weights
        if where.distances is not None:
            adata.obsp[where.distances] = self.distances
        if weights := {one.name: one.weight for one in self.record.modalities}:
            scanpy_params = {**scanpy_params, "modality_weights": weights}
        self.record.keeping_tools(adata, where).write(adata, where, scanpy_params)


def solve(
    given: Coordinates | GivenDistances,
    cells: DistinctCells,
    request: KernelRequest,
    settings: SolveSettings,
) -> FinishedGraph:
    """Solve the kernel, store it, and record what later calls need."""
    kernel: type[Affinity] = Adaptive if settings.kernel == "adaptive" else OneBandwidth
    affinity, stored, recall = kernel.build(cells, request)
    weights, perplexities = stored.weights, affinity.perplexities(stored, cells)
    affinity = affinity.converted(cells.order.to_caller)
    distances = with_distances(stored.listed, given.lengths)
    outcome = Outcome(
        approximate=cells.plan.approximate,
        recall=recall,
        residual=stored.residual,
        converged=True,
        kept_mass=stored.kept_mass,
        perplexity_reached=perplexities[0],
        largest_in_degree=int(np.bincount(distances.indices).max()),
    )
    del stored
    # On given edges, the lists can hold only what the user gave.
    most_listings = np.inf if isinstance(cells.geometry, GivenEdges) else HUB * request.n_neighbors
    rep = given.representation if isinstance(given, Coordinates) else None
    n_unresolved = audit.unresolved(cells, rep.points, affinity.cell_bandwidth) if rep else 0
    outcome = judged(outcome, affinity, perplexities[1], most_listings, n_unresolved)
    record = GraphRecord(
        n_neighbors=request.n_neighbors,
        settings=settings,
        affinity=affinity,
        outcome=outcome,
        source=rep.source if rep else None,
        fingerprint=(rep.original or rep).fingerprint if rep else None,
        origin=given.origin if isinstance(given, Coordinates) else "",
        adjustment=given.adjustment if isinstance(given, Coordinates) else Adjustment(),
        given_distances=given.squared if isinstance(given, GivenDistances) else None,
        n_cells=cells.order.n_cells,
        graph_fingerprint=matrices.fingerprint(weights),
        upper_triangle=None if settings.exact else spare_copy.of(weights),
        list_of_cell=cells.list_of_cell,
        modalities=given.modalities if isinstance(given, Coordinates) else (),
    )
    return FinishedGraph(weights, distances, record)


def judged(
    outcome: Outcome, affinity: Affinity, perplexity: float, most_listings: float, n_unresolved: int
) -> Outcome:
    """Warn of what was missed, and set `converged` by the row sums, perplexity and recall."""
    balanced = outcome.residual <= _ROW_SUM_TOLERANCE
    wide_enough = not audit.missed(outcome.perplexity_reached, perplexity)
    solved, degenerate = True, None
    if isinstance(affinity, OneBandwidth):
        solve_report.report(affinity.scaling)
        solved = affinity.scaling.converged
        degenerate = solve_report.degeneracy(affinity.scaling) if solved and wide_enough else None
    elif not wide_enough:
        messages.warn(
            ConvergenceWarning,
            f"The median cell has {outcome.perplexity_reached:.3g} effective neighbours, where "
            f"{perplexity:.3g} were asked for. Tied distances cause this, and so do too few edges "
            "in `distances`. Use a representation that tells the cells apart, or more edges.",
        )
    if degenerate:
        messages.warn(GraphWarning, degenerate)
    if solved and not balanced:
        messages.warn(
            ConvergenceWarning,
            f"The graph did not converge: a row sum is off by {outcome.residual:.1e}. Raise "
            "`n_neighbors`, `perplexity` or `bandwidth`, or remove far outliers.",
        )
    if outcome.recall < _ROUGH_RECALL:
        messages.warn(
            ConvergenceWarning,
            f"The graph holds only {outcome.recall:.0%} of the weight that an exact search gives "
            "to a sample of cells, and links them to other cells instead. This happens where very "
            "many cells are about equally near. Use fewer components, or `transformer='sklearn'` "
            "for an exact search.",
        )
    if outcome.largest_in_degree > most_listings and solved and not degenerate:
        messages.warn(
            GraphWarning,
            f"One cell is listed as a neighbour {outcome.largest_in_degree} times in `distances`, "
            "because many cells are tied for it. `connectivities` has no such hub; tools that read "
            "`distances`, such as `sc.tl.paga`, see it.",
        )
    if n_unresolved:
        messages.warn(
            ConvergenceWarning,
            f"{n_unresolved} cell(s) lie some ten million times farther from the other cells than "
            "from their neighbours, so their distances are lost in rounding. Analyse such groups "
            "apart, or look for a placeholder value in the representation.",
        )
    faithful = outcome.recall >= _FAILED_RECALL and not n_unresolved
    return replace(outcome, converged=bool(solved and balanced and wide_enough and faithful))
