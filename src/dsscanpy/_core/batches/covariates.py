"""Removing what numeric covariates add to the components.

Types differ in most covariates. One regression over all cells therefore finds the direction
between the types, and subtracting it sorts the cells of every type by the covariate. Here slopes
are learnt among like cells only, and may differ between types.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from dsscanpy._core.batches.anchors import Groups, members, rows_by_group, squared_distances
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

_CELLS_PER_REGION, _MOST_REGIONS = 100, 20  # enough cells for a slope, and about one type each
_ROUNDS = 3  # the first regions may be cut along the covariate; later ones no longer are
_PRIOR_CELLS = 5  # with the common slope, in every region; its covariates may hardly vary
_CHANCE = 1.5  # times the squared slope that chance would give: less is no slope at all
_SOFTNESS = 0.2  # of a cell's squared distance from its centre: the blur of borders (empirical)


@dataclass(frozen=True)
class Slopes:
    """Of standardised covariates: one for all cells, and each region's departure from it."""

    common: Array  # covariates by components
    centres: Array
    means: Array  # regions by covariates
    local: Array  # regions by covariates by components
    width: float

    @classmethod
    def fit(cls, points: Array, covariates: Array, seed: int) -> Slopes:
        """By least squares within regions."""
        common = np.zeros((covariates.shape[1], points.shape[1]))
        for _ in range(_ROUNDS):
            rest = (points - covariates @ common).astype(np.float32)
            centres, region = regions(rest, seed)
            means = members(region) @ covariates / np.bincount(region)[:, None]
            contrast, rest = covariates - means[region], rest - centres[region]
            gram = contrast.T @ contrast + np.eye(covariates.shape[1])
            common = common + (step := np.linalg.solve(gram, contrast.T @ rest))
        rest -= contrast @ step
        local = [_departure(contrast[own], rest[own]) for own in rows_by_group(region)]
        width = _SOFTNESS * float(np.median(np.einsum("ij,ij->i", rest, rest))) + 1e-30
        return cls(common, centres - means @ step, means, np.array(local), width)

    def removed(self, points: Array, covariates: Array) -> Array:
        """The components that these cells would have at the mean covariates."""
        out = np.empty_like(points)
        for rows in workers.spans(len(points), workers.BLOCK_ROWS):
            rest = points[rows] - covariates[rows] @ self.common
            near = softmax(-squared_distances(rest, self.centres) / self.width, axis=1)
            contrast = near[:, :, None] * (covariates[rows, None] - self.means)
            out[rows] = rest - np.tensordot(contrast, self.local, 2)
        return out


def regions(points: Array, seed: int) -> Groups:
    """Groups of like cells, within which batches and covariates are compared."""
    return Groups.of(points, int(np.clip(len(points) // _CELLS_PER_REGION, 2, _MOST_REGIONS)), seed)


def _departure(contrast: Array, rest: Array) -> Array:
    """A region's own slopes, shrunk by what chance gives: fitted noise would sort cells too."""
    gram = contrast.T @ contrast
    inverse = np.linalg.inv(gram + _PRIOR_CELLS * np.eye(len(gram)))
    slopes = inverse @ contrast.T @ rest
    by_chance = np.diag(inverse @ gram @ inverse) * np.sum(rest**2) / len(rest)
    kept = 1 - _CHANCE * by_chance / np.maximum(np.sum(slopes**2, axis=1), 1e-300)
    return slopes * np.maximum(kept, 0)[:, None]
