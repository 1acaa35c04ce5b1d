"""Expression pooled over the graph."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd
from scipy import sparse

from dsscanpy._core.analysis import smoothing
from dsscanpy._store import arguments, calls, graph, lazy
from dsscanpy._store.gene_counts import GeneCounts

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from dsscanpy._core.types import Seed


@lazy.accepted
def smooth(
    adata: AnnData,
    genes: str | Iterable[str],
    *,
    layer: str | None = None,
    steps: int | None = None,
    target_sum: float | None = None,
    check_counts: bool = True,
    neighbors_key: str | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
) -> pd.DataFrame:
    """Return the counts of some genes, pooled over the graph.

    In each step a cell keeps half of its molecules and hands the rest to its neighbours. So a
    deep cell counts for more than a shallow one, and each gene keeps its total. Smoothed cells are
    not independent: use them for pictures, and never for tests.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's, and counts wherever
        :func:`~dsscanpy.pp.pca` would find them.
    genes
        The genes' names. Only these are made dense.
    layer
        The layer with the counts. By default they are looked for.
    steps
        How far to pool. By default a tenth of these genes' molecules is held out, and the number
        of steps is the one that predicts them best.
    target_sum
        If given, the result is in molecules per this many, such as 10,000. By default it is in
        molecules of a cell with the usual depth of its neighbourhood.
    check_counts
        Whether to refuse values that look normalised, and warn of fractional ones.
    neighbors_key
        The graph to use, if not the default one.
    random_state
        The seed with which molecules are held out.
    rng
        Scanpy's newer name for ``random_state``.

    Returns
    -------
    Cells by genes, with the number of steps in ``attrs["steps"]``. ``adata`` is not changed.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> pooled = ds.tl.smooth(adata, ["CD79A", "NKG7"], target_sum=1e4)
    >>> pooled["CD79A"].groupby(adata.obs["bulk_labels"], observed=True).mean().idxmax()
    'CD19+ B'
    """
    arguments.check_adata(adata)
    if steps is not None:
        arguments.check_integer("steps", steps, low=0)
    arguments.check_positive("target_sum", target_sum, optional=True)
    seed = arguments.seed(random_state, rng)
    with calls.computing("smoothed expression", adata, passes=12):
        step = smoothing.sharing(graph.sparse_weights_of_any(adata, neighbors_key))
        names, counts, depth = GeneCounts.read(adata, genes, layer, check=check_counts)
        steps = smoothing.best_steps(step, counts, depth, seed) if steps is None else steps
        calls.note(f"{steps} steps")
        values = smoothing.smoothed(step, counts, steps)
        if target_sum is not None:
            values *= target_sum / smoothing.smoothed(
                step, sparse.csr_matrix(depth[:, None]), steps
            )
    table = pd.DataFrame(values, index=adata.obs_names, columns=names, copy=False)
    table.attrs["steps"] = steps
    return table
