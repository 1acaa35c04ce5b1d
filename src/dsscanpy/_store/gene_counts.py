"""The counts of a few genes by name, with the cells' depth over all genes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.runtime import memory, workers
from dsscanpy._store import calls, count_search, counts
from dsscanpy._store.count_source import CountSource

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

_NAMED = 5  # genes in a message


class GeneCounts(NamedTuple):
    """Cells by the genes in `names`."""

    names: pd.Index
    counts: Csr
    depth: Array

    @classmethod
    def read(cls, adata: AnnData, genes: Any, layer: str | None, *, check: bool) -> GeneCounts:
        """From wherever `pp.pca` would take the counts."""
        found = count_search.find(adata, count_search.named(adata, layer), check_counts=check)
        names = _names(genes)
        has_raw = getattr(adata, "raw", None) is not None
        if layer is None and not names.isin(found.var.index).all() and has_raw:
            found = CountSource.of_raw(adata).usable() or found
        found = count_search.with_totals(adata, found)  # genes may have been cut without a mark
        places = _places(names, found.var.index, found.name)
        memory.require(
            4 * adata.n_obs * len(names), f"A table of {len(names)} genes", "Ask for fewer."
        )
        source = counts.read(adata, found, found.expressed, check_counts=check)
        calls.note(f"using the counts in {found}")
        parts = workers.map_blocks(_columns, source.blocks(), len(found.gene_names), places)
        return cls(names, sparse.vstack(list(parts), format="csr"), source.summary.depth)


def _names(genes: Any) -> pd.Index:
    names = list(genes) if isinstance(genes, Iterable) and not isinstance(genes, str) else [genes]
    if not names or not all(isinstance(name, str) for name in names):
        msg = "`genes` must be a gene's name or a list of names. For all, pass `adata.var_names`."
        raise ValueError(msg)
    return pd.Index(names).unique()


def _places(names: pd.Index, known: pd.Index, where: str) -> Array:
    if len(missing := names[~names.isin(known)]):
        msg = (
            f"{len(missing)} gene(s) are not in `{where}`, such as {list(missing[:_NAMED])}. Its "
            f"names look like {list(known[:2])}."
        )
        raise ValueError(msg)
    single = np.flatnonzero(~known.duplicated(keep=False))
    if ((places := known[single].get_indexer(names)) < 0).any():
        msg = (
            f"Several genes are named {names[places.argmin()]!r}. Call "
            "`adata.var_names_make_unique()` first."
        )
        raise ValueError(msg)
    return single[places]


def _columns(rows: Any, n_genes: int, places: Array) -> Csr:
    return Block.of(rows).matrix(n_genes)[:, places]
