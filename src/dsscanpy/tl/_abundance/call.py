"""The public functions, which test each cell and sum the result up by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.abundance.changes import PROBES, changes
from dsscanpy._core.runtime import memory
from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.abundance import record
from dsscanpy._store.abundance.conditions import Conditions
from dsscanpy._store.call import arguments, destination, execution, lazy, messages, obs_columns
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind
from dsscanpy.tl._abundance import confounding, summaries

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from dsscanpy._core.types import Array, Seed

# Three float32 matrices of cells by samples are held at once.
_BYTES = 12


@lazy.accepted
def abundance(
    adata: AnnData,
    condition_key: str,
    *,
    sample_key: str | Iterable[str] | None = None,
    reference: Any = None,
    covariates: str | Iterable[str] | None = None,
    steps: int | None = None,
    relative_to: str = "unchanged",
    neighbors_key: str | None = None,
    random_state: Seed = 0,
    rng: Seed = None,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Test, for each cell, whether its state is more common in one condition than in another.

    Each sample's cells are counted in the neighbourhood that a few steps on the graph reach. The
    counts get a negative binomial quasi-likelihood test, in which samples are the replicates.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's.
    condition_key
        The column of ``obs`` with each sample's condition: two or more levels, or a number such as
        a dose.
    sample_key
        The column, or several, that names the samples. Without it there are no p-values.
    reference
        The baseline level; by default the first category. If it is given, numbers are levels.
    covariates
        Columns with one value for each sample, such as the donor of a paired design, or age.
    steps
        The width of a neighbourhood. By default it grows from 2 to at most 6 steps, until a
        typical cell's fold change is known to about 20%.
    relative_to
        What a state's cells are a share of. ``"unchanged"`` means the cells whose states change
        like most, so that one type's growth does not make all others fall. ``"all"`` means all
        cells. A boolean column of ``obs`` names cells that you know to be unchanged.
    neighbors_key
        The graph to use, if not the default one.
    random_state
        The seed with which the neighbourhoods are measured.
    rng
        Scanpy's newer name for ``random_state``.
    key_added
        Replaces the prefix ``ds`` of all keys.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_abundance_lfc"]``, the log2 fold change against the baseline or per unit of a
    number, ``obs["ds_abundance_pvalue"]``, ``obs["ds_abundance_qvalue"]`` and
    ``uns["ds_abundance"]``. With more than two levels, these hold the largest fold change and the
    test of any difference, and each level gets three columns that end in its name.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.simulated_counts(1200, trajectory_share=0)
    >>> adata.obs["mouse"] = [k % 6 for k in range(1200)]
    >>> adata.obs["treated"] = adata.obs["mouse"] >= 3
    >>> adata = adata[~(adata.obs["treated"] & (adata.obs["label"] == "cluster_1"))].copy()
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.abundance(adata, "treated", sample_key="mouse")
    >>> float(ds.tl.abundance_by(adata, "label").loc["cluster_1", "depleted"])
    1.0
    """
    destination.check_writable(adata, copy=copy, key_added=key_added)
    if steps is not None:
        arguments.check_integer("steps", steps, low=1)
    seed = arguments.seed(random_state, rng)
    with execution.computing("differential abundance", adata):
        weights = stored_graph.sparse_weights_of_any(adata, neighbors_key)
        conditions = Conditions.read(adata, condition_key, sample_key, reference, covariates)
        experiment = conditions.experiment
        background = background_cells(adata, relative_to, experiment.sample)
        confounding.refuse_preserved(adata, conditions, neighbors_key)
        confounding.warn(adata, conditions, neighbors_key)
        key_clashes.check(adata, Footprint.at(Kind.ABUNDANCE, "uns", keys.abundance(key_added)))
        memory.require(
            _BYTES * adata.n_obs * (len(experiment.design) + PROBES),
            f"Counting {len(experiment.design)} samples around each cell",
            "Use fewer cells, or check `sample_key`.",
        )
        fitted = changes(weights, experiment, steps, background, seed)
        messages.note(f"{fitted.steps} steps, which reach about {fitted.neighborhood:.0f} cells")
        if fitted.unchanged is None:
            messages.warn(
                DesignWarning,
                "Most states change in a condition, so its fold changes are of shares of all cells "
                "(`relative_to='all'`). If the conditions hardly mix on the graph, the result "
                "shows a shift in expression or a batch effect, and not in the shares of types; "
                "`batch_key` of `ds.pp.pca` removes that.",
            )
    results = summaries.by_level(conditions, fitted)
    adata = destination.target(adata, copy=copy)
    record.write(adata, key_added, conditions, fitted, results)
    return adata if copy else None


@lazy.accepted
def abundance_by(
    adata: AnnData, groupby: str, *, alpha: float = 0.1, level: Any = None, key: str | None = None
) -> pd.DataFrame:
    """Return the result of :func:`~dsscanpy.tl.abundance` by cluster or cell type.

    Parameters
    ----------
    adata
        Cells on which that function has run.
    groupby
        The column of ``obs`` with the groups.
    alpha
        A cell is called if its q-value is below this.
    level
        With more than two levels, the one to set against the baseline. By default each group
        shows the level in which it differs most, and names it.
    key
        The ``key_added`` of that run.

    Returns
    -------
    One row per group: ``n_cells``, the mean ``lfc``, the median ``qvalue``, and the shares of its
    cells that are called ``enriched`` and ``depleted``, which are NaN if there are no p-values.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> adata.obs["mouse"] = [k % 6 for k in range(700)]
    >>> adata.obs["treated"] = adata.obs["mouse"] >= 3
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.abundance(adata, "treated", sample_key="mouse")
    >>> float(ds.tl.abundance_by(adata, "bulk_labels")["enriched"].max())
    0.0
    """
    cells = summaries.read_by_group(adata, key, level, groupby).cells
    return summaries.by_group(cells, obs_columns.named_column(adata, "groupby", groupby), alpha)


def background_cells(adata: AnnData, relative_to: Any, sample: Array) -> Array | None:
    """The cells that make up a sample's size; None if they are to be found."""
    if isinstance(relative_to, str) and relative_to in ("unchanged", "all"):
        return np.ones(adata.n_obs, dtype=bool) if relative_to == "all" else None
    remedy = "It may also be 'unchanged' or 'all'."
    relative_to = obs_columns.named_column(adata, "relative_to", relative_to, remedy)
    column = adata.obs[relative_to]
    if not pd.api.types.is_bool_dtype(column) or column.isna().any():
        msg = (
            f"`relative_to` needs True or False for every cell in `obs[{relative_to!r}]`. {remedy}"
        )
        raise DesignError(msg)
    if n_empty := int((np.bincount(sample, column.to_numpy(bool)) == 0).sum()):
        msg = (
            f"{n_empty} sample(s) have no cell that `obs[{relative_to!r}]` marks. Mark more types."
        )
        raise DesignError(msg)
    return column.to_numpy(bool)
