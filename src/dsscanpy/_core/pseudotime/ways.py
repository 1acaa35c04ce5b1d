"""The length of each cell's way from the root."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from dsscanpy._core.diffusion import pooling
from dsscanpy._core.geometry.distances import PointCloud, squared_norms
from dsscanpy._core.geometry.narrowing import narrowed
from dsscanpy._core.geometry.partition import nearest_centre
from dsscanpy._core.plan import limits
from dsscanpy._core.pseudotime import roads
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# The walk takes this many steps. Real time courses gain up to here, and mixtures lose beyond.
_STEPS = 24
# Among few cells it would soon forget where it began, so it takes one step for this many of them.
_CELLS_A_STEP = 12
# Moves are averaged this often. Less leaves noise in the roads, and more blurs a short branch.
_AVERAGINGS = 12
# A gap is not crossed if it is this many times as long as all the rest of the way. Nor does the
# walk take an edge that is this many times as long as the median one.
_TOO_FAR = 10
# This many edges give that median.
_MEDIAN_EDGES = 100_000
# This share of a root group is taken to be sound.
_TYPICAL = 0.75


def pseudotime(weights: Csr, points: Array | Csr, is_root: Array, seed: int) -> Array:
    """From 0 at the root to 1 at the farthest cell, and NaN beyond a gap that is too long."""
    points = narrowed(points)
    pooled = _smoothed(_walk(weights, points), np.c_[points, is_root])
    places, root_share = pooled[:, :-1], pooled[:, -1]
    sample = np.random.default_rng(seed).permutation(len(places))[: limits().landmarks]
    noise = float(np.sqrt(np.median(squared_norms(points[sample] - places[sample]))))
    network = _Network.through(np.sort(sample), points, places, noise)
    lengths = network.lengths_from(network.innermost(np.flatnonzero(is_root), root_share))
    lengths[lengths > _farthest_in_reach(lengths, noise)] = np.nan
    return lengths / (np.nanmax(lengths) or 1)


def _walk(weights: Csr, points: Array) -> Csr:
    """Far cells have edges too, along which they would drag their neighbours away."""
    edges = Edges.of(weights)
    squares = PointCloud(points.astype(float)).on(edges)
    some = squares[:: 1 + len(squares) // _MEDIAN_EDGES]
    is_short = squares <= _TOO_FAR**2 * (np.median(some[some > 0]) if some.any() else np.inf)
    if is_short.all():
        return weights.astype(np.float32, copy=False)
    return pooling.walk_on(edges.where(is_short).matrix(weights.data[is_short]))


def _smoothed(walk: Csr, values: Array) -> Array:
    steps = min(len(values) // _CELLS_A_STEP, _STEPS)
    return next(islice(pooling.steps_of(walk, values), steps - 1, None)) if steps else values


@dataclass(frozen=True)
class _Network:
    """The cells' places, those that are landmarks, their roads, and each cell's nearest one."""

    places: Array
    landmarks: Array
    roads: Csr
    home: Array

    @classmethod
    def through(cls, sample: Array, points: Array, places: Array, noise: float) -> _Network:
        """Lay the roads between the smoothed `places`, and give them back their lengths."""
        laid = roads.between(places[sample].astype(float), noise)
        landmarks = sample[laid.used]
        blocks = (places[rows] for rows in workers.spans(len(places), workers.BLOCK_ROWS))
        home = np.concatenate(list(workers.map_local(nearest_centre, blocks, places[landmarks])))
        home[landmarks] = np.arange(len(landmarks))  # Among equal places, one would get them all.
        # A move that neighbours share was no noise: the walk has shortened their branch.
        restored = _shared_by_neighbours(points - places, home, laid.near)
        restored += places
        return cls(restored, landmarks, laid.lengths(restored[landmarks].astype(float)), home)

    def innermost(self, group: Array, share: Array) -> int:
        """The group's typical cell that lies farthest from where its `share` of cells is low."""
        own = self.places[group]
        middle = group[squared_norms(own - np.median(own, axis=0)).argmin()]
        apart = self.lengths_from(middle)[group]
        # This reaches both ends of an even stretch, but no damaged or foreign cell.
        typical = group[apart <= np.quantile(apart, _TYPICAL) / _TYPICAL]
        around = share[self.landmarks]
        outside = np.flatnonzero(around <= max(share[typical].max() / 2, around.min()))
        return typical[self._lengths(self.roads, self.landmarks, outside, typical).argmax()]

    def lengths_from(self, root: int) -> Array:
        """The root becomes one more landmark, with roads to wherever its nearest one has them."""
        ends = self.roads[self.home[root]].indices
        straight = np.linalg.norm(self.places[self.landmarks[ends]] - self.places[root], axis=1)
        n = len(self.landmarks)
        own = sparse.csr_matrix((straight.astype(float), ends, [0, len(ends)]), (1, n + 1))
        others = sparse.hstack([self.roads, sparse.csr_matrix((n, 1))])
        network, stops = sparse.vstack([others, own], format="csr"), np.append(self.landmarks, root)
        lengths = self._lengths(network, stops, np.array([n]), np.arange(len(self.places)))
        lengths[root] = 0
        return lengths

    def _lengths(self, network: Csr, stops: Array, sources: Array, cells: Array) -> Array:
        """A cell's way is that of its nearest landmark, but its last road leads to the cell."""
        so_far, before, _ = dijkstra(
            network, indices=sources, min_only=True, return_predecessors=True
        )
        before[sources] = sources

        def block(rows: slice) -> Array:
            last = before[self.home[cells[rows]]]
            road = self.places[cells[rows]] - self.places[stops[last]]
            return so_far[last] + np.sqrt(squared_norms(road))

        spans = workers.spans(len(cells), workers.BLOCK_ROWS)
        return np.concatenate(list(workers.map_local(block, spans)))


def _shared_by_neighbours(moves: Array, home: Array, near: Csr) -> Array:
    """For each cell, the mean of the moves of those whose `home` is `near` to its own."""
    n, sizes = len(home), np.bincount(home)[:, None]
    members = sparse.csc_matrix((np.ones(n, moves.dtype), home, np.arange(n + 1)))
    means = members @ moves / sizes
    for _ in range(_AVERAGINGS):
        means = near @ (sizes * means) / (near @ sizes)
    return means.astype(moves.dtype)[home]


def _farthest_in_reach(lengths: Array, noise: float) -> float:
    """Cells beyond a very long gap would squeeze all others into a corner of the scale."""
    ordered = np.sort(lengths)
    while len(gaps := np.diff(ordered)):
        widest = gaps.argmax()
        # The smoothing shrinks a stage to a point, so its real width is added.
        if gaps[widest] <= _TOO_FAR * (ordered[-1] - gaps[widest] + 2 * noise):
            break
        ordered = ordered[: widest + 1]
    return ordered[-1]
