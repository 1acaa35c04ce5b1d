"""The components of a study: a rough PCA finds like cells, and they correct the final one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.batches import (
    alignment,
    covariates,
    evidence,
    foreign_shift,
    gene_factors,
    gene_weights,
    left_apart,
)
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.batches.evidence import Links
from dsscanpy._core.geometry.partition import rows_by_group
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
# Pairs are sought this many times, since the first ones differ least and understate the effect.
_PAIRING_ROUNDS = 2


@dataclass(frozen=True)
class Design:
    """Each cell's batch, numbered from 0, and its standardised covariates, if any.

    Batches are compared only within a `level`, of which each has one. With `same_cells`, they are
    compared without asking for evidence.
    """

    batch: Array
    level: Array
    covariates: Array | None = None
    same_cells: bool = False

    def pooled(self, pool: Array) -> Design:
        """The same, with each batch numbered as its `pool`."""
        level = self.level[np.unique(pool, return_index=True)[1]]
        return replace(self, batch=pool[self.batch], level=level)


class Comparison(NamedTuple):
    """Each batch's pool, the links between the pools, and the genes without the pools' factors."""

    pool: Array
    links: Links
    divided: Genes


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
        chosen[np.unique(self.batch, return_index=True)[1]] = True  # Each batch needs an anchor.
        tasks = tagged(self.blocks, self.summary, chosen)()
        parts = [part for part in workers.map_blocks(_chosen, tasks, len(counted)) if part.shape[0]]
        summary = summarise(lambda: parts, counted)
        rows = np.flatnonzero(chosen)
        return (
            Study(lambda: parts, summary, self.batch[rows], self.seed),
            rows,
            sparse.vstack(parts),
        )

    def rough_model(self, genes: Genes) -> pca.Model:
        """Fit a PCA that is just good enough to find like cells."""
        k = min(_ROUGH_COMPONENTS, genes.n_used, len(self.batch) - 1)
        return pca.fit(self.by_batch, self.summary, genes, k, self.seed, passes=_ROUGH_PASSES)

    def rough_points(self, genes: Genes) -> Array:
        """The cells on that PCA."""
        return pca.project(self.by_batch, self.rough_model(genes)).components

    def pooled(self, pool: Array) -> Study:
        """The same cells, with each batch numbered as its `pool`."""
        return replace(self, batch=pool[self.batch])

    def compared(self, genes: Genes, values: Csr, design: Design) -> Comparison:
        """Pool and link the batches, and divide out what differs between their paired cells."""
        pool, seed, depth = np.arange(len(design.level)), self.seed, self.summary.depth
        if not self.batch.any():
            return Comparison(pool, Links(sparse.csr_matrix((1, 1)), pool), genes)
        batches = evidence.anchors_of(points := self.rough_points(genes), self.batch, seed)
        # Logged features all vary by more than sampling, and the components of genes do not.
        logged, width = genes.onset is not None, points.shape[1]
        n_around = foreign_shift.around_in_panel(width) if logged else foreign_shift.AROUND
        if not design.same_cells:
            pool = evidence.pools(batches, design.level, seed, n_around)
        batch = (cells := self.pooled(pool)).batch
        if pool.max() + 1 < len(pool):
            batches = evidence.anchors_of(points, batch, seed)
        level = design.pooled(pool).level
        links = Links.find(batches, level, seed, same_cells=design.same_cells, n_around=n_around)

        def divided(by: list[Anchors]) -> Genes:
            noise = genes.sampling_variance
            factors = evidence.paired_factors(links, by, values, batch, depth, noise)
            return gene_factors.dividing(genes, factors, batch)

        for _ in range(_PAIRING_ROUNDS - 1):
            batches = evidence.anchors_of(cells.rough_points(divided(batches)), batch, seed)
        return Comparison(pool, links, divided(batches))

    def roughly_placed(self, genes: Genes, links: Links) -> Array:
        """Components that are good enough to cut the cells into regions of like ones."""
        return self.placed(self.rough_model(genes), links)[0].components

    def placed(self, model: pca.Model, links: Links) -> tuple[pca.Projection, Array]:
        """Project the cells and align each family; also return how far each has counterparts."""
        projection, matched = pca.project(self.by_batch, model), np.ones(len(self.batch))
        points = projection.components
        for rows in rows_by_group(links.family[self.batch]):
            if (batch := np.unique(self.batch[rows], return_inverse=True)[1]).any():
                points[rows], matched[rows] = alignment.aligned(points[rows], batch, self.seed)
        return projection, matched


def fit(
    blocks: Blocks, summary: Summary, genes: Genes, design: Design, n_comps: int, seed: int
) -> StudyComponents:
    """Fit the components, and remove the design from them."""
    n = len(summary.depth)
    study = Study(blocks, summary, design.batch, seed)
    sample, rows, counts = study.sample(genes.counted)
    values = genes.coordinates(counts)[0].matrix(genes.n_used)
    del counts
    pool, links, divided = sample.compared(genes, values, design)
    design, sample, study = design.pooled(pool), sample.pooled(pool), study.pooled(pool)
    points = sample.roughly_placed(divided, links)
    joined = left_apart.joined(points, sample.batch, links.family, design.level, seed)[study.batch]
    given = design.covariates
    sampled = None if given is None else given[rows]
    if sampled is not None:
        points = Slopes.fit(points, sampled, seed).removed(points, sampled)
    region, depth = _regions(points, links.family[sample.batch], seed), sample.summary.depth
    if not (differ := gene_factors.differ(values, depth, sample.batch, region)):
        study, divided = replace(study, batch=np.zeros(n, int)), genes  # It would only fit noise.
    kept = gene_weights.kept(values, depth, region, sample.batch if differ else None, sampled)
    del sample, values, points
    final = gene_model.reweighted(divided, kept)
    model = pca.fit(study.by_batch, summary, final, n_comps, seed)
    projection, matched = study.placed(model, links)
    slopes = None
    if given is not None:
        slopes = Slopes.fit(projection.components, given, seed)
        projection = projection._replace(components=slopes.removed(projection.components, given))
    pooled = replace(model, genes=replace(model.genes, by_batch=None))
    return StudyComponents(pooled, projection, slopes, joined * matched)


def _regions(points: Array, family: Array, seed: int) -> Array:
    """Groups of like cells, none of which spans two families."""
    region, n_regions = np.empty(len(points), int), 0
    for rows in rows_by_group(family):
        centres, label = covariates.regions(points[rows], seed)
        region[rows], n_regions = n_regions + label, n_regions + len(centres)
    return region


def _largest_quota(sizes: Array, total: int) -> float:
    """The most cells that each batch may give, so that all give no more than `total`."""
    sizes = np.sort(sizes)
    quotas = (total - np.cumsum(sizes) + sizes) / np.arange(len(sizes), 0, -1)
    return float(quotas[np.argmax(quotas < sizes)]) if sizes.sum() > total else np.inf


def _chosen(task: Tagged, n_genes: int) -> Csr:
    return Block.of(task.rows).matrix(n_genes)[task.tags]
