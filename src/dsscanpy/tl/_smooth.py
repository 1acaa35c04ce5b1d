"""Expression pooled over the graph."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.diffusion import pooling, smoothing
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.runtime import memory, workers
from dsscanpy._errors import DesignError, InputError, NotCountsError
from dsscanpy._store import keys
from dsscanpy._store.call import arguments, execution, lazy, messages
from dsscanpy._store.counts import checked_counts, count_search, cut_genes
from dsscanpy._store.graph import fits, stored_graph
from dsscanpy._store.graph.modalities import having_features

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr, Seed
    from dsscanpy._store.components.record import CellValues

# Depths in float32, or recovered from logs, agree to this share.
_ROUNDING = 1e-4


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

    If the graph was corrected for batches, molecules stay within their batch. A gene that differs
    between those, as after a treatment, keeps that difference.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's, and counts wherever
        :func:`~dsscanpy.pp.pca` would find them.
    genes
        The genes' names. Only these are made dense. In a MuData they must be features of one
        modality, which a prefix can name, as in ``"prot:CD4"``.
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
    with execution.computing("smoothed expression", adata):
        behind = fits.behind(adata, neighbors_key)
        step = smoothing.sharing(_pooling_graph(adata, neighbors_key, behind))
        owner, own_names = having_features(adata, names := _names(genes))
        own = sorted(
            (f for f in behind if f.owner is owner), key=lambda f: f.where.obsm != keys.PCA
        )
        fitted = own[0].values if own else None
        _, counts, depth = GeneCounts.read(owner, own_names, layer, fitted, check=check_counts)
        steps = smoothing.best_steps(step, counts, depth, seed) if steps is None else steps
        messages.note(f"{steps} steps")
        values = smoothing.smoothed(step, counts, steps)
        if target_sum is not None:
            values *= target_sum / smoothing.smoothed(
                step, sparse.csr_matrix(depth[:, None]), steps
            )
    table = pd.DataFrame(values, index=adata.obs_names, columns=names, copy=False)
    table.attrs["steps"] = steps
    return table


def _pooling_graph(adata: AnnData, neighbors_key: str | None, behind: list[fits.Fit]) -> Csr:
    """The graph, without what joins cells whose difference `pp.pca` has corrected away."""
    weights = stored_graph.sparse_weights_of_any(adata, neighbors_key)
    columns = [np.zeros(adata.n_obs)]
    for fit in behind:
        if (values := fit.values) is None:
            continue
        if np.isnan(values.batch).any():
            lost = [name for name in fit.removed.batch_columns if name not in fit.owner.obs]
            msg = (
                f"The graph was corrected for the batches in {lost}, which `obs` no longer has. "
                "Genes are pooled only within a batch, so put that back under its name."
            )
            raise DesignError(msg)
        columns.append(values.batch)
    groups = list(pd.DataFrame(index=range(adata.n_obs)).groupby(columns).indices.values())
    return pooling.within_groups(weights, groups) if len(groups) > 1 else weights


def _depth(own: Array, fitted: CellValues | None) -> Array | None:
    """The depth that `pp.pca` found, if it ran. Genes may have been cut away since.

    It leaves out the genes that some batch lacks. Counts with more molecules than the fit's are
    taken to have the same share in those.
    """
    if fitted is None or not np.isfinite(fitted.depth * fitted.shared).all():
        return None
    shared = own * fitted.shared
    return fitted.depth if (shared <= (1 + _ROUNDING) * fitted.depth).all() else shared


class GeneCounts(NamedTuple):
    """The counts of the genes in `names`, and the cells' depth over all genes."""

    names: pd.Index
    counts: Csr
    depth: Array

    @classmethod
    def read(
        cls,
        adata: AnnData,
        genes: Any,
        layer: str | None,
        fitted: CellValues | None,
        *,
        check: bool,
    ) -> GeneCounts:
        """Read them from wherever `pp.pca` would take the counts."""
        matrix = count_search.find(adata, count_search.named(adata, layer), check_counts=check)
        names = _names(genes)
        if layer is None and not names.isin(matrix.var.index).all():
            matrix = cut_genes.of_raw(adata) or matrix
        places = _places(names, matrix.var.index, matrix.name)
        memory.require(
            4 * adata.n_obs * len(names), f"A table of {len(names)} genes", "Ask for fewer."
        )
        wanted = np.isin(np.arange(len(matrix.var)), places)
        source = checked_counts.read(
            adata, matrix.asking(wanted), matrix.in_depth, check_counts=check
        )
        messages.note(f"using the counts in {matrix}")
        if (depth := _depth(source.summary.depth, fitted)) is None and check:
            cut_genes.warn_if_cut(adata, matrix)
        parts = workers.map_blocks(_columns, source.blocks(), len(matrix.gene_names), places)
        counts = sparse.vstack(list(parts), format="csr")
        if len(others := np.flatnonzero(~matrix.in_depth[places])):
            whole = check and not source.summary.fractional.any()
            _check_others(counts[:, others], names[others], matrix.name, whole=whole)
        return cls(names, counts, source.summary.depth if depth is None else depth)


def _check_others(counts: Csr, names: pd.Index, where: str, *, whole: bool) -> None:
    """Features outside the depth, such as antibodies, are often normalised apart from the genes."""
    wrong = ~(counts.data >= 0) | (whole & (counts.data % 1 != 0))
    if wrong.any():
        which = messages.listed(names[np.unique(counts.indices[wrong])])
        msg = f"`{where}` holds no counts of {which}. Pass the `layer=` that has them."
        raise NotCountsError(msg)


def _names(genes: Any) -> pd.Index:
    names = list(genes) if isinstance(genes, Iterable) and not isinstance(genes, str) else [genes]
    if not names or not all(isinstance(name, str) for name in names):
        msg = "`genes` must be a gene's name or a list of names. For all, pass `adata.var_names`."
        raise InputError(msg)
    return pd.Index(names).unique()


def _places(names: pd.Index, known: pd.Index, where: str) -> Array:
    if len(missing := names[~names.isin(known)]):
        msg = (
            f"{len(missing)} gene(s) are not in `{where}`: {messages.listed(missing)}. Its "
            f"names look like {list(known[:2])}."
        )
        raise InputError(msg)
    single = np.flatnonzero(~known.duplicated(keep=False))
    if ((places := known[single].get_indexer(names)) < 0).any():
        msg = (
            f"Several genes are named {names[places.argmin()]!r}. Call "
            "`adata.var_names_make_unique()` first."
        )
        raise InputError(msg)
    return single[places]


def _columns(rows: Any, n_genes: int, places: Array) -> Csr:
    return Block.of(rows).matrix(n_genes)[:, places]
