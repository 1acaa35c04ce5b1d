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

from dsscanpy._core.batches import anchors, gene_factors
from dsscanpy._core.batches.alignment import Placed
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.batches.gene_factors import Sums
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import Blocks, Summary, tagged
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# All empirical.
FEWEST_CELLS = 20  # fewer cannot show a batch effect apart from their own noise
_LEAST_VARIETY = 0.3  # of the reference's variance; one type covers under 0.25
_LEAST_SHIFT = 0.1  # squared, in spacings; cells of the reference's own batch give under 0.03
_CHANCE = 3  # times the squared shift that the cells' noise alone would give
_TRUST_POWER = 6  # steep, so that a new type's markers are not taken for the batch's
_BURSTS = 2  # a gene's variance among like cells, over sampling's
_LEAST_LEVEL = 0.05  # of a gene's mean; the components' account of a gene that is off is rough
_SEED = 0


class Verdict(Enum):
    """What became of a batch."""

    ALIGNED = "aligned"
    ALIKE = "shows no batch effect"
    TOO_FEW = "has too few cells to show a batch effect"
    TOO_NARROW = "matches too little of the reference to show a batch effect"


class Mapped(NamedTuple):
    """New cells on the components, and the squared distance from the reference that those hide."""

    projection: pca.Projection
    unexplained: Array
    verdicts: list[Verdict]


class _Trial(NamedTuple):
    """One batch, aligned under some factors."""

    placed: Placed
    points: Array  # after the move
    matched: Array

    @property
    def score(self) -> float:
        return float(self.placed.matched_share.sum())


