"""Removing what numeric covariates add to the components.

Types differ in most covariates. One regression over all cells therefore finds the direction
between the types, and subtracting it sorts the cells of every type by the covariate. Here slopes
are learnt among like cells only, and may differ between types.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dsscanpy._core.batches.anchors import Groups, members
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# A region has about this many cells or more, which is enough for a slope.
_CELLS_PER_REGION = 100
# With this many regions, each is about one type.
_MOST_REGIONS = 20
# The first regions may be cut along the covariate. After this many rounds they no longer are.
_ROUNDS = 4
# A region is given this many cells without a slope, since its covariates may hardly vary.
_PRIOR_CELLS = 5
# A squared slope under this many times what chance would give is no slope at all.
_CHANCE = 1.5
# Borders are blurred over this share of a cell's squared distance from its centre (empirical).
_SOFTNESS = 0.2


@dataclass(frozen=True)
class Slopes:
    """For each region, its centre at the mean covariates, and its slopes on standardised ones."""

    centres: Array
    # The axes are regions, covariates and components.
    slopes: Array
    width: float

    @classmethod
    def fit(cls, points: Array, covariates: Array, seed: int) -> Slopes:
        """Fit by least squares within regions, which are found anew without what was learnt."""
        fitted = cls._within(regions(points, seed).label, points, covariates)
        for _ in range(_ROUNDS - 1):
            region = regions(fitted.removed(points, covariates), seed).label
            fitted = cls._within(region, points, covariates)
        return fitted

    @classmethod
    def _within(cls, region: Array, points: Array, covariates: Array) -> Slopes:
        mean_of = members(region, 1 / np.bincount(region)[region])
        centres, means = mean_of @ points, mean_of @ covariates
        contrast, rest = covariates - means[region], points - centres[region]
        common = _slopes(contrast, rest)
        rest -= contrast @ common
        own = np.array([_slopes(contrast[rows], rest[rows]) for rows in rows_by_group(region)])
        centres -= np.einsum("rc,rck->rk", means, common + own)
        width = _SOFTNESS * float(np.median(np.einsum("ij,ij->i", rest, rest))) + 1e-30
        return cls(centres, common + own, width)

    def removed(self, points: Array, covariates: Array) -> Array:
        """The components that these cells would have at the mean covariates."""
        out = np.empty_like(points)
        for rows in workers.spans(len(points), workers.BLOCK_ROWS // _MOST_REGIONS):
            by_region = points[rows] - covariates[rows] @ self.slopes
            distances = np.sum((by_region - self.centres[:, None]) ** 2, axis=2)
            out[rows] = np.einsum("ri,rik->ik", softmax(-distances / self.width, 0), by_region)
        return out


def regions(points: Array, seed: int) -> Groups:
    """Groups of like cells, within which batches and covariates are compared."""
    return Groups.of(points, int(np.clip(len(points) // _CELLS_PER_REGION, 2, _MOST_REGIONS)), seed)


def _slopes(contrast: Array, rest: Array) -> Array:
    """Fit by least squares, and shrink by what chance gives. Fitted noise would sort cells too."""
    gram = contrast.T @ contrast
    inverse = np.linalg.inv(gram + _PRIOR_CELLS * np.eye(len(gram)))
    slopes = inverse @ contrast.T @ rest
    by_chance = np.diag(inverse @ gram @ inverse) * np.sum(rest**2) / len(rest)
    kept = 1 - _CHANCE * by_chance / np.maximum(np.sum(slopes**2, axis=1), 1e-300)
    return slopes * np.maximum(kept, 0)[:, None]
