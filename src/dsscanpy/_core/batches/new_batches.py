"""Removing new cells' own batch effect before they are placed on a reference, which stays.

One type alone cannot show whether it differs from the reference by its batch or by its nature. So
a batch moves only if its cells match a good part of the reference's variety.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches import (
    alignment,
    anchors,
    gene_factors,
    group_sums,
    round_trip,
    single_types,
)
from dsscanpy._core.batches.alignment import MovedAnchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Blocks, Summary, tagged
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# The values below are all empirical.
# Fewer cells than this cannot show a batch effect apart from their own noise.
SMALLEST_ALIGNED_BATCH = 20
# A batch's counterparts need this share of the reference's variance. One type gives about 0.2.
_LEAST_VARIETY = 0.3
# This share of its cells need counterparts. One type that spreads over others gives under 0.18.
_LEAST_MATCHED = 0.2
# A batch effect is a squared shift of this many spacings. The reference's own batch has under 0.03.
_LEAST_SHIFT = 0.1
# On top of that comes this many times the squared shift that the cells' noise alone would give.
_CHANCE = 3
# Trust falls with this steep power, so that a new type's markers are not taken for the batch's.
_TRUST_POWER = 4
# Among like cells, a gene has this many times the variance that sampling gives.
_BURSTS = 2
# The components' account of a gene that is off is rough, so it is at least this share of the mean.
_LEAST_LEVEL = 0.05
# A round trip has this weight in the novelty. It is a mean over cells, so it has little noise.
_TRIP_WEIGHT = 5
# Mapping takes no seed, and always draws from this one.
_SEED = 0


class Verdict(Enum):
    """What became of a batch."""

    ALIGNED = "aligned"
    ALIKE = "without a batch effect"
    TOO_FEW = "too small to be aligned"
    TOO_NARROW = "with too few known types to be aligned"


class Mapped(NamedTuple):
    """New cells on the components, and the squared distance from the reference that those hide."""

    projection: pca.Projection
    unexplained: Array
    verdicts: list[Verdict]
    # In the batches that were aligned, this is how far each cell has counterparts.
    matched: Array


class _Trial(NamedTuple):
    """One batch, aligned under some factors. Its coordinates go beyond the components."""

    placed: MovedAnchors
    before: Array
    after: Array
    matched: Array

    @property
    def score(self) -> float:
        return float(self.matched.mean())


@dataclass(frozen=True)
class NewBatches:
    """New cells' counts and batches, with the reference's model for their genes."""

    blocks: Blocks
    summary: Summary
    batch: Array
    model: pca.Model
    # These are the reference's components.
    reference: Array
    # These are the reference's slopes, and the new cells' values.
    covariates: tuple[Slopes, Array] | None = None

    def as_they_are(self) -> Mapped:
        """Project the cells with their batch effect left in."""
        projection, beyond = self._projected(None)
        return Mapped(projection, np.sum(beyond**2, axis=1, dtype=float), [], np.zeros(len(beyond)))

    def aligned(self) -> Mapped:
        """Divide out each batch's factors on the genes, and remove the rest of its shift."""
        projection, beyond = plain = self._projected(None)
        first = self._trials(
            plain, [k for k, n in enumerate(self._sizes) if n >= SMALLEST_ALIGNED_BATCH]
        )
        verdicts = [Verdict.TOO_FEW] * len(self._rows)
        for k, trial in first.items():
            verdicts[k] = Verdict.ALIKE if self._is_alike(trial) else Verdict.TOO_NARROW
        trials = self._refined({k: first[k] for k in first if verdicts[k] is not Verdict.ALIKE})
        for k, trial in trials.items():
            verdicts[k] = self._verdict(trial)
        trials = {k: one for k, one in trials.items() if verdicts[k] is Verdict.ALIGNED}
        if trials:
            projection, beyond = final = self._projected(self._factors(trials))
            trials = self._trials(final, list(trials))
        unexplained, matched = np.sum(beyond**2, axis=1, dtype=float), np.zeros(len(beyond))

        def trip(k: int) -> Array:
            views = [first[k].before, trials[k].before]
            return round_trip.squared_lengths(trials[k].after, self.reference, views, _SEED)

        for k in trials:
            rows, (within, outside) = self._rows[k], np.hsplit(trials[k].after, [self._width])
            projection.components[rows], matched[rows] = within, trials[k].matched
            unexplained[rows] = np.sum(outside**2, axis=1) + _TRIP_WEIGHT * trip(k)
        return Mapped(projection, unexplained, verdicts, matched)

    def _refined(self, first: dict[int, _Trial]) -> dict[int, _Trial]:
        """Align again from the better of two starts: without factors, and with rough ones."""
        if not (which := sorted(first.keys() - self._other_types(first))):
            return {}
        factors = self._ratios(which, self.summary.depth, np.zeros((1, self._width)))
        bound = gene_factors.ROUGH_BOUND
        rough = self._trials(self._projected(factors.clip(1 / bound, bound)), which)
        better = {k: max(first[k], rough[k], key=lambda trial: trial.score) for k in which}
        return self._trials(self._projected(self._factors(better)), which)

    def _other_types(self, first: dict[int, _Trial]) -> set[int]:
        """Batches of one type with markers of its own. It could match all of a narrow reference."""
        given = {k: (self._rows[k], trial.placed.anchors) for k, trial in first.items()}
        single, genes = single_types.of_one_type(self.blocks, self.summary, given), self.model.genes
        known = genes.counted
        return {
            k
            for k, own in single.items()
            if single_types.has_own_markers(own[known], genes.share[known] * own[known].sum())
        }

    @property
    def _sizes(self) -> Array:
        return np.bincount(self.batch)

    @property
    def _width(self) -> int:
        return int(self.reference.shape[1])

    @cached_property
    def _rows(self) -> list[Array]:
        return anchors.rows_by_group(self.batch)

    @cached_property
    def _targets(self) -> dict[int, MovedAnchors]:
        """By seed, the reference's anchors, which are at 0 beyond its components."""
        beyond, targets = pca.n_new_directions(self.model), {}
        for seed in alignment.seeds(_SEED, len(self.batch)):
            own = Anchors.of(self.reference, seed)
            centres = np.pad(own.centres, ((0, 0), (0, beyond)))
            targets[seed] = MovedAnchors.unmoved(replace(own, centres=centres))
        return targets

    @property
    def _fixed(self) -> MovedAnchors:
        return next(iter(self._targets.values()))

    def _projected(self, factors: Array | None) -> tuple[pca.Projection, Array]:
        model, blocks = self.model, self.blocks
        if factors is not None:
            model = replace(model, genes=gene_factors.dividing(model.genes, factors, self.batch))
            blocks = tagged(blocks, self.summary, self.batch)
        projection = pca.project(blocks, model)
        if self.covariates is not None:
            slopes, values = self.covariates
            projection = projection._replace(
                components=slopes.removed(projection.components, values)
            )
        return projection, pca.beyond(blocks, model, len(self.batch))

    def _trials(self, cells: tuple[pca.Projection, Array], which: list[int]) -> dict[int, _Trial]:
        if not which:
            return {}
        targets, points = self._targets, np.hstack([cells[0].components, cells[1]])

        def trial(k: int) -> _Trial:
            own = points[self._rows[k]]
            runs = [
                MovedAnchors.unmoved(Anchors.of(own, seed, target.anchors)).onto(target)
                for seed, target in targets.items()
            ]
            return _Trial(runs[0], own, *alignment.averaged([run.carry(own) for run in runs]))

        return dict(zip(which, workers.map_local(trial, which), strict=True))

    def _factors(self, trials: dict[int, _Trial]) -> Array:
        """Estimate factors from the cells with counterparts, at the places they were moved to."""
        weights, places = self.summary.depth.copy(), []
        for k, trial in trials.items():
            rows, matched = self._rows[k], trial.matched.astype(float) + 1e-30
            trust = (matched / matched.max()) ** _TRUST_POWER
            worth = trust.sum() / np.sum(trust**2)  # They then sum to their effective number.
            weights[rows] *= trust * worth
            places.append(np.average(trial.after[:, : self._width], axis=0, weights=weights[rows]))
        return self._ratios(list(trials), weights, np.array(places))

    def _ratios(self, which: list[int], weights: Array, places: Array) -> Array:
        """Divide these batches' genes by those that the components give their mean `places`."""
        model, batch = self.model, self.batch
        (seen,) = group_sums.of_genes(self.blocks, self.summary, [batch], weights, model.genes)
        level = model.mean + (places / model.shrinkage) @ model.loadings.T
        level = np.maximum(level, _LEAST_LEVEL * model.mean)
        expected = np.bincount(batch, weights)[which, None] * level
        molecules = model.mean / np.maximum(_BURSTS * model.genes.sampling_variance, 1e-300)
        factors = np.ones_like(seen)
        factors[which] = gene_factors.shrunken_ratios(seen[which] * molecules, expected * molecules)
        return factors

    def _is_alike(self, trial: _Trial) -> bool:
        """Whether the cells have counterparts where they are."""
        if trial.score < _LEAST_MATCHED:
            return False
        shift = trial.matched @ (trial.after - trial.before) / trial.matched.sum()
        by_chance = _CHANCE * self._noise / (trial.score * len(trial.after))
        return bool(shift @ shift < _LEAST_SHIFT * self._fixed.anchors.usual_spacing + by_chance)

    @cached_property
    def _noise(self) -> float:
        """The mean squared distance of the reference's cells from their anchors."""
        own = self._fixed.anchors
        total = np.einsum("ij,ij->", self.reference, self.reference, dtype=float)
        return float(total - own.cells @ np.sum(own.centres**2, axis=1)) / len(self.reference)

    def _verdict(self, trial: _Trial) -> Verdict:
        fixed = self._fixed
        counterparts = anchors.stochastic(trial.placed.plan(fixed)) @ fixed.places
        variety = anchors.variance(counterparts, trial.placed.matched_share)
        wide = variety >= _LEAST_VARIETY * fixed.anchors.variance
        return Verdict.ALIGNED if wide and trial.score >= _LEAST_MATCHED else Verdict.TOO_NARROW
