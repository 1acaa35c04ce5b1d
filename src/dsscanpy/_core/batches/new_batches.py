"""One batch of new cells beside a reference, which stays where it is.

As in a study, a batch effect counts only if both sides show the same variety of cells. The cells
are then aligned twice. Their place, which gives their labels, takes only the shift that the
reference's own variety cannot account for. Their novelty is what a full alignment leaves. That one
would make a poor place, since it spreads a batch with other shares of cells over the reference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches import (
    evidence,
    foreign_shift,
    gene_factors,
    group_sums,
    round_trip,
)
from dsscanpy._core.batches.alignment import MovedAnchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.batches.pairs import Pairs
from dsscanpy._core.mapping import lacking_genes
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Blocks, Summary, tagged
from dsscanpy._core.types import Array

# Fewer cells than this cannot show a batch effect apart from their own noise.
SMALLEST_ALIGNED_BATCH = 20
# A batch effect is a squared shift of this many spacings. The reference's own batch has about 0.01.
_LEAST_SHIFT = 0.1
# A batch has no effect if this share of its cells lack one. A real effect leaves a tenth or less.
_AT_HOME = 0.2
# A batch moves if, without its factors, it shares more variety than sets its pairs apart. A study
# asks for less, since it judges before it has divided out any.
_LEAST_EVIDENCE = 1
# For the factors, pairs reach this far, so that cells which differ most are paired too.
_WIDER = 8
# Pairs are sought this many times, since the first ones differ least and understate the effect.
_PAIRING_ROUNDS = 3
# The components' account of a gene that is off is rough, so it is at least this share of the mean.
_LEAST_LEVEL = 0.05
# A round trip has this weight in the novelty. It is a mean over cells, so it has little noise.
_TRIP_WEIGHT = 8
# Mapping takes no seed, and always draws from this one.
_SEED = 0


class Verdict(Enum):
    """What became of a batch."""

    ALIGNED = "aligned"
    ALIKE = "without a batch effect"
    TOO_FEW = "too small to be aligned"
    TOO_NARROW = "not aligned, for lack of variety in common with the reference"
    NOT_ASKED = "left as they are"


class Mapped(NamedTuple):
    """New cells on the components, and what their novelty is measured from."""

    verdict: Verdict
    projection: pca.Projection
    # These are the components after the full alignment.
    aligned: Array
    # This is the squared distance from the reference that those hide.
    unexplained: Array
    # This is how far each cell has counterparts; all 0 if the batch was not found to have any.
    matched: Array


@dataclass(frozen=True)
class Reference:
    """A reference's components."""

    points: Array

    @cached_property
    def _anchors(self) -> Anchors:
        return Anchors.of(self.points, _SEED)

    def target(self, width: int) -> Anchors:
        """Its anchors in this many coordinates; at 0 beyond the components."""
        beyond = ((0, 0), (0, width - self.points.shape[1]))
        return replace(self._anchors, centres=np.pad(self._anchors.centres, beyond))


