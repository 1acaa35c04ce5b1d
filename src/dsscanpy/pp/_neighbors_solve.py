"""Solving either kernel for `neighbors`, and gathering what is written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core.affinity import audit
from dsscanpy._core.affinity.adaptive import Adaptive
from dsscanpy._core.affinity.neighbor_lists import HUB, neighbor_distances
from dsscanpy._core.affinity.one_bandwidth import OneBandwidth
from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._store import matrices
from dsscanpy._store.adjustment import Adjustment
from dsscanpy._store.graph_input import Coordinates, GivenDistances
from dsscanpy._store.graph_record import GraphRecord, Outcome, Settings
from dsscanpy.pp._neighbors_verdict import judged

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity, Request
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Csr
    from dsscanpy._store.keys import GraphKeys


class NeighborsResult(NamedTuple):
    """What `out=True` returns, with the fields of scanpy's."""

    connectivities: Csr
    distances: Csr


@dataclass(frozen=True)
class Solution:
    """A graph in the caller's order, not yet written."""

    weights: Csr
    distances: Csr
    record: GraphRecord

    def write(self, adata: AnnData, where: GraphKeys, scanpy_params: Mapping[str, Any]) -> None:
        """Write to `obsp` and `uns`."""
        adata.obsp[where.connectivities] = self.weights
        if where.distances is not None:
            adata.obsp[where.distances] = self.distances
        self.record.keeping_tools(adata, where).write(adata, where, scanpy_params)


def solve(
    given: Coordinates | GivenDistances, cells: DistinctCells, request: Request, settings: Settings
) -> Solution:
    """Solve the kernel, store it, and record what later calls need."""
    kernel: type[Affinity] = Adaptive if settings.kernel == "adaptive" else OneBandwidth
    affinity, candidates = kernel.solve(cells, request)
    stored, recall = affinity.store(candidates, cells, request.n_neighbors), candidates.recall
    del candidates
    weights, perplexities = stored.weights, affinity.perplexities(stored, cells)
    affinity = affinity.converted(cells.order.to_caller)
    distances = neighbor_distances(stored, affinity.cell_bandwidth, request.n_neighbors)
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
    found = given.representation if isinstance(given, Coordinates) else None
    n_unresolved = audit.unresolved(cells, found.points, affinity.cell_bandwidth) if found else 0
    outcome = judged(outcome, affinity, perplexities[1], most_listings, n_unresolved)
    record = GraphRecord(
        n_neighbors=request.n_neighbors,
        settings=settings,
        affinity=affinity,
        outcome=outcome,
        source=found.source if found else None,
        fingerprint=(found.original or found).fingerprint if found else None,
        origin=given.origin if isinstance(given, Coordinates) else "",
        adjustment=given.adjustment if isinstance(given, Coordinates) else Adjustment(),
        given_distances=given.squared if isinstance(given, GivenDistances) else None,
        n_cells=cells.order.n_cells,
        graph_fingerprint=matrices.fingerprint(weights),
        upper_triangle=None if settings.exact else Edges.of(weights).upper_triangle(weights.data),
        list_of_cell=cells.list_of_cell,
    )
    return Solution(weights, distances, record)
