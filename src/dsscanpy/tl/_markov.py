"""Transition matrices and Laplacians."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from dsscanpy._core import cells as core_cells
from dsscanpy._core import graph as core_graph
from dsscanpy._core import markov, memory
from dsscanpy._core.copies import Copies
from dsscanpy._core.edges import Edges
from dsscanpy._core.moments import Kernel
from dsscanpy._store import arguments, graph, runtime, solves

if TYPE_CHECKING:
    from anndata import AnnData
    from scipy.sparse import csr_matrix

_NEGLIGIBLE = 1e-30
_BYTES_PER_PAIR = 36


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
    with runtime.computing("transition matrix"):
        stored = graph.read(adata, neighbors_key)
        if normalization == "traditional":
            _require_one_bandwidth(stored, "`normalization='traditional'`")
        return _transitions(stored, alpha, s, normalization)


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
    with runtime.computing("Laplacian"):
        stored = graph.read(adata, neighbors_key)
        _require_one_bandwidth(stored, "The Laplacian")
        transitions = _transitions(stored, alpha, s, normalization)
        return markov.laplacian(transitions, float(stored.record["bandwidth"]))


def _check(alpha: float, s: float, normalization: str) -> None:
    arguments.check_between("alpha", alpha, 0, 1)
    solves.check_arguments(s)
    arguments.check_choice("normalization", normalization, ("robust", "traditional"))


def _require_one_bandwidth(stored: graph.Graph, what: str) -> None:
    if stored.adaptive:
        msg = (
            f"{what} needs one bandwidth, and this graph is adaptive. Run `ds.pp.neighbors` with "
            "`bandwidth='global'` or a number."
        )
        raise ValueError(msg)


def _transitions(stored: graph.Graph, alpha: float, s: float, normalization: str) -> csr_matrix:
    all_pairs = not stored.adaptive and stored.cells.space.lists is None
    if all_pairs and "given_distances" not in stored.record:
        n = stored.adata.n_obs
        remedy = "Use the pruned `obsp['connectivities']`, or fewer cells."
        memory.require(_BYTES_PER_PAIR * n**2, f"The full kernel of {n:,} cells", remedy)
    if normalization == "traditional":
        matrix = markov.traditional(_log_kernel(stored, all_pairs=all_pairs), alpha)
    else:
        weights = stored.weights
        if all_pairs and not stored.record["exact"]:
            kernel = solves.scaling_of(stored).kernel
            weights = core_graph.whole(kernel, stored.cells, stored.n_neighbors)
        matrix = markov.robust(weights, solves.density_factors(stored, alpha, s))
    keep = matrix.data > _NEGLIGIBLE
    return Edges.of(matrix).where(keep).matrix(matrix.data[keep])


def _log_kernel(stored: graph.Graph, *, all_pairs: bool) -> csr_matrix:
    """`-D/ε` between all cells in their own order, copies included, as the baseline has it."""
    space, n, found = stored.cells.space, stored.adata.n_obs, stored.representation
    if found is None and space.n < n:
        space = core_cells.Matrix(stored.record["given_distances"])
    elif found is not None and (space.n < n or not all_pairs):
        space = core_cells.of_points(
            found.points, Copies.none(n), all_pairs=True, keep=False, seed=0
        ).space
    kernel = Kernel(np.zeros(n), np.zeros(n), float(stored.record["bandwidth"]))
    if all_pairs:
        return core_graph.log_entries(space, kernel)
    edges = Edges.of(stored.weights)
    return edges.matrix(kernel.on(edges, space.on(edges)))
