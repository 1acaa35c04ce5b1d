"""Cutting points into small lists of near points, by recursive k-means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import pdist, squareform

from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# A list of up to this many times the wanted size is nearer to that size than its halves are.
_OVERSIZE = 1.5
# The first potential is estimated within a list, and needs this many cells.
_SMALLEST = 32
# A split has at most this many branches, so that a million cells take three levels.
_BRANCHES = 32
# Up to this many branches fit the cache together, in any order.
_UNORDERED = 16
# Lists need only be compact, so k-means sees a sample of this many cells a centre (empirical).
_SAMPLE_PER_CENTRE = 128
# For the same reason it takes only this many steps (empirical).
_LLOYD_STEPS = 6
# A first centre is the median of this many random members, which a few outliers cannot move.
_PILOT = 15
# Members at over this many times the median squared distance from it do not move the centre.
_STRAY = 9
# Centres are told apart in float32 if their squared gap is this share of their squared lengths.
_RESOLVED = 1e-4


@dataclass(frozen=True)
class Lists:
    """List `k` holds the points `offsets[k]:offsets[k + 1]`, in random order."""

    offsets: Array
    centres: Array
    # This is each point's squared distance from the centre of its list.
    from_centre: Array

    def __len__(self) -> int:
        return len(self.centres)

    def span(self, k: int) -> slice:
        """The points of list `k`."""
        return slice(int(self.offsets[k]), int(self.offsets[k + 1]))

    @cached_property
    def longest(self) -> int:
        """The most points in one list."""
        return int(np.diff(self.offsets).max())

    def holding(self, points: Array) -> Array:
        """The list of each of these points."""
        return np.searchsorted(self.offsets, points, side="right") - 1


def partition(
    points: Array, list_size: int, seed: int, known: Array | None = None
) -> tuple[Array, Array, Lists]:
    """Return an order in which each list is contiguous, the points in it, and the lists.

    `known` is each point's list in an earlier partition with this seed, which is then restored.
    """
    order = np.random.default_rng(seed).permutation(len(points))
    if known is None:
        groups = _groups(points, order, list_size)
        order, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    else:  # Splits keep the order of the shuffle.
        order, sizes = order[np.argsort(known[order], kind="stable")], np.bincount(known)
    offsets = np.append(0, np.cumsum(sizes))
    centres = np.empty((len(sizes), points.shape[1]), points.dtype)
    ordered = np.empty(points.shape, points.dtype)
    lists = Lists(offsets, centres, np.empty(len(points), np.float32))

    def gather(homes: slice) -> None:
        for home in range(homes.start, homes.stop):
            span = lists.span(home)
            ordered[span] = members = points.take(order[span], axis=0)
            centres[home] = _centre(members)
            members -= centres[home]
            lists.from_centre[span] = np.einsum("ij,ij->i", members, members)

    workers.run_local(gather, workers.spans(len(sizes), 64))
    return order, ordered, lists


def _groups(points: Array, shuffled: Array, list_size: int) -> list[Array]:
    groups = [shuffled]
    while any(len(group) > _OVERSIZE * list_size for group in groups):
        # Small splits are many short calls of NumPy, for which threads would only queue.
        if len(points) > workers.BLOCK_ROWS * len(groups):
            splits = workers.map_local(_split, groups, points, list_size)
        else:
            splits = (_split(group, points, list_size) for group in groups)
        groups = [part for parts in splits for part in parts]
    return groups


def rows_by_group(label: Array) -> list[Array]:
    """The cells of each of the groups, which are numbered from 0."""
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def nearest_centre(points: Array, centres: Array) -> Array:
    """The index of the centre nearest to each point."""
    origin = _pilot(centres[:: 1 + len(centres) // _PILOT])
    return _nearest(points, centres.astype(np.float64) - origin, origin)


def _nearest(points: Array, centres: Array, origin: Array) -> Array:
    """The `centres` are already taken from `origin`, and the products are in their precision."""
    half_norms = np.einsum("ij,ij->i", centres, centres) / 2
    blocks = workers.spans(len(points), max(64, 250_000 // len(centres)))
    moved = ((points[rows] - origin).astype(centres.dtype, copy=False) for rows in blocks)
    return np.concatenate([(block @ centres.T - half_norms).argmax(axis=1) for block in moved])


def _pilot(members: Array) -> Array:
    few = np.sort(members[:_PILOT], axis=0)
    return few[len(few) // 2]


def _centre(members: Array) -> Array:
    """The mean, without strays. One far outlier would take a plain mean away from all the rest."""
    pilot = _pilot(members)
    gaps = members - pilot
    distances = np.einsum("ij,ij->i", gaps, gaps)
    near = distances <= _STRAY * np.partition(distances, len(gaps) // 2)[len(gaps) // 2]
    return pilot + (near / near.sum()).astype(gaps.dtype) @ gaps


def _assign(points: Array, group: Array, centres: Array, origin: Array) -> Array:
    if len(group) == len(points):  # All points are read in order, and on all threads.
        blocks = (points[rows] for rows in workers.spans(len(points), 2 * workers.BLOCK_ROWS))
        return np.concatenate(list(workers.map_local(_nearest, blocks, centres, origin)))[group]
    spans = workers.spans(len(group), workers.BLOCK_ROWS // 2)
    blocks = (points.take(group[rows], axis=0) for rows in spans)
    return np.concatenate([_nearest(block, centres, origin) for block in blocks])


def _k_means(sample: Array, k: int) -> Array:
    centres = sample[:k]
    for _ in range(_LLOYD_STEPS):
        scores = centres @ sample.T - np.einsum("ij,ij->i", centres, centres)[:, None] / 2
        member = (scores == scores.max(axis=0)).astype(sample.dtype)
        sizes = member.sum(axis=1)
        centres = (member @ sample)[sizes > 0] / sizes[sizes > 0, None]
    # Rounding would cut a tight, far group at random. It stays whole, for a split of its own.
    gaps = squareform(pdist(centres, "sqeuclidean"))
    blurred = gaps <= _RESOLVED * np.einsum("ij,ij->i", centres, centres)
    # Near groups follow each other, so that a list's neighbours are still in the cache.
    order = leaves_list(linkage(squareform(gaps), "average")) if len(gaps) > _UNORDERED else ...
    return centres[order][~np.triu(blurred, 1).any(axis=0)[order]]


def _split(group: Array, points: Array, list_size: int) -> list[Array]:
    if len(group) <= _OVERSIZE * list_size:
        return [group]
    k = min(_BRANCHES, max(2, round(len(group) / list_size)))
    sample = points[group[: k * _SAMPLE_PER_CENTRE]]  # Groups keep their random order.
    origin = _centre(sample[:_SAMPLE_PER_CENTRE])
    sample = (sample - origin).astype(np.float32, copy=False)
    centres = _k_means(sample, k)
    label = _assign(points, group, centres, origin)
    large = np.bincount(label, minlength=len(centres)) >= _SMALLEST
    if large.sum() < 2:  # Only outliers came apart, so halve along the widest coordinate.
        along = points[group, np.quantile(np.abs(sample), 0.75, axis=0).argmax()]
        label = np.argsort(np.argsort(along)) >= len(group) // 2
    elif not large.all():
        label = _assign(points, group, centres[large], origin)
    return [group[rows] for rows in rows_by_group(label.astype(np.uint8)) if len(rows)]
