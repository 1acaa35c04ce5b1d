"""Clusters with no resolution to choose."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dsscanpy._core.clusters import levels
from dsscanpy._errors import InputError
from dsscanpy._store import cluster_record, key_clashes, keys
from dsscanpy._store.call import arguments, destination, execution, lazy
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Seed


@lazy.accepted
def clusters(
    adata: AnnData,
    *,
    random_state: Seed = 0,
    rng: Seed = None,
    neighbors_key: str | None = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster the cells, in place of :func:`scanpy.tl.leiden` and a search for its resolution.

    Two clusters stay apart only if their cells are told apart better than the halves of one
    population are. A continuum is cut into stretches. The coarse level joins those again, and the
    fine level adds fainter splits. The same seed gives the same clusters on any number of threads.

    Parameters
    ----------
    adata
        Cells with a graph that :func:`~dsscanpy.pp.neighbors` built on coordinates.
    random_state
        Seed or generator, for the runs of Leiden that propose clusters.
    rng
        Another name for ``random_state``.
    neighbors_key
        The graph to use, if not the default one.
    key_added
        Replaces the prefix ``ds`` of the keys.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_clusters"]``, ``obs["ds_clusters_coarse"]`` and ``obs["ds_clusters_fine"]``,
    whose categories are numbered by size. ``obs["ds_clusters_confidence"]`` is the chance that a
    cell would land in its cluster again if it were sequenced again. ``uns["ds_clusters"]`` holds
    the ``tree`` of the levels, and the ``borders``, each with its support and whether it is a gap.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.simulated_counts(600, n_clusters=3, trajectory_share=0)
    >>> ds.pp.pca(adata)
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.clusters(adata)
    >>> list(adata.obs["ds_clusters"].cat.categories)
    ['0', '1', '2']
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    seed = arguments.seed(random_state, rng)
    with execution.computing("clusters"):
        stored = stored_graph.read(adata, neighbors_key)
        if stored.adjusted is None:
            msg = (
                f"The graph in `uns[{stored.where.uns!r}]` was built on distances alone, and a "
                "border is tested on the cells' coordinates. Run `ds.pp.neighbors` with `use_rep`, "
                "or cluster this graph with `sc.tl.leiden`."
            )
            raise InputError(msg)
        key_clashes.check(adata, Footprint.at(Kind.CLUSTERS, "uns", keys.clusters(key_added)))
        found = levels.find(stored.weights, stored.adjusted.points, stored.adjusted.distinct, seed)
        confidence = levels.confidence(stored.weights, found.default.cluster)
    adata = destination.target(adata, copy=copy)
    params = {"random_state": seed, "neighbors_key": stored.where.uns}
    cluster_record.write(adata, key_added, found, confidence, params)
    return adata if copy else None
