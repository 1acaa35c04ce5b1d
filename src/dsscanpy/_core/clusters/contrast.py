"""How well two groups of cells are told apart, along the line that does so best.

A line that is fitted to cells separates them even if they are one population. So the cells are
dealt into folds, and each is placed on a line that was fitted without its fold.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsscanpy._core.types import Array

# A group needs a cell in each fold to be told apart from any other.
FOLDS = 5
# The line between two groups is searched for a valley at this many places.
_PLACES = 21
# The smaller of two groups shows a valley well enough with this many of its cells.
_VALLEY_CELLS = 1_000
# A cell counts as at most this many times as far from its group's middle as the median cell is.
_FARTHEST = 5
# This many cells give that middle and that distance.
_MIDDLE_CELLS = 200
# Identical cells have no spread. They get this share of the squared distance between the groups.
_LEAST_VARIANCE = 1e-6


class Moments(NamedTuple):
    """For each fold: its number of cells, their sum, and the sum of their outer products."""

    cells: Array
    sums: Array
    products: Array


class Spread(NamedTuple):
    """For each fold, the other folds' number of cells, their mean, and their scatter about it."""

    cells: Array
    means: Array
    scatter: Array


@dataclass(frozen=True)
class Group:
    """Some rows of the coordinates, fold by fold."""

    folds: list[Array]
    moments: Moments

    @classmethod
    def of(cls, points: Array, rows: Array) -> Group:
        """Deal these rows into folds, and draw far cells in, so that none sets the spread."""
        sample = points[rows[:: 1 + len(rows) // _MIDDLE_CELLS]].astype(float)
        middle = np.median(sample, axis=0)
        reach = _FARTHEST * np.median(np.linalg.norm(sample - middle, axis=1))
        folds, each = [rows[fold::FOLDS] for fold in range(FOLDS)], []
        for fold in folds:
            block = points[fold] - middle
            lengths = np.sqrt(np.einsum("ij,ij->i", block, block))
            block[lengths > reach] *= reach / lengths[lengths > reach, None]
            block += middle
            each.append((len(block), block.sum(axis=0), block.T @ block))
        return cls(folds, Moments(*map(np.array, zip(*each, strict=True))))

    def __add__(self, other: Group) -> Group:
        if self.is_testable != other.is_testable:  # A few stray cells may lie anywhere.
            return self if self.is_testable else other
        folds = [np.concatenate(both) for both in zip(self.folds, other.folds, strict=True)]
        return Group(folds, Moments(*map(np.add, self.moments, other.moments)))

    def __len__(self) -> int:
        return sum(map(len, self.folds))

    @cached_property
    def without_each_fold(self) -> Spread:
        """What each fold's line is fitted to."""
        cells, sums, products = (part.sum(axis=0) - part for part in self.moments)
        means = sums / cells[:, None]
        return Spread(cells, means, products - sums[:, :, None] * means[:, None, :])

    @property
    def centre(self) -> Array:
        """The mean of all its cells."""
        return self.moments.sums.sum(axis=0) / len(self)

    @property
    def is_testable(self) -> bool:
        """Whether every fold has a cell."""
        return bool(self.moments.cells.all())


class Line(NamedTuple):
    """For each fold, a direction of length 1, and the place along it that counts as 0."""

    directions: Array
    origins: Array

    @classmethod
    def between(cls, first: Group, second: Group) -> Line:
        """Fisher's discriminant, as if there were one more cell of round spread for each column."""
        ours, theirs = first.without_each_fold, second.without_each_fold
        scatter, apart = ours.scatter + theirs.scatter, ours.means - theirs.means
        variance = np.trace(scatter, axis1=1, axis2=2) / (ours.cells + theirs.cells)
        ridge = np.maximum(variance, _LEAST_VARIANCE * np.sum(apart**2, axis=1))
        diagonal = np.arange(apart.shape[1])
        scatter[:, diagonal, diagonal] += np.where(ridge > 0, ridge, 1)[:, None]
        directions = np.linalg.solve(scatter, apart[..., None])[..., 0]
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        directions /= np.where(lengths > 0, lengths, 1)
        return cls(directions, np.sum(directions * (ours.means + theirs.means), axis=1) / 2)

    def mean_and_variance(self, group: Group) -> tuple[float, float]:
        """Of the group's places on the line."""
        cells, sums, products = group.moments
        along = np.sum(self.directions * sums, axis=1)
        squares = self.directions[:, None, :] @ products @ self.directions[:, :, None]
        mean = (along.sum() - self.origins @ cells) / len(group)
        square = (squares.sum() + self.origins @ (self.origins * cells - 2 * along)) / len(group)
        return mean, square - mean**2

    def places(self, points: Array, group: Group, step: int) -> Array:
        """The places of one in `step` of the group's cells."""
        by_fold = zip(group.folds, self.directions, self.origins, strict=True)
        return np.concatenate([points[rows[::step]] @ way - zero for rows, way, zero in by_fold])


def separation(first: Group, second: Group) -> float:
    """The distance of the two means on the line, in standard deviations of the groups."""
    line = Line.between(first, second)
    (ours, our_variance), (theirs, their_variance) = map(line.mean_and_variance, (first, second))
    if ours <= theirs:
        return 0.0
    variance = max((our_variance + their_variance) / 2, _LEAST_VARIANCE * (ours - theirs) ** 2)
    return float((ours - theirs) / np.sqrt(variance))


def valley(points: Array, first: Group, second: Group) -> float:
    """The lowest density of cells between the two medians, over the lower of those at them."""
    line, step = Line.between(first, second), 1 + min(len(first), len(second)) // _VALLEY_CELLS
    sides = [line.places(points, group, step) for group in (first, second)]
    low, medians, high = np.transpose([np.quantile(side, [0.25, 0.5, 0.75]) for side in sides])
    if medians[0] <= medians[1]:
        return 1.0
    # The window is as wide as the middle half of the nearer group, so that it is never empty there.
    widths = np.maximum(high - low, np.sqrt(_LEAST_VARIANCE) * (medians[0] - medians[1]))
    centres, widths = (np.linspace(a, b, _PLACES) for a, b in (medians, widths))
    edges = np.searchsorted(
        np.sort(np.concatenate(sides)), [centres - widths / 2, centres + widths / 2]
    )
    density = (edges[1] - edges[0] + 0.5) / widths
    return float(density.min() / min(density[0], density[-1]))
