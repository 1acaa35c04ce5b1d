"""Where the coordinates of a graph are, and the rule that chooses them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import scanpy as sc

from dsscanpy._store import (
    arguments,
    calls,
    corrected_forms,
    counts,
    keys,
    matrices,
    scanpy_version,
)

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True)
class Source:
    """Where the coordinates are: `slot` is `"obsm"`, `"layers"` or `"X"`; `n_pcs` 0 means all."""

    slot: str
    key: str = ""
    n_pcs: int = 0
    metric: str = "euclidean"

    def __str__(self) -> str:
        return "adata.X" if self.slot == "X" else f"adata.{self.slot}[{self.key!r}]"

    def find(self, adata: AnnData) -> Any:
        """The matrix as stored, or None."""
        return adata.X if self.slot == "X" else getattr(adata, self.slot).get(self.key)


def choose(
    adata: AnnData, use_rep: Any, layer: str | None, n_pcs: int | None, metric: str
) -> Source | None:
    """Apply the rule of `pp.neighbors`; None if a PCA has to be run first."""
    if use_rep is not None and layer is not None:
        msg = "Pass `use_rep` or `layer`, not both."
        raise ValueError(msg)
    scanpy_pca = next((key for key in scanpy_version.pca_keys() if key in adata.obsm), None)
    if use_rep is None and layer is None and n_pcs != 0:
        if keys.PCA in adata.obsm:
            use_rep = keys.PCA
        elif adata.n_vars > sc.settings.N_PCS or adata.X is None:
            if scanpy_pca is None:
                remedy = f"Pass `use_rep=`; `adata.obsm` has {list(adata.obsm)}."
                if adata.X is None:
                    raise ValueError("`adata.X` is empty, and there is no PCA. " + remedy)
                return None
            use_rep = scanpy_pca
        elif counts.are_small_panel(adata):
            return None
        if use_rep is not None:
            corrected_forms.warn_of_default(adata, use_rep, scanpy_pca)
    if use_rep is None or (use_rep == "X" and "X" not in adata.obsm):
        name = matrices.slot(adata, layer)[1]
        if n_pcs:
            calls.warn(f"`n_pcs={n_pcs}` has no effect: all columns of `{name}` are used.")
        return Source("X" if layer is None else "layers", layer or "", 0, metric)
    arguments.check_present("use_rep", use_rep, "adata.obsm", adata.obsm, "'X' is allowed too.")
    if n_pcs is not None:
        width = (*adata.obsm[use_rep].shape, 1)[1]
        if not 1 <= n_pcs <= width:
            msg = f"`n_pcs` must be from 1 to {width}, the columns of `{use_rep}`, not {n_pcs}."
            raise ValueError(msg)
    return Source("obsm", use_rep, int(n_pcs or 0), metric)
