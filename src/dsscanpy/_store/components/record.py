"""What `pp.pca` saves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.model import Model
from dsscanpy._store import keys, migration
from dsscanpy._store.components.stamps import fit_number
from dsscanpy._store.components.study_design import Covariates, RemovedEffects
from dsscanpy._store.record_kinds import Kind, kind_of

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.keys import PcaKeys

_GENE_FIELDS = ("counted", "slot", "share", "margin", "weight", "onset")


@dataclass(frozen=True)
class CellValues:
    """Per cell: its depth, the squared norm outside its components, and Poisson's noise.

    `fit` names the model that placed the cell, and `stamp` the components that it got. Cells that
    were corrected together share a `batch`, which is 0 without a correction. `shared` is the share
    of its counts in the genes that no batch lacks. `level` numbers the preserved levels, and is 1
    if there are none. Whatever is not known is NaN.
    """

    depth: Array
    left_out: Array
    poisson: Array
    fit: Array
    stamp: Array
    batch: Array
    shared: Array
    level: Array

    @classmethod
    def uncorrected(
        cls, depth: Array, left_out: Array, poisson: Array, fit: Array, stamp: Array
    ) -> CellValues:
        """The values of cells whose batches were not corrected."""
        zeros, ones = np.zeros(len(depth)), np.ones(len(depth))
        return cls(depth, left_out, poisson, fit, stamp, batch=zeros, shared=ones, level=ones)

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> CellValues | None:
        """The saved values, from a table in `obsm` that follows its cells through any join."""
        table = migration.pca_table(adata, where)
        return None if table is None else cls(*table.T)

    @property
    def are_gone(self) -> bool:
        """Whether no cell has its values."""
        return bool(np.isnan(self.depth).all())

    @property
    def mix_fits(self) -> bool:
        """Whether different runs placed the cells, or some were placed by none."""
        unplaced = not np.isfinite(self.depth + self.left_out + self.poisson).all()
        return unplaced or len(np.unique(self.fit[~np.isnan(self.fit)])) > 1

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `obsm`, and to `obs` for users to read."""
        values = [getattr(self, one.name) for one in fields(self)]
        adata.obsm[where.cells] = np.column_stack(values)
        for column, value in zip(where.columns, values, strict=False):
            adata.obs[column] = value


@dataclass(frozen=True)
class PcaRecord:
    """A fit: the model that projects new cells, and what it was fitted on."""

    model: Model
    gene_names: pd.Index
    seed: int
    layer: str | None
    use_raw: bool
    first_component: Array  # tells the fit's own cells, if their table is lost
    removed: RemovedEffects = field(default_factory=RemovedEffects)

    @classmethod
    def read(cls, adata: AnnData, where: PcaKeys) -> PcaRecord | None:
        """The saved fit, unless it is gone."""
        if kind_of(adata.uns.get(where.uns)) is not Kind.PCA:
            return None
        saved = migration.pca_record(adata.uns[where.uns], f"`uns[{where.uns!r}]`")
        by_gene: dict[str, Any] = {name: np.asarray(one) for name, one in saved["genes"].items()}
        model = Model(
            genes=Genes(
                **by_gene,
                clip_depth=float(saved["clip_depth"]),
                common_depth=float(saved["common_depth"]),
            ),
            mean=np.asarray(saved["mean"]),
            loadings=np.asarray(saved["loadings"]),
            variance=np.asarray(saved["variance"]),
            noise_edge=float(saved["noise_edge"]),
            residual=float(saved["residual"]),
            passes=int(saved["passes"]),
            noise_kept=float(saved["noise_kept"]),
        )
        return cls(
            model,
            gene_names=pd.Index(list(saved["gene_names"])),
            seed=int(saved["params"]["random_state"]),
            layer=str(saved["params"]["layer"]) or None,
            use_raw=bool(saved["params"]["use_raw"]),
            first_component=np.asarray(saved["first_component"]),
            removed=_read_removed(saved[keys.CORRECTIONS]),
        )

    @property
    def fit(self) -> int:
        """The number that the cells which this model placed carry."""
        return fit_number(self.model.loadings)

    def write(self, adata: AnnData, where: PcaKeys) -> None:
        """Write to `uns`."""
        model = self.model
        by_gene = {name: getattr(model.genes, name) for name in _GENE_FIELDS}
        adata.uns[where.uns] = {
            "format": keys.FORMAT,
            "params": {
                "n_comps": len(model.variance),
                "random_state": self.seed,
                "layer": self.layer or "",
                "use_raw": self.use_raw,
            },
            "fit": self.fit,
            keys.CORRECTIONS: _removed_entries(self.removed),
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
            "genes": {name: values for name, values in by_gene.items() if values is not None},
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


def _read_removed(saved: Mapping[str, Any]) -> RemovedEffects:
    batches = saved.get(keys.BATCHES, {"columns": (), "preserve": ()})
    batch_columns, preserved = tuple(batches["columns"]), tuple(batches["preserve"])
    if (entry := saved.get(keys.COVARIATES)) is None:
        return RemovedEffects(batch_columns, preserved=preserved)
    covariates = Covariates(tuple(entry["columns"]), entry["mean"], entry["scale"])
    return RemovedEffects(batch_columns, covariates, keys.typed(Slopes, entry), preserved)


def _removed_entries(removed: RemovedEffects) -> dict[str, Any]:
    saved: dict[str, Any] = {}
    if removed.batch_columns:
        saved[keys.BATCHES] = {
            "columns": np.array(removed.batch_columns, dtype=object),
            "preserve": np.array(removed.preserved, dtype=object),
        }
    if removed.covariates is not None and removed.slopes is not None:
        columns = {"columns": np.array(removed.covariates.columns, dtype=object)}
        saved[keys.COVARIATES] = asdict(removed.covariates) | asdict(removed.slopes) | columns
    return saved
