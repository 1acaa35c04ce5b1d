"""The totals behind a layer of proportions, which share a column with the PCA's depth.

With antibodies or another layer the two differ. `ds_total_counts` is then the PCA's, whichever
function ran first, and the proportions' totals get a column of their own.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._errors import OverwriteWarning
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import messages
from dsscanpy._store.components.record import CellValues

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

_SAMPLE, _ROUNDING = 16, 1e-3
_SHARED = keys.proportions_depth(keys.PROPORTIONS)
_OWN = keys.column("total_counts", keys.PROPORTIONS)


def read(adata: AnnData, layer: str) -> Array | None:
    """The totals that `layer` was divided by, if `pp.normalize` made it."""
    if layer not in adata.layers or not _are_proportions(adata.layers[layer]):
        return None
    if (table := adata.obsm.get(keys.proportions_cells(layer))) is not None:
        return np.asarray(table, dtype=float)[:, 0]
    columns = (keys.column("total_counts", layer), keys.proportions_depth(layer))  # format 1
    return next((adata.obs[c].to_numpy(float) for c in columns if c in adata.obs), None)


def column_for(adata: AnnData, layer: str, totals: Array) -> str:
    """The column for the totals of a new `layer`, with a warning if the PCA has the usual one."""
    if layer != keys.PROPORTIONS:
        return keys.proportions_depth(layer)
    pca = CellValues.read(adata, keys.PcaKeys.of(None))
    if pca is None or np.allclose(pca.depth, totals):
        return _SHARED
    _warn()
    return _OWN


def write(adata: AnnData, layer: str, column: str, totals: Array) -> None:
    """Write to `obsm`, and to `obs` for users to read."""
    adata.obsm[keys.proportions_cells(layer)] = totals[:, None].copy()
    adata.obs[column] = totals


def warn_of_clash(adata: AnnData, column: str, depth: Array) -> None:
    """Say so if a PCA is about to take over the proportions' column."""
    if _displaced(adata, column, depth) is not None:
        _warn()


def yield_column(adata: AnnData, column: str, depth: Array) -> None:
    """Move the proportions' totals aside, if a PCA is about to write other ones."""
    if (totals := _displaced(adata, column, depth)) is not None:
        write(adata, keys.PROPORTIONS, _OWN, totals)


def _are_proportions(matrix: Any) -> bool:
    """By a few rows, which sum to less than 1 once genes are dropped."""
    if matrices.is_lazy(matrix):  # even a few rows would load a whole chunk
        return True
    head = matrices.rows(matrix, slice(_SAMPLE))
    return bool((head.data >= 0).all() and (head.sum(axis=1) <= 1 + _ROUNDING).all())


def _displaced(adata: AnnData, column: str, depth: Array) -> Array | None:
    if column != _SHARED or keys.PROPORTIONS not in adata.layers or _OWN in adata.obs:
        return None
    totals = read(adata, keys.PROPORTIONS)
    return None if totals is None or np.allclose(totals, depth) else totals


def _warn() -> None:
    messages.warn(
        OverwriteWarning,
        "The proportions and the PCA count different features, so their totals differ. "
        f"`obs[{_SHARED!r}]` holds the PCA's, and `obs[{_OWN!r}]` those of the proportions.",
    )
