"""Solving either kernel for `neighbors`, and judging the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core.affinity.adaptive import Adaptive
from dsscanpy._core.affinity.neighbor_lists import neighbor_distances
from dsscanpy._core.affinity.one_bandwidth import OneBandwidth
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._store import calls, kept_solves, matrices
from dsscanpy._store.graph_input import Coordinates, GivenDistances
from dsscanpy._store.graph_record import GraphRecord, Outcome, Settings

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity, Request
    from dsscanpy._core.affinity.scaling import Scaling
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Csr
    from dsscanpy._store.keys import GraphKeys

_ROW_SUM_TOLERANCE = 1e-5  # the promise to users; the solvers aim ten times lower
_FEWEST_JUDGED = 20  # among fewer cells, pairs and flat rows are no sign of a wrong bandwidth
_PAIRED, _FLAT = 1.2, 0.98  # effective neighbours of a closed pair, and share of all of a flat row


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
        self.record.write(adata, where, scanpy_params)


def solve(
    given: Coordinates | GivenDistances, cells: DistinctCells, request: Request, settings: Settings
) -> Solution:
    """Solve the kernel, store it, and record what later calls need."""
    kernel: type[Affinity] = Adaptive if settings.kernel == "adaptive" else OneBandwidth
    affinity, candidates = kernel.solve(cells, request)
    stored, recall = affinity.store(candidates, cells, request.n_neighbors), candidates.recall
    del candidates
    weights, residual = stored.weights, stored.residual
    converged = _judge(affinity, residual)
    affinity = affinity.converted(cells.order.to_caller)
    distances = neighbor_distances(stored, affinity.cell_bandwidth, request.n_neighbors)
    found = given.representation if isinstance(given, Coordinates) else None
    record = GraphRecord(
        n_neighbors=request.n_neighbors,
        settings=settings,
        affinity=affinity,
        outcome=Outcome(cells.plan.partitioned, recall, residual, converged, stored.kept_mass),
        source=found.source if found else None,
        fingerprint=found.fingerprint if found else None,
        given_distances=given.squared if isinstance(given, GivenDistances) else None,
        n_cells=cells.order.n_cells,
        graph_fingerprint=matrices.fingerprint(weights),
        upper_triangle=None if settings.exact else Edges.of(weights).upper_triangle(weights.data),
    )
    return Solution(weights, distances, record)


def _judge(affinity: Affinity, residual: float) -> bool:
    """Whether the graph converged, with a warning for whatever is amiss."""
    if isinstance(affinity, OneBandwidth):
        kept_solves.report(affinity.scaling)
        if not affinity.scaling.converged:
            return False
        _warn_if_degenerate(affinity.scaling)
    if not residual <= _ROW_SUM_TOLERANCE:
        calls.warn(
            f"The graph did not converge: a row sum is off by {residual:.1e}. Raise "
            "`n_neighbors`, `perplexity` or `bandwidth`, or remove far outliers."
        )
    return residual <= _ROW_SUM_TOLERANCE


def _warn_if_degenerate(solved: Scaling) -> None:
    n, widths = len(solved.entropy), np.exp(solved.entropy)
    verdicts = {
        "give nearly all their weight to one other: it is too small": widths < _PAIRED,
        "weigh all others alike: it is too large": widths > _FLAT * (n - 1),
    }
    for verdict, rows in verdicts.items():
        if n >= _FEWEST_JUDGED and rows.sum() > n / 2:
            calls.warn(
                f"At bandwidth {solved.bandwidth:.3g}, {rows.sum()} of {n} cells {verdict}. "
                "`ds.pl.bandwidth` helps to choose."
            )
