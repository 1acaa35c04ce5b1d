"""The components of a study: a rough PCA finds like cells, and they correct the final one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.batches import (
    alignment,
    anchors,
    covariates,
    gene_factors,
    gene_weights,
    single_types,
)
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.batches.gene_factors import Factors
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged, summarise, tagged
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

# This many passes find the components that tell types apart (empirical).
_ROUGH_PASSES = 3
# The rough PCA has this many components whatever the final one has, since few would hide types.
_ROUGH_COMPONENTS = 50
# Markers are sought against this many batches. A few hold another type, if there is one.
_COMPARED_BATCHES = 4
# A cell is trusted at least this far, so that a batch which matches nothing still has sums.
_LEAST_TRUST = 0.01


@dataclass(frozen=True)
class Design:
    """Each cell's batch, numbered from 0, and its standardised covariates. Either may be None."""

    batch: Array | None = None
    covariates: Array | None = None


class StudyComponents(NamedTuple):
    """The model for new cells, the study's own cells, and how far each has counterparts."""

    model: pca.Model
    projection: pca.Projection
    slopes: Slopes | None
    matched: Array


@dataclass(frozen=True)
class Study:
    """Counts, with each cell's batch."""

    blocks: Blocks
    summary: Summary
    batch: Array
    seed: int

    @property
    def by_batch(self) -> Blocks:
        """The blocks, for a gene model that scales batches."""
        return tagged(self.blocks, self.summary, self.batch)

    def sample(self, counted: Array) -> tuple[Study, Array, Csr]:
        """Load a sample in which small batches are whole; also return its rows and its counts."""
        sizes, generator = np.bincount(self.batch), np.random.default_rng(self.seed)
        most = _largest_quota(sizes, limits().rough_pca_cells)
        chosen = generator.random(len(self.batch)) * sizes[self.batch] < most
        tasks = tagged(self.blocks, self.summary, chosen)()
        parts = [part for part in workers.map_blocks(_chosen, tasks, len(counted)) if part.shape[0]]
        summary = summarise(lambda: parts, counted)
        rows = np.flatnonzero(chosen)
        return (
            Study(lambda: parts, summary, self.batch[rows], self.seed),
            rows,
            sparse.vstack(parts),
        )

    def factors(self, genes: Genes, region: Array, trust: Array) -> Factors:
        """Estimate each batch's factors on the genes, with cells compared within regions."""
        if not self.batch.any():
            return Factors(np.ones((1, genes.n_used)), differ=False)
        return gene_factors.between_batches(
            self.blocks, self.summary, genes, self.batch, region, trust
        )

    def rough_model(self, genes: Genes) -> pca.Model:
        """Fit a PCA that is just good enough to find like cells."""
        k = min(_ROUGH_COMPONENTS, genes.n_used, len(self.batch) - 1)
        return pca.fit(self.by_batch, self.summary, genes, k, self.seed, passes=_ROUGH_PASSES)

    def types_of_their_own(self, genes: Genes, counts: Csr) -> dict[int, Array]:
        """The batches that are one type, which others are not, with their counts by gene."""
        by_batch = (anchors.members(self.batch) @ counts).toarray() * genes.counted
        total, rows = by_batch.sum(axis=0), anchors.rows_by_group(self.batch)
        # The rest may hold the same type again, so single batches are compared too.
        largest = by_batch[np.argsort(-by_batch.sum(axis=1))[:_COMPARED_BATCHES]]
        marked = [
            k
            for k, own in enumerate(by_batch)
            if any(single_types.has_own_markers(own, other) for other in (total - own, *largest))
        ]
        if not marked:
            return {}
        points = pca.project(self.blocks, self.rough_model(genes)).components
        given = {k: (rows[k], Anchors.of(points[rows[k]], self.seed)) for k in marked}
        return {k: by_batch[k] for k in single_types.of_one_type(self.blocks, self.summary, given)}

    def placed(self, model: pca.Model, kind: Array) -> tuple[pca.Projection, Array]:
        """Project the cells and align them; also return how far each has counterparts."""
        projection = pca.project(self.by_batch, model)
        if not self.batch.any():
            return projection, np.ones(len(self.batch))
        moved, matched = alignment.aligned(projection.components, self.batch, self.seed, kind)
        return projection._replace(components=moved), matched


def fit(
    blocks: Blocks, summary: Summary, genes: Genes, design: Design, n_comps: int, seed: int
) -> StudyComponents:
    """Fit the components, and remove the design from them."""
    n = len(summary.depth)
    study = Study(blocks, summary, np.zeros(n, int) if design.batch is None else design.batch, seed)
    sample, rows, counts = study.sample(genes.counted)
    kind = single_types.numbered(sample.types_of_their_own(genes, counts), study.batch.max() + 1)
    # Rough factors would make a batch of one type like the rest.
    bound = np.where(kind, 1, gene_factors.ROUGH_BOUND)[:, None]
    factors = study.factors(genes, np.zeros(n, int), np.ones(n)).values
    rough = gene_factors.dividing(genes, factors.clip(1 / bound, bound), study.batch)
    projection, matched = study.placed(sample.rough_model(rough), kind)
    points, given = projection.components, design.covariates
    if given is not None:
        points = Slopes.fit(points, given, seed).removed(points, given)
    region, trust = covariates.regions(points, seed).label, np.maximum(matched**2, _LEAST_TRUST)
    factors, differ = study.factors(genes, region, trust)
    divided = gene_factors.dividing(genes, factors, study.batch) if differ else genes
    if not differ:  # Aligning would only fit noise.
        study = replace(study, batch=np.zeros(n, int))
    kept = gene_weights.kept(
        genes.coordinates(counts)[0].matrix(genes.n_used),
        sample.summary.depth,
        region[rows],
        sample.batch if differ else None,
        None if given is None else given[rows],
    )
    del sample, counts, projection, points
    final = gene_model.reweighted(divided, kept)
    model = pca.fit(study.by_batch, summary, final, n_comps, seed)
    projection, finally_matched = study.placed(model, kind)
    slopes = None
    if given is not None:
        slopes = Slopes.fit(projection.components, given, seed)
        projection = projection._replace(components=slopes.removed(projection.components, given))
    pooled = replace(model, genes=replace(model.genes, by_batch=None))
    return StudyComponents(pooled, projection, slopes, finally_matched if differ else matched)


def _largest_quota(sizes: Array, total: int) -> float:
    """The most cells that each batch may give, so that all give no more than `total`."""
    sizes = np.sort(sizes)
    quotas = (total - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    return float(quotas[np.argmax(quotas < sizes)]) if sizes.sum() > total else np.inf


def _chosen(task: Tagged, n_genes: int) -> Csr:
    return Block.of(task.rows).matrix(n_genes)[task.tags]
