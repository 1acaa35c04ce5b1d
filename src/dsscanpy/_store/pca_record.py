"""What `pp.pca` saves. No other code knows the layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.geometry.copies import row_hashes
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.model import Model
from dsscanpy._store import keys, matrices

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.keys import PcaKeys

_STAMP_BITS = 24  # what survives a converter that stores `obsm` in float32
_GENE_FIELDS = ("counted", "slot", "share", "margin", "weight")


@dataclass(frozen=True)
class CellValues:
    """Per cell: its depth, the squared norm outside its components, and Poisson's noise.

    `fit` names the model that placed the cell, and `stamp` the components that it got. Both are
    None in format 1, which had only the columns of `obs`.
    """

    depth: Array
    left_out: Array
    poisson: Array
    fit: Array | None = None
    stamp: Array | None = None

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> CellValues | None:
        """The saved values. `obsm` follows its cells through subsetting and joining."""
        table = adata.obsm.get(where.cells)
        has_columns = all(column in adata.obs for column in where.columns)
        if table is not None and np.ndim(table) == 2 and table.shape[1] >= len(fields(cls)):
            saved = cls(*np.asarray(table, dtype=float).T[: len(fields(cls))])
            # An outer join with cells of format 1 leaves gaps, which their columns fill.
            if not np.isnan(saved.depth).any() or not has_columns:
                return saved
        if has_columns:
            return cls(*(adata.obs[column].to_numpy(float) for column in where.columns))
        return None

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `obsm`, and to `obs` for users to read."""
        values = [getattr(self, one.name) for one in fields(self)]
        adata.obsm[where.cells] = np.column_stack(values)
        for column, value in zip(where.columns, values, strict=False):
            adata.obs[column] = value


def stamps(components: Array) -> Array:
    """A number for each row, which any edit of the row changes."""
    hashes = row_hashes(np.asarray(components, dtype=np.float32))
    return (hashes >> np.uint64(64 - _STAMP_BITS)).astype(float)


def fit_of(model: Model) -> int:
    """A number that tells this model from any other."""
    return int(matrices.fingerprint(model.loadings), 16) % 2**_STAMP_BITS


@dataclass(frozen=True)
class PcaRecord:
    """A fit: the model that projects new cells, and what it was fitted on."""

    model: Model
    gene_names: pd.Index
    seed: int
    layer: str | None
    first_component: Array  # tells the fit's own cells, where they have no stamps

    @staticmethod
    def is_one(entry: Any) -> bool:
        """Whether an entry of `uns` is such a record."""
        return isinstance(entry, Mapping) and "loadings" in entry and "format" in entry

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> PcaRecord | None:
        """The saved fit, unless it is gone."""
        saved = adata.uns.get(where.uns)
        if not PcaRecord.is_one(saved):
            return None
        keys.check_format(saved, f"`uns[{where.uns!r}]`")
        by_gene: dict[str, Any] = {name: np.asarray(saved["genes"][name]) for name in _GENE_FIELDS}
        model = Model(
            genes=Genes(**by_gene, clip_depth=float(saved["clip_depth"])),
            mean=np.asarray(saved["mean"]),
            loadings=np.asarray(saved["loadings"]),
            variance=np.asarray(saved["variance"]),
            noise_edge=float(saved["noise_edge"]),
            residual=float(saved.get("residual", np.nan)),
            passes=int(saved.get("passes", 0)),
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
            "fit": fit_of(model),
            keys.CORRECTIONS: {},
            "variance": model.variance,
            "noise_edge": model.noise_edge,
            "residual": model.residual,
            "converged": model.converged,
            "passes": model.passes,
            "mean": model.mean,
            "loadings": model.loadings,
            "clip_depth": model.genes.clip_depth,
            "genes": {name: getattr(model.genes, name) for name in _GENE_FIELDS},
            "gene_names": self.gene_names.astype(str).to_numpy(dtype=object),
            "first_component": self.first_component,
        }

    def made(self, components: Array) -> bool:
        """Whether these can be components of the fit's own cells, as far as format 1 tells."""
        same_width = components.shape[1] == len(self.model.variance)
        return same_width and bool(np.isin(components[:, 0], self.first_component).all())
