"""The public functions, which test each cell and sum the result up by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.abundance.changes import bytes_needed, changes
from dsscanpy._core.runtime import memory
from dsscanpy._errors import DesignWarning
from dsscanpy._store import key_clashes, keys
from dsscanpy._store.abundance import background, record
from dsscanpy._store.abundance.conditions import Conditions
from dsscanpy._store.call import arguments, destination, execution, lazy, messages
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.key_clashes import Footprint
from dsscanpy._store.record_kinds import Kind
from dsscanpy.tl._abundance import by_group, confounding, summaries

if TYPE_CHECKING:
    from collections.abc import Iterable

    import pandas as pd
    from anndata import AnnData

    from dsscanpy._core.types import Seed


@lazy.accepted
def abundance(
    adata: AnnData,
    condition_key: str,
    *,
    sample_key: str | Iterable[str] | None = None,
    donor_key: str | Iterable[str] | None = None,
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

    Each sample's cells are counted around the cell at several widths, from a small neighbourhood to
    its whole cluster. Samples are the replicates, and no single one can carry a result.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's.
    condition_key
        The column of ``obs`` with each sample's condition: two or more levels, or a number such as
        a dose.
    sample_key
        The column, or several, that names the samples. Without it there are no p-values.
    donor_key
        The column, or several, that names the donors, if one gave several samples. Donors are then
        the replicates, and those that are in both conditions are set against themselves.
    reference
        The baseline level; by default the first category. If it is given, numbers are levels.
    covariates
        Columns with one value for each sample, such as its batch, or the donor's age.
    steps
        Test only the neighbourhoods that this many steps on the graph reach. By default those of 2
        and 6 steps are tested, and then fine and coarse clusters.
    relative_to
        What a state's cells are a share of. ``"unchanged"`` means the cells whose states change
        like most, so that one type's growth does not make all others fall. ``"all"`` means all
        cells. A boolean column of ``obs`` names cells that you know to be unchanged.
    neighbors_key
        The graph to use, if not the default one.
    random_state
        The seed with which the clusters are found and the neighbourhoods are measured.
    rng
        Scanpy's newer name for ``random_state``.
    key_added
        Replaces the prefix ``ds`` of all keys.
    copy
        Whether to return a copy instead of writing to ``adata``.

    Returns
    -------
    Writes ``obs["ds_abundance_lfc"]``, the log2 fold change against the baseline or per unit of a
    number, ``obs["ds_abundance_pvalue"]``, ``obs["ds_abundance_qvalue"]``,
    ``obs["ds_abundance_cluster"]`` and ``uns["ds_abundance"]``. With more than two levels, these
    hold the fold change of the level with the smallest p-value and the test of any difference from
    the baseline, and each level gets three columns that end in its name.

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
        conditions = Conditions.read(
            adata, condition_key, sample_key, donor_key, reference, covariates
        )
        experiment = conditions.experiment
        relative_to, marked = background.read(adata, relative_to, experiment.sample)
        confounding.refuse_preserved(adata, conditions, neighbors_key)
        key_clashes.check(adata, Footprint.at(Kind.ABUNDANCE, "uns", keys.abundance(key_added)))
        memory.require(
            bytes_needed(experiment),
            f"Counting {experiment.n_samples} samples around each cell",
            "Use fewer cells or conditions, or check `sample_key`.",
        )
        conditions.warn_of_untested()
        confounding.warn(adata, conditions, neighbors_key)
        depths = confounding.depths(adata, neighbors_key)
        fitted = changes(weights, experiment, steps, marked, depths, seed)
        if np.isnan(fitted.unchanged):
            messages.warn(
                DesignWarning,
                "Most states change in a condition, so its fold changes are of shares of all cells "
                "(`relative_to='all'`). If the conditions hardly mix on the graph, the result "
                "shows a shift in expression or a batch effect, and not in the shares of types; "
                "`batch_key` of `ds.pp.pca` removes that.",
            )
        results = summaries.by_level(conditions, fitted)
    adata = destination.target(adata, copy=copy)
    record.write(adata, key_added, conditions, relative_to, fitted, results)
    return adata if copy else None


@lazy.accepted
def abundance_by(
    adata: AnnData, groupby: str, *, alpha: float = 0.1, level: Any = None, key: str | None = None
) -> pd.DataFrame:
    """Test each cluster or cell type as a whole, with the design of :func:`~dsscanpy.tl.abundance`.

    The groups' cells are counted in each sample, and get the same test as the neighbourhoods.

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
        shows the level with its smallest p-value, and names it.
    key
        The ``key_added`` of that run.

    Returns
    -------
    One row per group: ``n_cells``, the log2 fold change ``lfc`` with its 95% confidence interval
    from ``lfc_low`` to ``lfc_high``, the ``pvalue``, the ``qvalue`` among the groups, and the
    shares of its cells that are called ``enriched`` and ``depleted``. Without replicates, all but
    the first two are NaN.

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
    return by_group.tested(adata, groupby, alpha, level, key).table