@dataclass(frozen=True)
class NewBatch:
    """The counts of one batch, with the reference's model for their genes."""

    blocks: Blocks
    summary: Summary
    model: pca.Model
    # These are the reference's slopes, and the new cells' values.
    covariates: tuple[Slopes, Array] | None = None

    def as_it_is(self) -> Mapped:
        """Project the cells with their batch effect left in."""
        return _unmoved(Verdict.NOT_ASKED, *self._projected())

    def aligned(self, reference: Reference) -> Mapped:
        """Remove the batch effect, as far as the cells show one."""
        plain, points = self._projected()
        if len(points) < SMALLEST_ALIGNED_BATCH:
            return _unmoved(Verdict.TOO_FEW, plain, points)
        target = reference.target(points.shape[1])
        own = Anchors.of(points, _SEED, target)
        if _is_alike(at_home := _at_home(own, target, points)):
            return _unmoved(Verdict.ALIKE, plain, points)._replace(matched=at_home)
        projection, divided = self._divided(own, target)
        grouped = Anchors.of(divided, _SEED, target)
        if not (trust := _trust(grouped, target)):
            return _unmoved(Verdict.TOO_NARROW, plain, points)
        width = plain.components.shape[1]
        after, matched = (
            MovedAnchors.unmoved(grouped).onto(MovedAnchors.unmoved(target)).carry(divided)
        )
        shift = foreign_shift.onto(own, target, width)
        rest = own.spread(points, foreign_shift.remaining(own, target, shift))
        move = (trust * (shift + matched[:, None] * rest)).astype(np.float32)
        placed = projection._replace(components=plain.components + move)
        trip = round_trip.squared_lengths(after, reference.points, divided, _SEED)
        unexplained = np.sum(after[:, width:] ** 2, axis=1, dtype=float) + _TRIP_WEIGHT * trip
        return Mapped(Verdict.ALIGNED, placed, after[:, :width], unexplained, matched)

    def _divided(self, own: Anchors, target: Anchors) -> tuple[pca.Projection, Array]:
        """Project again, without the batch's factors on the genes."""
        factors = self._factors(own, target)
        for _ in range(_PAIRING_ROUNDS - 1):
            own = Anchors.of(self._projected(factors)[1], _SEED, target)
            factors = self._factors(own, target)
        return self._projected(factors)

    def _factors(self, own: Anchors, target: Anchors) -> Array:
        """The paired cells' genes, over those that the components give their counterparts."""
        model, depth = self.model, self.summary.depth
        pairs = Pairs.of(own, target, _WIDER)
        cells = np.bincount(pairs.ours, pairs.cells, len(own.cells))
        weights = depth * depth.mean() * (cells / np.bincount(own.label, depth))[own.label]
        seen = group_sums.of_genes(self.blocks, self.summary, self._tags, weights, model.genes)
        counterparts = target.centres[pairs.theirs, : len(model.variance)]
        place = np.average(counterparts, axis=0, weights=pairs.cells)
        level = model.mean + (place / model.shrinkage) @ model.loadings.T
        expected = weights.sum() * np.maximum(level, _LEAST_LEVEL * model.mean)
        molecules = gene_factors.molecules(model.mean, model.genes.sampling_variance)
        return gene_factors.shrunken_ratios(seen * molecules, expected[None] * molecules)

    @property
    def _tags(self) -> Array:
        return np.zeros(len(self.summary.depth), dtype=np.int64)

    @cached_property
    def _projecting(self) -> pca.Model:
        return lacking_genes.projecting(self.model)

    def _projected(self, factors: Array | None = None) -> tuple[pca.Projection, Array]:
        """The projection, and its components with the directions that the reference lacks."""
        model, blocks = self._projecting, self.blocks
        if factors is not None:
            model = replace(model, genes=gene_factors.dividing(model.genes, factors, self._tags))
            blocks = tagged(blocks, self.summary, self._tags)
        projection = pca.project(blocks, model)
        if self.covariates is not None:
            slopes, values = self.covariates
            components = slopes.removed(projection.components, values)
            projection = projection._replace(components=components)
        beyond = pca.beyond(blocks, model, self.summary.depth)
        return projection, np.hstack([projection.components, beyond])


def _unmoved(verdict: Verdict, plain: pca.Projection, points: Array) -> Mapped:
    unexplained = np.sum(points[:, plain.components.shape[1] :] ** 2, axis=1, dtype=float)
    return Mapped(verdict, plain, plain.components, unexplained, np.zeros(len(points)))


def _at_home(own: Anchors, target: Anchors, points: Array) -> Array:
    """For each cell, 1 if its anchor lies where the reference's cells do, and else 0."""
    noise = np.sum((points - own.centres[own.label]) ** 2) / (len(points) - len(own.cells))
    gaps = np.sum(foreign_shift.gaps(own.centres, target) ** 2, axis=1)
    return (gaps < noise / own.cells + _LEAST_SHIFT * target.usual_spacing)[own.label].astype(float)


def _is_alike(at_home: Array) -> bool:
    """Whether a good part of the cells need no move. A batch effect moves all."""
    return bool(at_home.mean() >= _AT_HOME)


def _trust(own: Anchors, target: Anchors) -> float:
    """The share of its shift that a batch may move: 0 up to the least evidence, then soon 1."""
    return 1 - (_LEAST_EVIDENCE / max(evidence.evidence(own, target), _LEAST_EVIDENCE)) ** 2
