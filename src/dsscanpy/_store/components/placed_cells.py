"""Cells that are placed on our components, and writing them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.pca import model as pca
from dsscanpy._errors import MappingWarning
from dsscanpy._store import keys, migration
from dsscanpy._store.call import messages
from dsscanpy._store.components import scanpy_copy
from dsscanpy._store.components.record import CellValues, PcaRecord
from dsscanpy._store.components.stamps import stamps
from dsscanpy._store.counts import checked_counts, cut_genes, gene_matching
from dsscanpy._store.keys import PcaKeys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.counts.count_matrix import CountMatrix


@dataclass(frozen=True)
class Components:
    """Cells on our components, not yet written; with the fit, if these cells defined it."""

    where: PcaKeys
    coordinates: Array
    values: CellValues
    record: PcaRecord | None = None

    @classmethod
    def of(cls, found: pca.Projection, depth: Array, fit: int, where: PcaKeys) -> Components:
        """Cells that the model with this `fit` has placed."""
        fits, marks = np.full(len(depth), float(fit)), stamps(found.components)
        values = CellValues.uncorrected(depth, found.left_out, found.poisson, fits, marks)
        return cls(where, found.components, values)

    def noting(self, **values: Array) -> Components:
        """The same, with these of the cells' values."""
        return replace(self, values=replace(self.values, **values))

    def aligned_in(self, batch: Array | int) -> Components:
        """The same as mapped batches, numbered apart from a fit's and from other mappings'."""
        return self.noting(batch=self.values.batch - 1 - self.values.stamp[0] // 2 - batch)

    def write(self, adata: AnnData, *, for_scanpy: bool = True) -> None:
        """Write to `obsm`, `obs` and `uns`. A run under the default key gives scanpy a copy."""
        if self.where.obsm == keys.PCA and for_scanpy:
            model = None if self.record is None else self.record.model
            scanpy_copy.renew(adata, self.coordinates, self.values, model)
        elif self.where.obsm == keys.PCA:
            scanpy_copy.remove(adata)
        migration.rescue_proportion_totals(adata, self.where.depth)
        adata.obsm[self.where.obsm] = self.coordinates
        self.values.write(adata, self.where)
        if self.record is None:
            adata.uns.pop(self.where.uns, None)
            adata.varm.pop(self.where.loadings, None)
        else:
            self.record.write(adata, self.where)
        if self.record is not None and self.where.loadings is not None:
            adata.varm[self.where.loadings] = self.record.loadings_of(adata.var_names)


@dataclass(frozen=True)
class NamedCounts:
    """New cells' counts, whatever their genes, and each gene's place in the reference's model."""

    source: CountMatrix
    counts: checked_counts.Counts
    model: pca.Model
    whole_model: pca.Model
    places: Array

    @classmethod
    def read(
        cls, adata: AnnData, found: CountMatrix, record: PcaRecord, *, check_counts: bool
    ) -> NamedCounts:
        """Match the genes of the counts `found` by name, and check the counts."""
        genes, rest = record.model.genes, record.gene_names == keys.OTHER_GENES
        if rest.any() and found.gene_names.isin(record.gene_names).all():
            found = cut_genes.with_totals(adata, found)
        # Genes outside the components, as under a mask, only add to the depth.
        used = genes.share * (genes.slot >= 0) * ~rest
        places = gene_matching.match(found.gene_names, record.gene_names, used)
        if rest.any():
            places[(places < 0) & found.expressed] = rest.argmax()
            if rest.argmax() not in places:
                messages.warn(
                    MappingWarning,
                    "The reference's depth includes genes that it was cut from. The new cells have "
                    "neither those nor `obs['total_counts']`, so they are placed only roughly. Map "
                    "them with all their genes.",
                )
        model = record.model.for_genes(places)
        found = found.asking(counted := model.genes.counted)
        counts = checked_counts.read(adata, found, counted, check_counts=check_counts)
        return cls(found, counts, model, record.model, places)

    @property
    def depth(self) -> Array:
        """Each cell's counts of the genes that the reference knows."""
        return self.counts.summary.depth

    def model_without(self, genes: Array) -> pca.Model:
        """The model for cells that lack the marked genes too."""
        return self.whole_model.for_genes(np.where(genes, -1, self.places))
