"""The doubly stochastic neighbour graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dsscanpy._core import cells as core_cells
from dsscanpy._core import depth, graph, memory
from dsscanpy._store import (
    arguments,
    components,
    given,
    keys,
    representation,
    runtime,
    solves,
    transformers,
)
from dsscanpy._store.graph import Built, safeguards
from dsscanpy.pp import _affinity

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.types import Array, Seed
    from dsscanpy._store.representation import Representation

_ROW_SUM_TOLERANCE = 1e-5
_EXACT_BYTES_PER_PAIR = 28
_BYTES_PER_CELL_AND_NEIGHBOR = 130


def neighbors(
    adata: AnnData,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    distances: Any = None,
    metric: Literal["euclidean", "cosine"] | None = "euclidean",
    bandwidth: Literal["adaptive", "global"] | float = "adaptive",
    perplexity: float | None = None,
    exact: bool = False,
    tol: float = solves.TOLERANCE,
    transformer: Any = None,
    knn: bool = True,
    method: Literal["umap"] = "umap",
    metric_kwds: Mapping[str, Any] | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Build a doubly stochastic neighbour graph, in place of :func:`scanpy.pp.neighbors`.

    The weights are ``W_ij = exp((f_i + f_j − ‖y_i − y_j‖²) / e_ij)`` with a zero diagonal, and
    ``f`` makes every row and column sum to 1. That cancels each cell's own noise, so deep cells do
    not become hubs and shallow ones are not skipped.

    Parameters
    ----------
    adata
        The cells.
    n_neighbors
        The size of a neighbourhood, counting the cell itself.
    n_pcs
        Use only this many columns of the representation; 0 means ``X``.
    use_rep
        A key of ``obsm``, or ``"X"``. By default ``X_ds_pca``; without it scanpy's rule, except
        that raw counts with no PCA get :func:`~dsscanpy.pp.pca`.
    layer
        A layer to use as the representation, such as ``"proportions"``.
    distances
        Precomputed distances in place of a representation: dense, or a sparse neighbour graph.
    metric
        ``"euclidean"``, or ``"cosine"``, which scales each cell to unit length first.
    bandwidth
        ``"adaptive"`` gives each cell its own. A number is the paper's ε, in squared units of the
        representation. ``"global"`` chooses that ε for a median row perplexity.
    perplexity
        The effective number of neighbours. By default ``n_neighbors`` for the adaptive graph, and
        for ``"global"`` 100, or a fifth of the cells if that is less.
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
    key_added
        Write to ``uns[key_added]``, ``obsp[f"{key_added}_connectivities"]`` and so on.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obsp["connectivities"]`` (``W``), ``obsp["distances"]`` (each cell's
    ``n_neighbors − 1`` heaviest neighbours, at ``√(−e_ij log W_ij)``) and ``uns["neighbors"]``.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.pca(adata)
    >>> ds.pp.neighbors(adata)
    >>> adata.uns["neighbors"]["ds"]["converged"]
    True
    """
    runtime.check_writable(adata, copy=copy, key_added=key_added)
    _check_scanpy_keywords(knn=knn, method=method, metric=metric, metric_kwds=metric_kwds)
    kernel = _check_kernel(bandwidth, perplexity, exact=exact, transformer=transformer)
    arguments.check_integer("n_neighbors", n_neighbors, low=2)
    arguments.check_positive("tol", tol)
    if n_pcs is not None:
        arguments.check_integer("n_pcs", n_pcs, low=0)
    if distances is not None:
        _refuse_beside_distances(use_rep=use_rep, layer=layer, n_pcs=n_pcs, transformer=transformer)
    _check_size(
        adata.n_obs,
        max(n_neighbors, perplexity or 0) if kernel == "adaptive" else n_neighbors,
        exact=exact,
    )
    seed, metric = (
        arguments.seed(random_state, rng),
        "cosine" if metric == "cosine" else "euclidean",
    )
    find = transformers.finder(transformer, seed)
    params: dict[str, Any] = {"method": "umap", "metric": metric, "random_state": seed}
    record: dict[str, Any] = {"format": keys.FORMAT, "kernel": kernel, "exact": bool(exact)}
    record |= {"n_cells": adata.n_obs, "seed": seed, "tolerance": float(tol)}

    with runtime.computing("neighbors"):
        holder, found = adata, None
        if distances is None:
            source = representation.choose(adata, use_rep, layer, n_pcs, metric)
            if source is None:
                holder, source = representation.with_pca(adata, n_pcs, metric, seed)
            found = representation.read(holder, source)
            runtime.note(f"using `{source}`, with {found.points.shape[1]} columns")
            _check_distinct(len(found.copies.cell), adata.n_obs)
            cells = _space(found, adata, kernel, exact=exact, transformer=transformer, seed=seed)
            record |= {"representation": source.record(), "fingerprint": found.fingerprint}
            params |= _recorded_choice(source, use_rep, n_pcs)
        else:
            record["given_distances"] = given.read(adata, distances)
            cells = core_cells.of_distances(record["given_distances"])
            _check_distinct(cells.space.n, adata.n_obs)
        n_neighbors = _affinity.capped_neighbors(cells, int(n_neighbors))
        perplexity = _affinity.capped_perplexity(perplexity, cells.space.n)
        if kernel == "adaptive":
            contrast = _depth(holder, found)
            result = _affinity.with_cell_bandwidths(cells, n_neighbors, perplexity, contrast, find)
        else:
            epsilon = None if isinstance(bandwidth, str) else float(bandwidth)
            search = None if exact else find
            result = _affinity.with_one_bandwidth(
                cells, n_neighbors, epsilon, perplexity, tol, search
            )
        record |= {"approximate": cells.space.lists is not None, **_outcome(result)}
        del cells
        weights = result.stored.weights
        nearest = graph.neighbor_distances(weights, result.cell_bandwidth, n_neighbors - 1)
        record |= safeguards(weights, exact=exact)

    target = runtime.target(adata, copy=copy)
    if holder is not adata:
        representation.adopt(target, holder)
    built = Built(weights, nearest, {"n_neighbors": n_neighbors, **params}, record)
    built.write(target, keys.GraphKeys.of(key_added))
    return target if copy else None


