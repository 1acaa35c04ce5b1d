"""What `pp.pca` saves. No other code knows the layout."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.geometry.copies import row_hashes
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.model import Model
from dsscanpy._store import keys, matrices
from dsscanpy._store.components import study_design
from dsscanpy._store.components.study_design import RemovedEffects

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.keys import PcaKeys

_STAMP_BITS = 24  # what survives a converter that stores `obsm` in float32
_FIRST_NOISE_KEPT = 0.01  # of the models that do not save theirs; they compress no counts either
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
    use_raw: bool
    first_component: Array  # tells the fit's own cells, where they have no stamps
    removed: RemovedEffects = field(default_factory=RemovedEffects)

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
        keys.check_format(saved, f"`uns[{where.uns!r}]`", study_design.CORRECTIONS)
        by_gene: dict[str, Any] = {name: np.asarray(saved["genes"][name]) for name in _GENE_FIELDS}
        model = Model(
            genes=Genes(
                **by_gene,
                clip_depth=float(saved["clip_depth"]),
                common_depth=float(saved.get("common_depth", 0)),
            ),
            mean=np.asarray(saved["mean"]),
            loadings=np.asarray(saved["loadings"]),
            variance=np.asarray(saved["variance"]),
            noise_edge=float(saved["noise_edge"]),
            residual=float(saved.get("residual", np.nan)),
            passes=int(saved.get("passes", 0)),
            noise_kept=float(saved.get("noise_kept", _FIRST_NOISE_KEPT)),
        )
        return cls(
            model,
            gene_names=pd.Index(list(saved["gene_names"])),
            seed=int(saved["params"]["random_state"]),
            layer=str(saved["params"]["layer"]) or None,
            use_raw=bool(saved["params"].get("use_raw", False)),
            first_component=np.asarray(saved["first_component"]),
            removed=RemovedEffects.read(saved.get(keys.CORRECTIONS, {})),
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
                "use_raw": self.use_raw,
            },
            "fit": fit_of(model),
            keys.CORRECTIONS: self.removed.entries(),
            "variance": model.variance,
            "noise_edge": model.noise_edge,
            "residual": model.residual,
            "converged": model.converged,
            "passes": model.passes,
            "mean": model.mean,
            "loadings": model.loadings,
            "noise_kept": model.noise_kept,
            "clip_depth": model.genes.clip_depth,
            "common_depth": model.genes.common_depth,
            "genes": {name: getattr(model.genes, name) for name in _GENE_FIELDS},
            "gene_names": self.gene_names.astype(str).to_numpy(dtype=object),
            "first_component": self.first_component,
        }

    def loadings_of(self, names: pd.Index) -> Array:
        """A row for each of these genes, which is zero for one that the fit did not use."""
        slot = self.model.genes.slot
        if names.equals(self.gene_names[: len(names)]):
            slot = slot[: len(names)]
        else:
            single = ~self.gene_names.duplicated(keep=False)
            slot = np.append(slot[single], -1)[self.gene_names[single].get_indexer(names)]
        return np.where(slot[:, None] >= 0, self.model.loadings[slot], 0)

    def made(self, components: Array) -> bool:
        """Whether these can be components of the fit's own cells, as far as format 1 tells."""
        same_width = components.shape[1] == len(self.model.variance)
        return same_width and bool(np.isin(components[:, 0], self.first_component).all())
