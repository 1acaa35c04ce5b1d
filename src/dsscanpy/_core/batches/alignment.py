"""Moving batches onto each other, where their cells have counterparts.

A shift between two batches multiplies the kernel between them by one factor per row and one per
column, so scaling cancels it. Scaling all the way would force each cell to have a counterpart. It
is therefore damped, and a row's sum then says how far it has one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches import anchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# The values below are all empirical.
# With more rounds than this, a type of one batch is drawn to its nearest kin.
_ROUNDS = 8
# Each match scales its kernel this many times.
_SCALING_STEPS = 5
# The scaling has this power. With less damping, too, a type is drawn to its nearest kin.
_DAMPING = 0.5
# Anchors whose rows sum to less than this mostly move as their whole batch does.
_UNMATCHED = 0.3
# New cells get this many rounds, since a reference does not come halfway.
_ONTO_ROUNDS = 10
# A batch is matched with this many others in a round, which keeps the work linear.
_PARTNERS = 8
# This is added to the kernel, since rows and columns far from everything must still have a sum.
_UNDERFLOW = 1e-100


class StillCells(NamedTuple):
    """Imagined cells that do not move, and hold back a move that few real ones ask for."""

    cells: float
    # More of them, as this share of the batch, hold back only its move as a whole.
    share: float


# In a study, a batch of one type of its own must not be drawn away (empirical).
_IN_A_STUDY = StillCells(6, 0.2)
# New cells may be, because their move is judged afterwards (empirical).
_OF_NEW_CELLS = StillCells(3, 0)


class Match(NamedTuple):
    """For each anchor of one batch: how far it has counterparts, from 0 to 1, and the way there."""

    matched: Array
    way: Array


@dataclass(frozen=True)
class MovedAnchors:
    """A batch's anchors, how they have moved, and how far they were last matched."""

    anchors: Anchors
    move: Array
    matched: Array

    @classmethod
    def unmoved(cls, own: Anchors) -> MovedAnchors:
        """Start with the anchors where they are."""
        return cls(own, np.zeros_like(own.centres), np.zeros(len(own.cells)))

    @property
    def places(self) -> Array:
        """Where the anchors are after their moves."""
        return self.anchors.centres + self.move

    @property
    def matched_share(self) -> Array:
        """Each anchor's share of the batch's cells that have counterparts."""
        return self.anchors.share * self.matched

    def plan(self, other: MovedAnchors) -> Array:
        """The damped scaling of the kernel between the two, by their shares of cells."""
        ours, theirs = self.anchors, other.anchors
        distances = anchors.squared_distances(self.places, other.places)
        kernel = anchors.gaussian(distances, ours.spacing, theirs.spacing)
        kernel = kernel * ours.factor[:, None] * theirs.factor + _UNDERFLOW
        row_share, column_share = ours.share, theirs.share
        rows = (kernel @ column_share) ** -_DAMPING
        for _ in range(_SCALING_STEPS):
            columns = ((rows * row_share) @ kernel) ** -_DAMPING
            rows = (kernel @ (columns * column_share)) ** -_DAMPING
        return rows[:, None] * kernel * (columns * column_share)

    def match(self, other: MovedAnchors) -> Match:
        """The way leads from the mean of an anchor's own neighbours to that of its counterparts."""
        plan = self.plan(other)
        sums = plan.sum(axis=1)
        way = plan @ other.places / sums[:, None] - self.anchors.walk @ self.places
        return Match(np.minimum(sums, 1), way)

    def towards(
        self, partners: list[tuple[MovedAnchors, float]], fraction: float, held: StillCells
    ) -> MovedAnchors:
        """Go this `fraction` of the way to the partners, whose weights sum to 1 or less."""
        own, matched, pull = self.anchors, np.zeros(len(self.move)), np.zeros_like(self.move)
        for partner, weight in partners:
            match = self.match(partner)
            matched += weight * match.matched
            pull += (weight * match.matched)[:, None] * match.way
        common = own.cells @ pull / (own.cells @ matched + held.cells + held.share * len(own.label))
        support = own.smoothing @ matched + _UNMATCHED + held.cells / own.cells
        local = own.smoothing @ (pull - matched[:, None] * common) / support[:, None]
        return MovedAnchors(own, self.move + fraction * (common + local), matched)

    def onto(self, reference: MovedAnchors) -> MovedAnchors:
        """Align with a reference that stays where it is, however faint the match."""
        placed = self
        for _ in range(_ONTO_ROUNDS):
            placed = placed.towards([(reference, 1)], 1, _OF_NEW_CELLS)
        return placed

    def carry(self, points: Array) -> tuple[Array, Array]:
        """The batch's cells after the move, and how far each has counterparts."""
        spread = self.anchors.spread(points, np.column_stack([self.move, self.matched]))
        return points + spread[:, :-1], spread[:, -1]


def aligned(points: Array, batch: Array, seed: int) -> tuple[Array, Array]:
    """Move all batches towards each other; also return how far each cell has counterparts."""
    rows, study = rows_by_group(batch), Anchors.of(points, seed)
    sizes, generator = np.bincount(batch), np.random.default_rng(seed)
    own_anchors = workers.map_local(lambda own: Anchors.of(points[own], seed, study), rows)
    placed = [MovedAnchors.unmoved(own) for own in own_anchors]

    def step(task: tuple[int, list[tuple[int, float]]], now: list[MovedAnchors]) -> MovedAnchors:
        own, partners = task
        # The others come the rest of the way, so that all meet at their common mean.
        fraction = 1 - sizes[own] / len(points)
        return now[own].towards(
            [(now[other], weight) for other, weight in partners], fraction, _IN_A_STUDY
        )

    for _ in range(_ROUNDS):
        placed = list(workers.map_local(step, enumerate(_partners(sizes, generator)), placed))
    moved, matched = np.empty_like(points), np.empty(len(points))
    carried = workers.map_local(lambda k: placed[k].carry(points[rows[k]]), range(len(rows)))
    for own, result in zip(rows, carried, strict=True):
        moved[own], matched[own] = result
    return moved, matched


def _partners(sizes: Array, generator: np.random.Generator) -> list[list[tuple[int, float]]]:
    """For each batch, others with weights that follow their sizes: all, or a few at random.

    Matched with all others pooled, a batch would find the batches that are like it, and stay.
    """
    ends, total, chosen = np.cumsum(sizes), sizes.sum(), []
    for own, size in enumerate(sizes):
        if len(sizes) - 1 <= _PARTNERS:
            others = np.delete(np.arange(len(sizes)), own)
            weights = sizes[others]
        else:
            cells = (ends[own] + generator.integers(total - size, size=_PARTNERS)) % total
            others, weights = np.unique(np.searchsorted(ends, cells, "right"), return_counts=True)
        chosen.append(list(zip(others.tolist(), (weights / weights.sum()).tolist(), strict=True)))
    return chosen
