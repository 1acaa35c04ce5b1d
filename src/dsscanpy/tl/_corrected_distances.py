"""Squared distances with both cells' noise taken out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy import sparse

from dsscanpy._core import search
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._errors import ArgumentWarning
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.call import arguments, destination, execution, lazy, messages
from dsscanpy._store.graph import paper_solves, stored_graph
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array, Csr


@lazy.accepted
def corrected_distances(
    adata: AnnData,
    n_neighbors: int | None = None,
    *,
    s: float = 2,
    bandwidth: float | Literal["global"] | None = None,
    dim: float | None = None,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find each cell's nearest by the corrected squared distance ``D̂_ij = D_ij − N̂_i − N̂_j``.

    The values are signed: the estimate is biased low, so close cells can come out below zero.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    n_neighbors
        How many other cells to keep in each row. By default the graph's ``n_neighbors``.
    s
        The exponent of the density estimate behind ``N̂``, above 0.
    bandwidth
        The ε to solve at. By default the graph's own, or an automatic one for an adaptive graph.
    dim
        The intrinsic dimension. If given, the bias is removed.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        The key to write in ``obsp``.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsp["ds_corrected_sqdist"]``, with each row's nearest first.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.circle(300, noise="varying")
    >>> ds.pp.neighbors(adata, use_rep="X", bandwidth=0.1)
    >>> ds.tl.corrected_distances(adata, 10)
    >>> adata.obsp["ds_corrected_sqdist"].nnz
    3000
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    arguments.check_estimator(s, bandwidth, dim)
    if n_neighbors is not None:
        arguments.check_integer("n_neighbors", n_neighbors, low=1)
    key = key_added or keys.CORRECTED_DISTANCES
    key_clashes.check(adata, Footprint.at(Kind.DISTANCES, "obsp", key))
    with execution.computing("corrected distances", adata):
        stored = stored_graph.read(adata, neighbors_key)
        cells = stored.cells
        if n_neighbors is not None and n_neighbors >= cells.n:
            messages.warn(
                ArgumentWarning,
                f"`n_neighbors={n_neighbors}` is capped at {cells.n - 1}: "
                f"there are only {cells.n} distinct cells.",
            )
        k = min(n_neighbors or stored.record.n_neighbors, cells.n - 1)
        estimates = paper_solves.estimates(stored, s, bandwidth)
        matrix = _nearest(cells, estimates.noise(dim), estimates.bandwidth, k)
    adata = destination.target(adata, copy=copy)
    adata.obsp[key] = matrix
    stored.save(adata)
    return adata if copy else None


def _nearest(cells: DistinctCells, noise: Array, bandwidth: float, k: int) -> Csr:
    ranking = Ranking.of(cells.order.to_solver(noise), bandwidth)
    columns, values, _ = search.heaviest(cells, ranking, k)
    by_distance = np.argsort(values, axis=1)
    columns, values = (
        cells.order.to_caller(np.take_along_axis(x, by_distance, axis=1)) for x in (columns, values)
    )
    known = columns >= 0
    indptr = np.append(0, np.cumsum(known.sum(axis=1)))
    entries = (2 * bandwidth * values[known].astype(np.float64), columns[known], indptr)
    return cells.order.columns_to_caller(sparse.csr_matrix(entries, (len(columns), cells.n)))