def _check_scanpy_keywords(*, knn: bool, method: Any, metric: Any, metric_kwds: Any) -> None:
    why = "The scaling cancels noise only in squared Euclidean distances."
    arguments.check_choice("metric", metric, ("euclidean", "cosine", "l2", None), why)
    why = "The doubly stochastic kernel replaces scanpy's kernels, so leave `method` out."
    arguments.check_choice("method", method, ("umap", None), why)
    if not knn:
        msg = "`knn=False` is refused. For a dense kernel, pass `bandwidth='global', exact=True`."
        raise ValueError(msg)
    if metric_kwds:
        msg = "`metric_kwds` must be empty: the Euclidean and cosine metrics have no options."
        raise ValueError(msg)


def _check_kernel(bandwidth: Any, perplexity: Any, *, exact: bool, transformer: Any) -> str:
    if isinstance(bandwidth, str):
        arguments.check_choice(
            "bandwidth", bandwidth, ("adaptive", "global"), "A number above 0 works too."
        )
    else:
        arguments.check_positive("bandwidth", bandwidth)
    kernel = bandwidth if isinstance(bandwidth, str) else "fixed"
    if perplexity is not None:
        arguments.check_between("perplexity", perplexity, 1.5, np.inf)
    conflicts = {
        "`perplexity` chooses the bandwidth, so it cannot go with a number as `bandwidth`.": (
            perplexity is not None and kernel == "fixed"
        ),
        "`exact=True` needs one bandwidth: pass `bandwidth='global'` or a number.": (
            exact and kernel == "adaptive"
        ),
        "`exact=True` uses all pairs and no search, so leave `transformer` out.": (
            exact and transformer is not None
        ),
    }
    for message, found in conflicts.items():
        if found:
            raise ValueError(message)
    return kernel


def _refuse_beside_distances(**others: Any) -> None:
    if names := [f"`{name}`" for name, value in others.items() if value is not None]:
        msg = (
            f"`distances` replaces the representation and the search: leave out {', '.join(names)}."
        )
        raise ValueError(msg)


def _check_size(n: int, width: float, *, exact: bool) -> None:
    _check_distinct(n, n)
    if exact:
        remedy = "Leave `exact` out for the sparse graph, which is linear in the cells."
        memory.require(_EXACT_BYTES_PER_PAIR * n**2, f"`exact=True` on {n:,} cells", remedy)
    else:
        needed = _BYTES_PER_CELL_AND_NEIGHBOR * n * min(width, n / 3)
        remedy = "Lower `n_neighbors` or `perplexity`, or use fewer cells."
        memory.require(needed, f"A graph of {n:,} cells with {width:g} neighbours", remedy)


def _check_distinct(n_distinct: int, n: int) -> None:
    if n_distinct < 3:
        identical = f", all identical to one of {n_distinct}" if n_distinct < n else ""
        msg = f"At least 3 distinct cells are needed; `adata` has {n}{identical}."
        raise ValueError(msg)


def _space(
    found: Representation, adata: AnnData, kernel: str, *, exact: bool, transformer: Any, seed: int
) -> core_cells.Cells:
    limit = (
        core_cells.ALL_PAIRS_SEARCH_CELLS if kernel == "adaptive" else core_cells.ALL_PAIRS_CELLS
    )
    if transformer is not None and transformer != "sklearn":  # it needs coordinates to search in
        all_pairs = len(found.copies.cell) <= limit
        return core_cells.of_points(
            found.points, found.copies, all_pairs=all_pairs, keep=False, seed=seed
        )
    return found.cells(adata, all_pairs_up_to=np.inf if exact else limit, seed=seed, keep=exact)


def _recorded_choice(
    source: representation.Source, use_rep: str | None, n_pcs: int | None
) -> dict[str, Any]:
    """What scanpy's `umap` and `ingest` need to find the representation again.

    A default `X_pca` stays unnamed, or `sc.tl.ingest` would no longer project new cells on it.
    """
    choice: dict[str, Any] = {} if n_pcs is None else {"n_pcs": int(n_pcs)}
    if use_rep is not None or source.key not in keys.SCANPY_PCA:
        choice["use_rep"] = source.key if source.slot == "obsm" else "X"
    return choice


def _depth(adata: AnnData, found: Representation | None) -> Array | None:
    if found is None or found.source.slot != "obsm" or not isinstance(found.points, np.ndarray):
        return None
    where = components.behind(adata, found.source.key)
    return (
        None
        if where is None
        else depth.unexplained(adata.obs[where.depth].to_numpy(float), found.points)
    )


def _outcome(result: _affinity.Affinity) -> dict[str, Any]:
    record, residual = dict(result.record), result.stored.residual
    solved, balanced = record.pop("solver_converged"), residual <= _ROW_SUM_TOLERANCE
    if solved and not balanced:
        runtime.warn(
            f"The graph did not converge: a row sum is off by {residual:.1e}. Raise "
            "`n_neighbors`, `perplexity` or `bandwidth`, or remove far outliers."
        )
    outcome = {"residual": residual, "converged": bool(solved and balanced)}
    return record | outcome | {"kept_mass": result.stored.kept_mass}
