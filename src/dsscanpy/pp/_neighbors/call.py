"""The public function, which reads, checks, solves and then writes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from dsscanpy._store import keys
from dsscanpy._store.call import accessors, arguments, destination, execution, lazy
from dsscanpy.pp._neighbors.options import NeighborsOptions, check_scanpys_own, check_surroundings
from dsscanpy.pp._neighbors.solving import NeighborsResult, solve

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from anndata import AnnData

    from dsscanpy._core.types import Seed


@lazy.accepted
def neighbors(
    adata: AnnData,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use: Any = None,
    use_rep: str | Sequence[str] | None = None,
    modality_weights: Mapping[str, float] | Sequence[float] | None = None,
    layer: str | None = None,
    distances: Any = None,
    metric: Literal["euclidean", "cosine"] | None = "euclidean",
    depth: str | Literal[False] | None = None,
    bandwidth: Literal["adaptive", "global"] | float = "adaptive",
    perplexity: float | None = None,
    exact: bool = False,
    tol: float = 1e-7,
    transformer: Any = None,
    knn: bool = True,
    method: Literal["umap"] = "umap",
    metric_kwds: Mapping[str, Any] | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
    out: Any = False,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | NeighborsResult | None:
    """Build a doubly stochastic neighbour graph, in place of :func:`scanpy.pp.neighbors`.

    Every cell gives and receives a total weight of 1. That cancels its own noise, so deep cells do
    not become hubs and shallow ones are not skipped. For two cells at ``y_i`` and ``y_j``::

        log W_ij = (f_i + f_j − ‖y_i − y_j‖²) / e_ij − κ r_i r_j

    ``f`` makes the rows sum to 1, and ``e_ij`` is the mean of the two cells' bandwidths. ``r`` says
    how much deeper a cell is than cells like it, and ``κ`` is just large enough that cells of like
    depth do not seek each other. The weights are then evened out in large types of noisy cells,
    cut to the heaviest, and balanced again. On a representation that is not ours, ``y`` is a copy
    in which the shift that thinning the counts gives is undone, and noisy components are shrunk.

    If ``bandwidth`` is a number or ``"global"``, this is the paper's kernel: ``e_ij`` is the same
    for all cells, ``κ`` is 0, and nothing is evened out or adjusted.

    Parameters
    ----------
    adata
        The cells. Of a MuData, all modalities are joined into one graph.
    n_neighbors
        The size of a neighbourhood, counting the cell itself.
    n_pcs
        Use only this many columns of the representation; 0 means ``X``.
    use
        Scanpy 1.13's name for ``use_rep`` and ``layer``: ``"X"``, ``"layers.KEY"``, ``"obsm.KEY"``
        or such an accessor.
    use_rep
        A key of ``obsm``, or ``"X"``. By default ``X_ds_pca``; without it scanpy's rule, except
        that raw counts with no PCA get :func:`~dsscanpy.pp.pca`, also those of a small panel.
        A list joins several. For a MuData it may hold modalities too, as ``"rna"`` or
        ``"atac:X_lsi"``.
    modality_weights
        What each joined modality counts for, by name or in their order; 0 leaves one out. Each is
        first scaled by its own noise. By default it counts by how clearly it holds more than
        noise.
    layer
        A layer to use as the representation, such as ``"proportions"``.
    distances
        Precomputed distances in place of a representation: dense, or a sparse neighbour graph.
    metric
        ``"euclidean"``, or ``"cosine"``, which scales each cell to unit length first.
    depth
        The column of ``obs`` with each cell's total counts, which the adaptive graph then does not
        follow; or False. By default it is looked for: in ``total_counts`` or ``n_counts``, in
        counts in ``X``, a layer or ``raw``, or behind logged or scaled values. Cells are moved
        only if counts are found, in a copy. Up to three columns are by default left as they are.
    bandwidth
        ``"adaptive"`` gives each cell its own. A number is the paper's ε, in squared units of the
        representation. ``"global"`` chooses that ε for a median row perplexity.
    perplexity
        The effective number of neighbours. By default the adaptive graph takes ``n_neighbors``, and
        then evens out the weights in large types of noisy cells, which about doubles it there. For
        ``"global"`` the default is 100, or a fifth of the cells if that is less.
    exact
        For one bandwidth: solve on all pairs at any size that fits, and store every entry.
    tol
        The largest error of a row sum in one-bandwidth solves on all pairs.
    transformer
        The search: by default our own; ``"sklearn"`` for brute force; ``"pynndescent"``; or a
        Euclidean k-nearest-neighbour transformer.
    knn
        Only True; ``exact=True`` gives the dense kernel.
    method
        Only scanpy's default, ``"umap"``, which here names the layout of the result.
    metric_kwds
        Only empty: neither metric has options.
    random_state
        Seed or generator, for the approximate search above 5,000 cells.
    rng
        Another name for ``random_state``.
    out
        Scanpy 1.13's way to choose the keys. ``"obsp.k"``, or such an accessor, writes
        ``obsp["k"]``, ``obsp["k_distances"]`` and ``uns["k"]``. A mapping names each matrix's
        place. True returns both matrices and writes nothing.
    key_added
        Write to ``uns[key_added]``, ``obsp[f"{key_added}_connectivities"]`` and so on.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsp["connectivities"]`` (``W``), ``obsp["distances"]`` (each cell's
    ``n_neighbors − 1`` heaviest neighbours before any evening, nearest first, at their distance in
    the representation by ``metric``) and ``uns["neighbors"]``. Joined modalities go to
    ``obsm["X_ds_joint"]``, and their weights to ``uns["neighbors"]["params"]["modality_weights"]``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> ds.pp.neighbors(adata)
    >>> adata.uns["neighbors"]["ds"]["converged"]
    True
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    check_scanpys_own(knn=knn, method=method, metric_kwds=metric_kwds)
    where, seed = accessors.graph_keys(out, key_added, copy=copy), arguments.seed(random_state, rng)
    use_rep, layer = accessors.representation(use, use_rep, layer)
    depth = accessors.column(adata, "depth", depth)
    options = NeighborsOptions(n_neighbors, n_pcs, use_rep, modality_weights, layer, distances,
                               metric, depth, bandwidth, perplexity, exact, tol, transformer,
                               seed)  # fmt: skip
    check_surroundings(adata, where)
    with execution.computing("neighbors", adata):
        given = options.read(adata, keys.joint(where.uns if where else keys.NEIGHBORS))
        cells = given.cells(adata, options.plan(given), seed)
        graph = solve(given, cells, options.request(given, cells), options.settings)
    if where is None:
        return NeighborsResult(graph.weights, graph.distances)
    adata = destination.target(adata, copy=copy)
    given.write(adata)
    graph.write(adata, where, options.scanpy_params(graph.record))
    return adata if copy else None
