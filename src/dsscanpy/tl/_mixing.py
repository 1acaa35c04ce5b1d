"""How well batches mix in each group of cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsscanpy._core.diffusion import pooling
from dsscanpy._errors import DesignError
from dsscanpy._store.call import arguments, lazy, obs_columns
from dsscanpy._store.components.study_design import Batches
from dsscanpy._store.graph import stored_graph

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


@lazy.accepted
def mixing(
    adata: AnnData,
    batch_key: str | Sequence[str],
    *,
    groupby: str,
    neighbors_key: str | None = None,
) -> pd.DataFrame:
    """Return how well the batches mix on the graph, in each cluster or cell type.

    Within a group, the share of the weight that joins cells of different batches is divided by
    the share that random neighbours would give. That is about 1 if the batches mix, and near 0 if
    they lie side by side. A group that holds only one batch has a mixing of 0.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's.
    batch_key
        The column of ``obs``, or several, that names each cell's batch.
    groupby
        The column of ``obs`` with the groups. Cells without a group are left out.
    neighbors_key
        The graph to use, if not the default one.

    Returns
    -------
    One row per group: ``n_cells``, ``mixing``, its ``largest_batch``, and the ``largest_share`` of
    its cells that this batch holds. ``mixing`` is NaN if no edge joins two of the group's cells.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.simulated_counts(600, trajectory_share=0)
    >>> adata.obs["lane"] = [k % 2 for k in range(600)]
    >>> ds.pp.neighbors(adata)
    >>> bool(ds.tl.mixing(adata, "lane", groupby="label")["mixing"].min() > 0.9)
    True
    """
    arguments.check_adata(adata)
    groupby = obs_columns.named_column(adata, "groupby", groupby)
    groups = obs_columns.groups(adata, groupby).remove_unused_categories()
    batches = Batches.read(adata, batch_key, None)
    if batches is None or len(batches.names) < 2:
        msg = f"`batch_key={batch_key!r}` must name a column of `obs` with two batches or more."
        raise DesignError(msg)
    steps = pooling.walk_on(stored_graph.sparse_weights_of_any(adata, neighbors_key)).tocoo()
    group, batch, n_groups = groups.codes, batches.of_cell, len(groups.categories)
    own = group[steps.row]
    inside = (own >= 0) & (own == group[steps.col]) & (steps.row != steps.col)
    crossing = inside & (batch[steps.row] != batch[steps.col])
    within, across = (np.bincount(own[m], steps.data[m], n_groups) for m in (inside, crossing))
    cells = pd.crosstab(group[group >= 0], batch[group >= 0])
    n = cells.sum(axis=1).to_numpy()
    by_chance = (n**2 - (cells**2).sum(axis=1).to_numpy()) / np.maximum(n * (n - 1), 1)
    ratio = np.where(within > 0, 0.0, np.nan)
    np.divide(across, within * by_chance, out=ratio, where=across > 0)
    columns = {
        "n_cells": n,
        "mixing": ratio,
        "largest_batch": np.array(batches.names)[cells.idxmax(axis=1)],
        "largest_share": cells.max(axis=1).to_numpy() / n,
    }
    return pd.DataFrame(columns, pd.Index(list(groups.categories), name=groupby))
