"""Noticing that a graph is about to be built on uncorrected components, beside corrected ones."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._store import calls, keys
from dsscanpy._store.pca_record import PcaRecord

if TYPE_CHECKING:
    from anndata import AnnData

_CORRECTED = re.compile("harmony|scvi|scanvi|scanorama|mnn|integrated|corrected", re.IGNORECASE)
_PICTURE = re.compile("umap|tsne|mde|draw_graph", re.IGNORECASE)


def warn_of_default(adata: AnnData, key: str, scanpy_pca: str | None) -> None:
    """`obsm[key]` was chosen, and not asked for."""
    if _has_no_batches_left(adata, key):
        return
    silence = f"`use_rep={key!r}` silences this."
    if forms := [name for name in adata.obsm if _looks_corrected(adata, name, key)]:
        calls.warn(
            f"Using `{key}`, although `{forms[0]}` looks like a batch-corrected form. To build on "
            f"that, pass `use_rep={forms[0]!r}`; {silence}"
        )
    elif scanpy_pca not in (None, key):
        calls.warn(
            f"Using `{key}`, although `{scanpy_pca}` exists too. If that one is batch-corrected, "
            f"pass `use_rep={scanpy_pca!r}`; {silence}"
        )


def _looks_corrected(adata: AnnData, name: str, key: str) -> bool:
    if name == key or name.endswith(keys.PCA_CELLS) or _PICTURE.search(name):
        return False
    if PcaRecord.is_one(adata.uns.get(keys.PcaKeys.of(name).uns)):
        return _has_no_batches_left(adata, name)
    alike = np.shape(adata.obsm[name]) == np.shape(adata.obsm[key])
    return bool(_CORRECTED.search(name)) or (alike and name.startswith(f"{keys.PCA}_"))


def _has_no_batches_left(adata: AnnData, key: str) -> bool:
    record = PcaRecord.read(adata, keys.PcaKeys.of(key))
    return record is not None and bool(record.removed.batch_columns)
