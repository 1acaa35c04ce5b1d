"""The components of a study: a rough PCA finds like cells, and they correct the final one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.batches import alignment, covariates, gene_factors, gene_weights
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged, summarise, tagged
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

_ROUGH_PASSES = 3  # they find the components that tell types apart (empirical)
_ROUGH_COMPONENTS = 50  # whatever is asked of the final ones: few would hide types
_LEAST_TRUST = 0.01  # so that a batch which matches nothing still has sums


@dataclass(frozen=True)
class Design:
    """Each cell's batch, numbered from 0, and its standardised covariates. Either may be None."""

    batch: Array | None = None
    covariates: Array | None = None


class Corrected(NamedTuple):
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
        """Cells in memory, in which small batches are whole; also their rows and their counts."""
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

    def divided(self, genes: Genes, region: Array, trust: Array, bound: float = np.inf) -> Genes:
        """With each batch divided by its factors, if there are several."""
        if not self.batch.any():
            return genes
        found = gene_factors.between_batches(
            self.blocks, self.summary, genes, self.batch, region, trust
        )
        return gene_factors.dividing(genes, found.clip(1 / bound, bound), self.batch)

    def placed(self, model: pca.Model) -> tuple[pca.Projection, Array]:
        """On the components and aligned; and how far each cell has counterparts."""
        found = pca.project(self.by_batch, model)
        if not self.batch.any():
            return found, np.ones(len(self.batch))
        moved, matched = alignment.aligned(found.components, self.batch, self.seed)
        return found._replace(components=moved), matched


def fit(
    blocks: Blocks, summary: Summary, genes: Genes, design: Design, n_comps: int, seed: int
) -> Corrected:
    """Fit the components, and remove the design from them."""
    n = len(summary.depth)
    study = Study(blocks, summary, np.zeros(n, int) if design.batch is None else design.batch, seed)
    sample, rows, counts = study.sample(genes.counted)
    rough = study.divided(genes, np.zeros(n, int), np.ones(n), gene_factors.ROUGH_BOUND)
    k = min(_ROUGH_COMPONENTS, genes.n_used, len(rows) - 1)
    found, matched = study.placed(
        pca.fit(sample.by_batch, sample.summary, rough, k, seed, passes=_ROUGH_PASSES)
    )
    points, given = found.components, design.covariates
    if given is not None:
        points = Slopes.fit(points, given, seed).removed(points, given)
    region, trust = covariates.regions(points, seed).label, np.maximum(matched**2, _LEAST_TRUST)
    kept = gene_weights.kept(
        genes.coordinates(counts)[0].matrix(genes.n_used),
        sample.summary.depth,
        region[rows],
        None if design.batch is None else sample.batch,
        None if given is None else given[rows],
    )
    del sample, counts, found, points
    final = gene_model.reweighted(study.divided(genes, region, trust), kept)
    model = pca.fit(study.by_batch, summary, final, n_comps, seed)
    found, matched = study.placed(model)
    slopes = None
    if given is not None:
        slopes = Slopes.fit(found.components, given, seed)
        found = found._replace(components=slopes.removed(found.components, given))
    pooled = replace(model, genes=replace(model.genes, by_batch=None))
    return Corrected(pooled, found, slopes, matched)


def _largest_quota(sizes: Array, total: int) -> float:
    """The most cells that each batch may give, so that all give no more than `total`."""
    sizes = np.sort(sizes)
    quotas = (total - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    return float(quotas[np.argmax(quotas < sizes)]) if sizes.sum() > total else np.inf


def _chosen(task: Tagged, n_genes: int) -> Csr:
    return Block.of(task.rows).matrix(n_genes)[task.tags]
