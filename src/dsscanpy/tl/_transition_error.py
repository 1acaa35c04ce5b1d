"""How often one step of a walk changes label."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.diffusion import walks
from dsscanpy._core.sparse import csr
from dsscanpy._errors import DesignWarning, InputError
from dsscanpy._store import matrices
from dsscanpy._store.call import arguments, lazy, messages, obs_columns
from dsscanpy._store.graph import stored_graph

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Csr


@lazy.accepted
def transition_error(
    adata: AnnData,
    groupby: str,
    *,
    transitions: Any = None,
    neighbors_key: str | None = None,
) -> pd.DataFrame:
    """Return, for each group, the chance that one step of the walk leaves it.

    Cells without a label are left out, both as starts and as ends of a step.

    Parameters
    ----------
    adata
        Labelled cells.
    groupby
        The column of ``obs`` with the labels.
    transitions
        A non-negative matrix of cells by cells; its rows are scaled to sum 1. By default the
        stored graph, which may be scanpy's.
    neighbors_key
        The graph to use, if not the default one.

    Returns
    -------
    One row per group, with ``error`` and ``n_cells``. The paper's mean weighs by cells.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> errors = ds.tl.transition_error(adata, "bulk_labels")
    >>> bool(errors.loc["CD19+ B", "error"] < 0.2)
    True
    """
    arguments.check_adata(adata)
    if transitions is not None and neighbors_key is not None:
        msg = "Pass `transitions` or `neighbors_key`, not both."
        raise InputError(msg)
    groupby = obs_columns.named_column(adata, "groupby", groupby)
    labels = obs_columns.groups(adata, groupby)
    if transitions is None:
        transitions = stored_graph.weights_of_any(adata, neighbors_key)
    leaving = walks.leaving(_checked(transitions, adata), np.asarray(labels.codes))
    if n_left_out := int((np.isnan(leaving) | (labels.codes < 0)).sum()):
        messages.warn(
            DesignWarning,
            f"{n_left_out} cell(s) are left out: they, or all their neighbours, "
            f"have a missing {groupby!r}.",
        )
    table = pd.Series(leaving).groupby(labels, observed=True).agg(error="mean", n_cells="count")
    return table.set_axis(pd.Index(list(table.index), name=groupby))


def _checked(transitions: Any, adata: AnnData) -> Csr:
    matrix, n = matrices.in_memory(transitions, "transitions"), adata.n_obs
    if matrix.shape != (n, n):
        msg = f"`transitions` must have shape ({n}, {n}), cells by cells, not {matrix.shape}."
        raise InputError(msg)
    matrix = csr.canonical(matrix) if isinstance(matrix, np.ndarray) else matrix
    sums = np.ravel(matrix.sum(axis=1))
    matrices.refuse_not_finite(np.isfinite(sums), "transitions", adata.obs_names)
    if (matrix.data < 0).any():
        msg = (
            "`transitions` has negative entries. Pass a graph or a Markov matrix, not a Laplacian."
        )
        raise InputError(msg)
    if n_empty := int((sums == 0).sum()):
        msg = (
            f"{n_empty} cell(s) have no transitions at all. Compute the graph on these very cells."
        )
        raise InputError(msg)
    return matrix
