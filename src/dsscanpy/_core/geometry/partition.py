"""Cutting points into small lists of near points, by recursive k-means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

_OVERSIZE = 1.5  # a list up to this many times the wanted size is nearer to it than its halves
_SMALLEST = 32  # cells; the first potential is estimated within a list, and needs that many
_BRANCHES = 32  # per split: a million cells then take three levels
# Lists need only be compact, not optimal, so a short k-means on a sample serves (empirical).
_SAMPLE_PER_CENTRE, _LLOYD_STEPS = 128, 6


@dataclass(frozen=True)
class Lists:
    """List `k` holds the points `offsets[k]:offsets[k + 1]`, in random order."""

    offsets: Array
    centres: Array

    def __len__(self) -> int:
        return len(self.centres)

    def span(self, k: int) -> slice:
        """The points of list `k`."""
        return slice(int(self.offsets[k]), int(self.offsets[k + 1]))

    def by_distance(self, k: int) -> Array:
        """All lists, from list `k` itself to the one whose centre is furthest from it."""
        gaps = self.centres - self.centres[k]
        distance = np.einsum("ij,ij->i", gaps, gaps)
        distance[k] = -1
        return np.argsort(distance).astype(np.int32)


def partition(points: Array, list_size: int, seed: int) -> tuple[Array, Array, Lists]:
    """Return an order in which each list is contiguous, the points in it, and the lists."""
    groups = [np.random.default_rng(seed).permutation(len(points))]
    while any(len(group) > _OVERSIZE * list_size for group in groups):
        splits = workers.map_local(_split, groups, points, list_size)
        groups = [part for parts in splits for part in parts]
    offsets = np.concatenate([[0], np.cumsum([len(group) for group in groups])])
    centres = np.empty((len(groups), points.shape[1]), points.dtype)
    order, ordered, lists = np.concatenate(groups), np.empty_like(points), Lists(offsets, centres)

    def gather(homes: slice) -> None:
        for home in range(homes.start, homes.stop):
            ordered[lists.span(home)] = members = points.take(groups[home], axis=0)
            centres[home] = members.mean(axis=0)

    workers.run_local(gather, workers.spans(len(groups), 64))
    return order, ordered, lists


def nearest_centre(points: Array, centres: Array) -> Array:
    """The index of the centre nearest to each point."""
    origin = centres.mean(axis=0)
    centres = centres - origin
    half_norms = np.einsum("ij,ij->i", centres, centres) / 2
    blocks = workers.spans(len(points), max(64, 250_000 // len(centres)))
    scores = ((points[rows] - origin) @ centres.T - half_norms for rows in blocks)
    return np.concatenate([score.argmax(axis=1) for score in scores])


def _assign(points: Array, group: Array, centres: Array) -> Array:
    if len(group) == len(points):  # read in order, and on all threads
        blocks = (points[rows] for rows in workers.spans(len(points), 16_384))
        return np.concatenate(list(workers.map_local(nearest_centre, blocks, centres)))[group]
    blocks = (points.take(group[rows], axis=0) for rows in workers.spans(len(group), 4096))
    return np.concatenate([nearest_centre(block, centres) for block in blocks])


def _split(group: Array, points: Array, list_size: int) -> list[Array]:
    if len(group) <= _OVERSIZE * list_size:
        return [group]
    k = min(_BRANCHES, max(2, round(len(group) / list_size)))
    sample = points[group[: k * _SAMPLE_PER_CENTRE]]  # groups keep their random order
    origin = sample.mean(axis=0)
    sample -= origin
    centres = sample[:k]
    for _ in range(_LLOYD_STEPS):
        scores = centres @ sample.T - np.einsum("ij,ij->i", centres, centres)[:, None] / 2
        member = (scores == scores.max(axis=0)).astype(sample.dtype)
        sizes = member.sum(axis=1)
        centres = (member @ sample)[sizes > 0] / sizes[sizes > 0, None]
    centres += origin
    label = _assign(points, group, centres)
    large = np.bincount(label, minlength=len(centres)) >= _SMALLEST
    if large.sum() < 2:  # only outliers came apart: halve along the widest coordinate instead
        along = points[group, sample.var(axis=0).argmax()]
        label = np.argsort(np.argsort(along)) >= len(group) // 2
    elif not large.all():
        label = _assign(points, group, centres[large])
    order = np.argsort(label.astype(np.uint8), kind="stable")
    return np.split(group[order], np.flatnonzero(np.diff(label[order])) + 1)
