"""Transition matrices and Laplacians."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel, log_entries
from dsscanpy._core.diffusion import walks
from dsscanpy._core.geometry.distances import DistanceMatrix
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.plan import Plan, limits
from dsscanpy._core.runtime import memory
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments, execution, lazy
from dsscanpy._store.graph import paper_solves, stored_graph

if TYPE_CHECKING:
    from anndata import AnnData
    from scipy.sparse import csr_matrix

# No walk ever takes a less likely step, and dropping it keeps the matrix sparse.
_NEGLIGIBLE = 1e-30
# Three matrices are held at once, each with a float64 and a column for a pair.
_BYTES_PER_PAIR = 36


@lazy.accepted
def transition_matrix(
    adata: AnnData,
    *,
    alpha: float = 0.5,
    s: float = 2,
    normalization: Literal["robust", "traditional"] = "robust",
    neighbors_key: str | None = None,
) -> csr_matrix:
    """Return the Markov matrix of the random walk on the cells.

    The robust matrix has the rows of ``W_ij / (q̂_i q̂_j)^(α − ½)``, scaled to sum 1. The
    traditional one has those of ``K_ij / (k_i k_j)^α``, where ``k`` sums the plain kernel ``K``.
    With one bandwidth and up to 10,000 cells, or ``exact=True``, both use all pairs; otherwise the
    stored edges.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    alpha
        How much of the density to divide out, from 0 to 1. At ½ the robust matrix is ``W``.
    s
        The exponent of the density estimate ``q̂``, above 0.
    normalization
        ``"robust"``, or the ``"traditional"`` baseline, which needs a graph with one bandwidth.
    neighbors_key
        The graph to use, if not the default one.

    Returns
    -------
    A matrix whose rows sum to 1. ``adata`` is not changed.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> round(float(ds.tl.transition_matrix(adata, alpha=1).sum()))
    700
    """
    _check(alpha, s, normalization)
    with execution.computing("transition matrix", adata):
        stored = stored_graph.read(adata, neighbors_key)
        if normalization == "traditional":
            _require_one_bandwidth(stored, "`normalization='traditional'`")
        return _transitions(stored, alpha, s, normalization)


@lazy.accepted
def laplacian(
    adata: AnnData,
    *,
    alpha: float = 0.5,
    s: float = 2,
    normalization: Literal["robust", "traditional"] = "robust",
    neighbors_key: str | None = None,
) -> csr_matrix:
    """Return the graph Laplacian ``L = 4 (I − Ŵ) / ε`` of a graph with one bandwidth.

    ``L f`` tends to ``−Δf − 2 (1 − α) ∇f·∇q / q``: the Laplace–Beltrami operator at ``alpha=1``.

    Parameters
    ----------
    adata
        Cells with a one-bandwidth graph from :func:`~dsscanpy.pp.neighbors`.
    alpha
        How much of the density to divide out, from 0 to 1.
    s
        The exponent of the density estimate, above 0.
    normalization
        Which :func:`transition_matrix` stands for ``Ŵ``.
    neighbors_key
        The graph to use, if not the default one.

    Returns
    -------
    A matrix whose rows sum to 0. ``adata`` is not changed.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.circle(300)
    >>> ds.pp.neighbors(adata, use_rep="X", bandwidth=0.1)
    >>> float(ds.tl.laplacian(adata, alpha=1)[0, 0])
    40.0
    """
    _check(alpha, s, normalization)
    with execution.computing("Laplacian", adata):
        stored = stored_graph.read(adata, neighbors_key)
        _require_one_bandwidth(stored, "The Laplacian")
        transitions = _transitions(stored, alpha, s, normalization)
        return walks.laplacian(transitions, paper_solves.scaling_of(stored).bandwidth)


def _check(alpha: float, s: float, normalization: str) -> None:
    arguments.check_between("alpha", alpha, 0, 1)
    arguments.check_estimator(s)
    arguments.check_choice("normalization", normalization, ("robust", "traditional"))


def _require_one_bandwidth(stored: stored_graph.Graph, what: str) -> None:
    if stored.adaptive:
        msg = (
            f"{what} needs one bandwidth, and this graph is adaptive. Run `ds.pp.neighbors` with "
            "`bandwidth='global'` or a number."
        )
        raise InputError(msg)


def _transitions(
    stored: stored_graph.Graph, alpha: float, s: float, normalization: str
) -> csr_matrix:
    all_pairs = not stored.adaptive and stored.cells.plan.row_sums == "all pairs"
    if all_pairs and stored.representation is not None:
        n = stored.adata.n_obs
        remedy = "Use the pruned `obsp['connectivities']`, or fewer cells."
        memory.require(_BYTES_PER_PAIR * n**2, f"The full kernel of {n:,} cells", remedy)
    if normalization == "traditional":
        matrix = walks.traditional(_log_kernel(stored, all_pairs=all_pairs), alpha)
    else:
        pruned = all_pairs and not stored.record.settings.exact
        weights = stored.whole_kernel() if pruned else stored.weights
        matrix = walks.robust(weights, paper_solves.density_factors(stored, alpha, s))
    keep = matrix.data > _NEGLIGIBLE
    return Edges.of(matrix).where(keep).matrix(matrix.data[keep])


def _log_kernel(stored: stored_graph.Graph, *, all_pairs: bool) -> csr_matrix:
    """`-D/ε` between all cells in their own order, copies included, as the baseline has it."""
    geometry, n, coordinates = stored.cells.geometry, stored.adata.n_obs, stored.representation
    if not stored.cells.order.is_unchanged:
        geometry = (
            DistanceMatrix(np.asarray(stored.record.given_distances))
            if coordinates is None
            else DistinctCells.of_points(
                coordinates.points, CellOrder.unchanged(n), Plan(limits()), 0
            ).geometry
        )
    kernel = Kernel.unscaled(n, paper_solves.scaling_of(stored).bandwidth)
    if all_pairs:
        return log_entries(geometry, kernel)
    edges = Edges.of(stored.weights)
    return edges.matrix(kernel.on(edges, geometry.on(edges)))
