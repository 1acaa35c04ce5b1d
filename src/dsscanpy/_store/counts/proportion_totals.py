"""The totals behind a layer of proportions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from dsscanpy._store import keys, matrices, migration

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# So many rows show whether a layer still holds proportions.
_SAMPLE = 16
# A row's sum may exceed 1 by this much, after rounding.
_ROUNDING = 1e-3


def read(adata: AnnData, layer: str) -> Array | None:
    """The totals that `layer` was divided by, if `pp.normalize` made it."""
    if layer not in adata.layers or not _are_proportions(adata.layers[layer]):
        return None
    return migration.proportion_totals(adata, layer)


def write(adata: AnnData, layer: str, totals: Array) -> None:
    """Write to `obsm`, and to `obs` for users to read. A PCA's depth is left as it is."""
    adata.obsm[keys.proportions_cells(layer)] = totals[:, None].copy()
    adata.obs[keys.column("total_counts", layer)] = totals
    pca = keys.PcaKeys.of(None)
    if layer == keys.PROPORTIONS and not (pca.obsm in adata.obsm and pca.depth in adata.obs):
        adata.obs[pca.depth] = totals


def _are_proportions(matrix: Any) -> bool:
    """Judge by a few rows, which sum to less than 1 once genes are dropped."""
    if matrices.is_lazy(matrix):  # even a few rows would load a whole chunk
        return True
    head = matrices.rows(matrix, slice(_SAMPLE))
    return bool((head.data >= 0).all() and (head.sum(axis=1) <= 1 + _ROUNDING).all())
