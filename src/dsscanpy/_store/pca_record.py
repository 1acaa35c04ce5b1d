"""What `pp.pca` saves. No other code knows the layout."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.model import Model
from dsscanpy._store import keys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.keys import PcaKeys

_GENE_FIELDS = ("counted", "slot", "share", "margin", "weight")


@dataclass(frozen=True)
class CellValues:
    """Per cell: its depth, the squared norm outside its components, and Poisson's noise."""

    depth: Array
    left_out: Array
    poisson: Array

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> CellValues | None:
        """The saved values, if all are there."""
        if not all(column in adata.obs for column in where.columns):
            return None
        return cls(*(adata.obs[column].to_numpy(float) for column in where.columns))

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `obs`."""
        values = (self.depth, self.left_out, self.poisson)
        for column, value in zip(where.columns, values, strict=True):
            adata.obs[column] = value


@dataclass(frozen=True)
class PcaRecord:
    """A fit: the model that projects new cells, and what it was fitted on."""

    model: Model
    gene_names: pd.Index
    seed: int
    layer: str | None
    first_component: Array  # tells the fit's own cells from altered ones

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> PcaRecord | None:
        """The saved fit, unless it is gone."""
        saved = adata.uns.get(where.uns)
        if saved is None or "loadings" not in saved:
            return None
        keys.check_format(saved, f"`uns[{where.uns!r}]`")
        by_gene: dict[str, Any] = {name: np.asarray(saved["genes"][name]) for name in _GENE_FIELDS}
        model = Model(
            genes=Genes(**by_gene, clip_depth=float(saved["clip_depth"])),
            mean=np.asarray(saved["mean"]),
            loadings=np.asarray(saved["loadings"]),
            variance=np.asarray(saved["variance"]),
            noise_edge=float(saved["noise_edge"]),
        )
        return cls(
            model,
            gene_names=pd.Index(list(saved["gene_names"])),
            seed=int(saved["params"]["random_state"]),
            layer=str(saved["params"]["layer"]) or None,
            first_component=np.asarray(saved["first_component"]),
        )

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `uns`."""
        model = self.model
        adata.uns[where.uns] = {
            "format": keys.FORMAT,
            "params": {
                "n_comps": len(model.variance),
                "random_state": self.seed,
                "layer": self.layer or "",
            },
            "variance": model.variance,
            "noise_edge": model.noise_edge,
            "mean": model.mean,
            "loadings": model.loadings,
            "clip_depth": model.genes.clip_depth,
            "genes": {name: getattr(model.genes, name) for name in _GENE_FIELDS},
            "gene_names": self.gene_names.astype(str).to_numpy(dtype=object),
            "first_component": self.first_component,
        }

    def made(self, components: Array) -> bool:
        """Whether these are components of the fit's own cells."""
        return bool(np.isin(components[:, 0], self.first_component).all())
