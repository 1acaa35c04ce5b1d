"""The copy of our components under scanpy's keys, where its tools look for a PCA.

The values alone say whose an entry is, since nothing else follows cells through a join.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._store import keys, scanpy_version
from dsscanpy._store.components import provenance

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.pca.model import Model
    from dsscanpy._core.types import Array
    from dsscanpy._store.components.record import CellValues

# This entry of scanpy's record says that we wrote it.
_MARK = "copy_of"
# No matrix takes log counts to our components. But `sc.tl.ingest` fetches the loadings of any PCA,
# even if it never uses them. An empty array of three axes can be fetched, and fails every product.
_NO_LOADINGS = (0, 0)


def renew(adata: AnnData, components: Array, values: CellValues, model: Model | None) -> None:
    """Write the copy, unless the keys are someone else's. Call it before replacing the original."""
    ours = provenance.scanpy_copies(adata)
    if any(key in adata.obsm and key not in ours for key in keys.SCANPY_PCA):
        adata.obsm.update({key: components.copy() for key in ours})
    elif ours or not _has_their_record(adata):
        remove(adata)
        # An array of its own, because tools correct it in place.
        adata.obsm[scanpy_version.pca_key()] = components.copy()
        if model is not None:  # mapped cells have none
            adata.uns[keys.SCANPY_PCA_RECORD] = _record(model, components, values)
            shape = (adata.n_vars, *_NO_LOADINGS)
            adata.varm[keys.SCANPY_LOADINGS[0]] = np.empty(shape, dtype=np.float32)


def remove(adata: AnnData) -> None:
    """Delete the copy, and whatever would then describe no components."""
    for key in (ours := provenance.scanpy_copies(adata)):
        del adata.obsm[key]
    if not any(key in adata.obsm for key in keys.SCANPY_PCA) and (
        ours or not _has_their_record(adata)
    ):
        adata.uns.pop(keys.SCANPY_PCA_RECORD, None)
        for key in keys.SCANPY_LOADINGS:
            adata.varm.pop(key, None)


def _record(model: Model, components: Array, values: CellValues) -> dict[str, Any]:
    """What scanpy keeps in `uns`. As in the fit, each cell counts by its depth."""
    variance = model.variance * model.shrinkage**2 / values.depth.mean()
    lengths = squared_norms(components) + values.left_out
    total = max(np.average(lengths, weights=values.depth), variance.sum())
    return {
        "params": {"zero_center": True, "use_highly_variable": False},
        "variance": variance,
        "variance_ratio": variance / total,
        _MARK: keys.PCA,
    }


def _has_their_record(adata: AnnData) -> bool:
    record = adata.uns.get(keys.SCANPY_PCA_RECORD)
    if record is not None and not (isinstance(record, Mapping) and _MARK in record):
        return True
    loadings = (adata.varm[key] for key in keys.SCANPY_LOADINGS if key in adata.varm)
    return any(one.shape[1:] != _NO_LOADINGS for one in loadings)
