"""Projecting new cells on our components, one batch at a time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.batches.new_batches import Mapped, NewBatch, Reference, Verdict
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.mapping import lacking_genes
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import summarise
from dsscanpy._store import matrices
from dsscanpy._store.counts import gene_matching

if TYPE_CHECKING:
    from dsscanpy._core.batches.covariates import Slopes
    from dsscanpy._core.types import Array
    from dsscanpy._store.components.placed_cells import NamedCounts
    from dsscanpy._store.components.study_design import Batches


@dataclass(frozen=True)
class MappedBatches:
    """The fields of each batch's `Mapped`, in the order of the cells."""

    rows: list[Array]
    verdicts: list[Verdict]
    projection: pca.Projection
    aligned: Array
    unexplained: Array
    matched: Array

    @classmethod
    def joined(cls, rows: list[Array], batches: list[Mapped]) -> MappedBatches:
        """Put the batches' cells back in their `rows`."""
        order = np.argsort(np.concatenate(rows))
        verdicts, projections, *others = zip(*batches, strict=True)
        projection = (np.concatenate(parts)[order] for parts in zip(*projections, strict=True))
        rest = (np.concatenate(parts)[order] for parts in others)
        return cls(rows, list(verdicts), pca.Projection(*projection), *rest)


def mapped(
    new: NamedCounts,
    batches: Batches | None,
    covariates: tuple[Slopes, Array] | None,
    reference: Reference | None,
) -> MappedBatches:
    """Give each batch the model for the genes that it measured, and align it on `reference`."""
    groups = rows_by_group(batches.of_cell if batches else np.zeros(len(new.depth), int))
    results, lacking = [], []
    for rows in groups:
        batch = _batch(new, rows, covariates)
        lacking.append(zeros := lacking_genes.unmeasured(batch.blocks, batch.summary, batch.model))
        if zeros.any():
            batch = replace(batch, model=new.model_without(zeros))
        results.append(batch.as_it_is() if reference is None else batch.aligned(reference))
    genes = new.model.genes
    gene_matching.report_zeros(np.array(lacking), genes.share * (genes.slot >= 0))
    return MappedBatches.joined(groups, results)


def _batch(new: NamedCounts, rows: Array, covariates: tuple[Slopes, Array] | None) -> NewBatch:
    """All cells are read in blocks as they are needed, and one batch of several is loaded."""
    if len(rows) == len(new.depth):
        return NewBatch(new.counts.blocks, new.counts.summary, new.model, covariates)
    source = new.source
    totals = None if source.totals is None else source.totals[rows]
    blocks = replace(source, matrix=matrices.rows(source.matrix, rows), totals=totals).blocks()
    own = covariates and (covariates[0], covariates[1][rows])
    return NewBatch(blocks, summarise(blocks, new.counts.counted), new.model, own)
