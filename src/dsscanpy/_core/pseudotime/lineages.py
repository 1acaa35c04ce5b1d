"""Which cells a curve along a pseudotime may average: those on the way to one end."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from dsscanpy._core.clusters import communities, groups
from dsscanpy._core.geometry.narrowing import narrowed
from dsscanpy._core.plan import limits
from dsscanpy._core.pseudotime.curves import progress
from dsscanpy._core.types import Array, Csr

# Two stretches touch if this share of the later one's weight joins them. Stray edges give less.
_TOUCHING = 0.01
# A stretch across a gap is earlier, and no sibling, if it is so by this share of all the time.
_EARLIER = 0.05
# A branch lasts for this much of the whole `progress`.
_LEAST_SPAN = 0.1
# Fewer cells than this give no curve of their own.
_FEWEST_CELLS = 20


def find(weights: Csr, points: Array | Csr | None, time: Array) -> list[Array]:
    """The cells of each lineage, largest first. Lineages share the cells before their fork.

    Without the cells' `points`, nothing shows which pieces of the graph follow each other.
    """
    stretch = communities.find(weights, communities.knots(weights, limits().leiden_knots), 0)
    stage = np.bincount(stretch, progress(time)) / np.bincount(stretch)
    stretch, stage = np.argsort(np.argsort(stage))[stretch], np.sort(stage)
    parent = _parents(weights, points, stretch, time)
    found = (np.flatnonzero(np.isin(stretch, way)) for way in _ways(parent, stage, stretch))
    large = [cells for cells in found if len(cells) >= _FEWEST_CELLS]
    return sorted(large, key=len, reverse=True) or [np.arange(len(time))]


def _parents(weights: Csr, points: Array | Csr | None, stretch: Array, time: Array) -> Array:
    """For stretches in the order of time, the earlier one that each comes from, or else -1."""
    sizes = np.bincount(stretch)
    links = np.tril(groups.between(weights, stretch).toarray(), -1) / sizes[:, None]
    across = np.full(len(sizes), -1)
    if points is not None:
        centres = groups.indicator(stretch).T @ narrowed(points) / sizes[:, None]
        means = np.bincount(stretch, time) / sizes
        is_earlier = np.tril(means[:, None] - means > _EARLIER * np.ptp(means), -1)
        gaps = np.where(is_earlier, cdist(centres, centres), np.inf)
        across = np.where(is_earlier.any(axis=1), gaps.argmin(axis=1), -1)
    return np.where(links.max(axis=1) >= _TOUCHING, links.argmax(axis=1), across)


def _ways(parent: Array, stage: Array, stretch: Array) -> list[list[int]]:
    """The stretches on the way to each end. A short twig counts as a part of its parent."""
    sizes, last = np.bincount(stretch), stage.copy()
    onward: dict[int, list[list[int]]] = {one: [] for one in range(-1, len(parent))}
    own = {one: [one] for one in range(len(parent))}
    for one, before in reversed(list(enumerate(parent.tolist()))):
        ways = [way + own[one] for way in onward[one] or [[]]]
        is_twig = last[one] - stage[before] < _LEAST_SPAN or sizes[ways[0]].sum() < _FEWEST_CELLS
        if before < 0 or onward[one] or not is_twig:
            onward[before] += ways
        else:
            own[before] += own[one]
        if before >= 0:
            last[before] = max(last[before], last[one])
    return onward[-1]
