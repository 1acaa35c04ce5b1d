"""A batch as a few hundred small groups of like cells, with a doubly stochastic kernel on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster import vq
from scipy.special import softmax

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.geometry.partition import nearest_centre
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.balance import sinkhorn
from dsscanpy._core.types import Array, Csr

# The values below are all empirical.
# A mean of this many cells has lost most of their noise, and still follows a small type.
_CELLS_PER_ANCHOR = 15
# A batch has at most this many anchors.
_MOST_ANCHORS = 300
# Groups need only be compact, so k-means sees a sample of this many cells for each centre.
_FITTED_PER_CENTRE = 30
# It starts each centre at the best of this many candidates.
_CANDIDATES = 3
# It stops when a step brings cells nearer their centres by less than this share of their spread.
_SETTLED = 2e-3
# An anchor's spacing is its squared distance from the neighbour of this rank.
_SPACING_RANK = 3
# A spacing is at most this many times the usual, since a lone type's neighbours are other types.
_WIDEST = 4
# The kernel that matches anchors has this bandwidth, in spacings.
_MATCHING = 0.2
# The walk that smooths their moves has this one.
_SMOOTHING = 1.0
# The weights by which a cell follows the anchors around it have this one.
_FOLLOWING = 0.4
# Each of these sweeps halves the error of the row sums, or better.
_SCALING_STEPS = 20


class Groups(NamedTuple):
    """The centres that k-means found, and each point's."""

    centres: Array
    label: Array

    @classmethod
    def of(cls, points: Array, k: int, seed: int) -> Groups:
        """Find at most `k` groups, none of them empty. Far points are likely to start their own."""
        from sklearn.cluster import kmeans_plusplus

        chosen = np.random.default_rng(seed).permutation(len(points))[: k * _FITTED_PER_CENTRE]
        sample = points[chosen]
        k = min(k, len(sample))
        start = kmeans_plusplus(sample, k, random_state=seed, n_local_trials=_CANDIDATES)[0]
        # SciPy's k-means starts no threads of its own, so their number cannot change the result.
        centres = vq.kmeans(sample, start, thresh=_SETTLED * np.sqrt(sample.var(axis=0).sum()))[0]
        label = np.unique(nearest_centre(points, centres), return_inverse=True)[1]
        return cls(members(label) @ points / np.bincount(label)[:, None], label)


@dataclass(frozen=True)
class Anchors:
    """Scaled by `factor` on both sides, the kernel's rows sum to 1 over the batch's shares."""

    centres: Array
    label: Array
    cells: Array
    spacing: Array
    factor: Array
    walk: Array
    smoothing: Array

    @classmethod
    def of(cls, points: Array, seed: int, study: Anchors | None = None) -> Anchors:
        """Group a batch. `study` bounds the spacing of one that is too small to show its own."""
        n = len(points)
        k = min(_MOST_ANCHORS, max(n // _CELLS_PER_ANCHOR, int(2 * np.sqrt(n))))
        centres, label = Groups.of(points, k, seed)
        cells, distances = np.bincount(label), squared_distances(centres, centres)
        np.fill_diagonal(distances, 0)
        spacing = np.sort(distances, axis=1)[:, min(_SPACING_RANK, len(centres) - 1)]
        spacing = np.minimum(spacing, _WIDEST * np.median(spacing))
        if study is not None:
            widest = _WIDEST * study.usual_spacing
            spacing = np.where(spacing > 0, np.minimum(spacing, widest), widest)
        spacing = np.maximum(spacing, np.finfo(np.float32).tiny)
        kernel, share = gaussian(distances, spacing, spacing), cells / n
        factor = sinkhorn(kernel * share, _SCALING_STEPS)
        walk = stochastic(kernel * (factor * share))
        smoothing = stochastic(kernel ** (_MATCHING / _SMOOTHING) * share)
        return cls(centres, label, cells, spacing, factor, walk, smoothing)

    @property
    def share(self) -> Array:
        """Each anchor's share of the batch's cells."""
        return self.cells / len(self.label)

    @property
    def usual_spacing(self) -> float:
        """The mean spacing, in which each anchor counts by its cells."""
        return float(self.share @ self.spacing)

    @property
    def variance(self) -> float:
        """The variance of the centres, each of which counts by its cells."""
        return variance(self.centres, self.share)

    def spread(self, points: Array, values: Array) -> Array:
        """Give the batch's cells the `values` of the anchors around them."""
        out = np.empty((len(points), values.shape[1]), dtype=np.float32)
        for rows in workers.spans(len(points), workers.BLOCK_ROWS):
            width = _FOLLOWING * self.spacing[self.label[rows], None]
            out[rows] = softmax(-squared_distances(points[rows], self.centres) / width, 1) @ values
        return out


def gaussian(distances: Array, row_spacing: Array, column_spacing: Array) -> Array:
    """The kernel that matches anchors."""
    return np.exp(distances / (-_MATCHING / 2 * (row_spacing[:, None] + column_spacing)))


def squared_distances(points: Array, others: Array) -> Array:
    """The squared distance from each of `points` to each of `others`."""
    lengths = squared_norms(points)[:, None] + squared_norms(others)
    return np.maximum(lengths - 2 * points @ others.T, 0)


def variance(points: Array, weights: Array) -> float:
    """The weighted mean squared distance from the weighted mean."""
    weights = (weights + 1e-300) / np.sum(weights + 1e-300)
    return float(weights @ np.sum((points - weights @ points) ** 2, axis=1))


def stochastic(weights: Array) -> Array:
    """Scale the rows to sum 1."""
    return weights / weights.sum(axis=1, keepdims=True)


def members(label: Array, weights: Array | None = None) -> Csr:
    """A matrix of groups by cells, whose product with another sums the rows of each group."""
    n = len(label)
    values = np.ones(n) if weights is None else weights
    return sparse.csr_matrix((values, (label, np.arange(n))), (label.max() + 1, n))
