"""The record of `pp.pca`: per-cell results, and the model that maps new cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core import representation as core
from dsscanpy._core.genes import FEWEST_CELLS, Genes
from dsscanpy._store import arguments, counts, keys, runtime
from dsscanpy._store.keys import PcaKeys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

_GENE_FIELDS = ("counted", "slot", "share", "margin", "weight")


@dataclass(frozen=True)
class Components:
    """Cells on our components, not yet written."""

    projection: core.Projection
    depth: Array
    record: dict[str, Any] | None = None

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `obsm` and `obs`, and the model to `uns` if these cells defined it."""
        adata.obsm[where.obsm] = self.projection.components
        adata.obs[where.depth] = self.depth
        adata.obs[where.left_out] = self.projection.left_out
        adata.obs[where.poisson] = self.projection.poisson
        if self.record is None:
            adata.uns.pop(where.uns, None)
        else:
            adata.uns[where.uns] = self.record


def compute(
    adata: AnnData,
    n_comps: int,
    *,
    layer: str | None = None,
    mask_var: Any = None,
    check_counts: bool = True,
    seed: int = 0,
) -> Components:
    """Fit the components, and place the cells on them."""
    if adata.n_obs < 3:
        msg = f"At least 3 cells are needed, and `adata` has {adata.n_obs}."
        raise ValueError(msg)
    counted, mask = counts.expression_features(adata), _mask(adata, mask_var)
    if mask is None and counted.any() and not counted.all():
        runtime.warn(
            f"{(~counted).sum()} features that are not gene expression (antibodies, guides, "
            f"peaks) are left out for all {adata.n_obs} cells. Pass `mask_var` to choose yourself."
        )
    if mask is None and adata.n_vars and not counted.any():
        msg = "No feature is gene expression. At least 1 gene is needed, or `mask_var` to choose."
        raise ValueError(msg)
    counted = counted if mask is None else counted | mask
    source = counts.read(adata, layer, counted, check_counts=check_counts)
    used = (counted if mask is None else mask) & (source.summary.n_cells >= FEWEST_CELLS)
    if not used.any():
        msg = (
            f"At least 1 gene is needed that is seen in {FEWEST_CELLS} cells or more, and none "
            "is. Check the counts, and `mask_var` if it was given."
        )
        raise ValueError(msg)
    if n_comps > (most := min(adata.n_obs - 1, int(used.sum()))):
        runtime.warn(
            f"`n_comps={n_comps}` is too many for {adata.n_obs} cells and {used.sum()} usable "
            f"genes: it is capped at {most}."
        )
    model = core.fit(source.blocks, source.summary, counted, used, min(n_comps, most), seed)
    projection = core.project(source.blocks, model)
    if np.ptp(projection.components, axis=0).max() <= 1e-6 * np.linalg.norm(model.mean):
        msg = (
            f"All {adata.n_obs} cells are identical in their proportions; at least 3 distinct "
            "cells are needed. Check that the right matrix was loaded."
        )
        raise ValueError(msg)
    record = {
        "format": keys.FORMAT,
        "params": {"n_comps": len(model.variance), "random_state": seed, "layer": layer or ""},
        "variance": model.variance,
        "noise_edge": model.noise_edge,
        "mean": model.mean,
        "loadings": model.loadings,
        "clip_depth": model.genes.clip_depth,
        "genes": {name: getattr(model.genes, name) for name in _GENE_FIELDS},
        "gene_names": adata.var_names.astype(str).to_numpy(dtype=object),
        "first_component": projection.components[:, 0].copy(),
    }
    return Components(projection, source.summary.depth, record)


def behind(adata: AnnData, obsm_key: str) -> PcaKeys | None:
    """The keys of the `pp.pca` run that `obsm_key` comes from, if it does.

    `X_ds_pca_harmony` and the like count as corrected forms of `X_ds_pca`.
    """
    parts = obsm_key.split("_")
    for end in range(len(parts), 0, -1):
        where = PcaKeys.of("_".join(parts[:end]))
        columns = (where.depth, where.left_out, where.poisson)
        if where.obsm in adata.obsm and all(column in adata.obs for column in columns):
            return where
    return None


def read_model(adata: AnnData, where: PcaKeys) -> tuple[core.Model, pd.Index] | None:
    """The saved model and its gene names, unless it is gone or the components were altered."""
    record = adata.uns.get(where.uns)
    if record is None or "loadings" not in record:
        return None
    keys.check_format(record, f"`uns[{where.uns!r}]`")
    if not np.isin(np.asarray(adata.obsm[where.obsm])[:, 0], record["first_component"]).all():
        return None
    counted, slot, share, margin, weight = (np.asarray(record["genes"][n]) for n in _GENE_FIELDS)
    genes = Genes(counted, slot, share, margin, weight, float(record["clip_depth"]))
    mean, loadings, variance = (np.asarray(record[n]) for n in ("mean", "loadings", "variance"))
    model = core.Model(genes, mean, loadings, variance, float(record["noise_edge"]))
    return model, pd.Index(list(record["gene_names"]))


def _mask(adata: AnnData, mask_var: Any) -> Array | None:
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        arguments.check_present("mask_var", mask_var, "adata.var", adata.var.columns)
        mask_var = adata.var[mask_var]
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        msg = (
            f"`mask_var` must be {adata.n_vars} booleans, one per gene, or such a column of "
            f"`adata.var`; it has shape {mask.shape} and dtype {mask.dtype}."
        )
        raise ValueError(msg)
    return mask