@dataclass(frozen=True)
class NewBatches:
    """New cells' counts and batches, with the reference's model for their genes."""

    blocks: Blocks
    summary: Summary
    batch: Array
    model: pca.Model
    reference: Array  # its components
    covariates: tuple[Slopes, Array] | None = None  # the reference's, and these cells' values

    def as_they_are(self) -> Mapped:
        """With their batch effect left in."""
        found, beyond = self._projected(None)
        return Mapped(found, np.sum(beyond**2, axis=1, dtype=float), [])

    def aligned(self) -> Mapped:
        """With each batch's factors on the genes divided out, and the rest of its shift removed."""
        found, beyond = plain = self._projected(None)
        large = [k for k, rows in enumerate(self._rows) if len(rows) >= FEWEST_CELLS]
        verdicts = [Verdict.TOO_FEW] * len(self._rows)
        trials = self._trials(plain, large)
        for k in large:
            verdicts[k] = Verdict.ALIKE if self._is_alike(trials[k]) else Verdict.ALIGNED
        if shifted := [k for k in large if verdicts[k] is Verdict.ALIGNED]:
            rough = self._factors(shifted).clip(
                1 / gene_factors.ROUGH_BOUND, gene_factors.ROUGH_BOUND
            )
            for k, trial in self._trials(self._projected(rough), shifted).items():
                trials[k] = max(trials[k], trial, key=lambda one: one.score)
                if self._variety(trials[k]) < _LEAST_VARIETY:
                    verdicts[k] = Verdict.TOO_NARROW
        unexplained = np.sum(beyond**2, axis=1, dtype=float)
        if shifted := [k for k in large if verdicts[k] is Verdict.ALIGNED]:
            found, beyond = final = self._projected(self._factors(shifted, trials))
            unexplained, width = np.sum(beyond**2, axis=1, dtype=float), self.reference.shape[1]
            for k, trial in self._trials(final, shifted).items():
                rows = self._rows[k]
                found.components[rows] = trial.points[:, :width]
                unexplained[rows] = np.sum(trial.points[:, width:] ** 2, axis=1)
                unexplained[rows] += self._round_trip(trial.placed)[trial.placed.anchors.label]
        return Mapped(found, unexplained, verdicts)

    @cached_property
    def _rows(self) -> list[Array]:
        return anchors.rows_by_group(self.batch)

    @cached_property
    def _fixed(self) -> Placed:
        """The reference's anchors, which are at 0 along the directions beyond its components."""
        own = Anchors.of(self.reference, _SEED)
        centres = np.pad(own.centres, ((0, 0), (0, pca.n_new_directions(self.model))))
        return Placed.unmoved(replace(own, centres=centres))

    def _projected(self, factors: Array | None) -> tuple[pca.Projection, Array]:
        model, blocks = self.model, self.blocks
        if factors is not None:
            model = replace(model, genes=gene_factors.dividing(model.genes, factors, self.batch))
            blocks = tagged(blocks, self.summary, self.batch)
        found = pca.project(blocks, model)
        if self.covariates is not None:
            slopes, values = self.covariates
            found = found._replace(components=slopes.removed(found.components, values))
        return found, pca.beyond(blocks, model, len(self.batch))

    def _trials(self, cells: tuple[pca.Projection, Array], which: list[int]) -> dict[int, _Trial]:
        if not which:
            return {}
        fixed, points = self._fixed, np.hstack([cells[0].components, cells[1]])

        def trial(k: int) -> _Trial:
            own = points[self._rows[k]]
            placed = Placed.unmoved(Anchors.of(own, _SEED, fixed.anchors)).onto(fixed)
            return _Trial(placed, *placed.carry(own))

        return dict(zip(which, workers.map_local(trial, which), strict=True))

    def _factors(self, which: list[int], trials: dict[int, _Trial] | None = None) -> Array:
        """Against the genes that the components give the cells' places, or else their mean."""
        model, weights, width = self.model, self.summary.depth.copy(), self.reference.shape[1]
        places = np.zeros((len(self._rows), width))
        for k in which if trials else ():
            rows, trial = self._rows[k], (trials or {})[k]
            trust = (trial.matched / trial.matched.max()).astype(float) ** _TRUST_POWER
            weights[rows] *= trust * trust.sum() / np.sum(trust**2)
            places[k] = np.average(trial.points[:, :width], axis=0, weights=weights[rows])
        one_region = np.zeros_like(self.batch)
        seen = Sums.of(self.blocks, self.summary, model.genes, self.batch, one_region, weights)
        level = model.mean + (places / model.shrinkage) @ model.loadings.T
        level = np.maximum(level, _LEAST_LEVEL * model.mean)
        expected = np.bincount(self.batch, weights)[:, None] * level
        molecules = model.mean / np.maximum(_BURSTS * model.genes.sampling_variance, 1e-300)
        factors = np.ones_like(expected)
        factors[which] = gene_factors.shrunken_ratios(
            seen.by_batch[which] * molecules, expected[which] * molecules
        )
        return factors

    def _is_alike(self, trial: _Trial) -> bool:
        """Whether most cells have counterparts where they are."""
        placed, fixed = trial.placed, self._fixed
        shift = placed.matched_share @ placed.move / max(trial.score, 1e-300)
        n_matched = max(float(placed.anchors.cells @ placed.matched), 1)
        by_chance = _CHANCE * self._noise / n_matched
        small = shift @ shift < _LEAST_SHIFT * fixed.anchors.usual_spacing + by_chance
        return bool(small and placed.anchors.cells @ placed.matched >= 1)

    @cached_property
    def _noise(self) -> float:
        """The mean squared distance of the reference's cells from their anchors."""
        own = self._fixed.anchors
        total = np.einsum("ij,ij->", self.reference, self.reference, dtype=float)
        return float(total - own.cells @ np.sum(own.centres**2, axis=1)) / len(self.reference)

    def _variety(self, trial: _Trial) -> float:
        """The variance of the part of the reference that is matched, over that of all of it."""
        fixed = self._fixed
        covered = fixed.anchors.share * fixed.match(trial.placed).matched ** 2
        whole = _variance(fixed.places, fixed.anchors.share)
        return _variance(fixed.places, covered) / max(whole, 1e-300)

    def _round_trip(self, placed: Placed) -> Array:
        """By anchor, the squared distance from the batch's anchors that its counterparts choose.

        A new type that lands beside a known one is told by this: the known type has the place.
        """
        own = placed.anchors
        there = anchors.stochastic(placed.plan(self._fixed)) @ self._fixed.places
        distances = anchors.squared_distances(there, placed.places)
        distances -= distances.min(axis=1, keepdims=True)
        back = anchors.gaussian(distances, own.spacing, own.spacing) * own.share * own.factor
        return _TRIP * np.sum(((own.walk - anchors.stochastic(back)) @ own.centres) ** 2, axis=1)


_TRIP = 1.0


def _variance(points: Array, weights: Array) -> float:
    weights = (weights + 1e-300) / np.sum(weights + 1e-300)
    return float(weights @ np.sum((points - weights @ points) ** 2, axis=1))
