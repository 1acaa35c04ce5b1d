"""Which batches can be compared, and what differs between their like cells.

Two batches show a batch effect only if they have the same variety of cells, which one shift nearly
lays on top of each other. Batches that share little, or lie very far apart for what they share, may
just as well hold different states. They are not linked.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from dsscanpy._core.batches import anchors, foreign_shift, gene_factors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.pairs import Pairs
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

# For the factors, pairs reach this far, so that cells which differ most are paired too.
_WIDER = 5
# Batches are linked if the variety that they share is this part of what sets their pairs apart.
_LEAST_EVIDENCE = 0.75
# Their common shift counts towards that by this much, since a real batch effect can be large.
_SHIFT_WEIGHT = 0.03
# At least this share of their squared shift must point where neither batch varies. Real batches
# have over 0.4, and stretches of one trajectory mostly under 0.3 (empirical).
_LEAST_FOREIGN = 1 / 3
# That is asked of a squared shift of this many spacings or more. Chance gives under half as much.
_LEAST_SHIFT = 0.05
# Variety accounts for a shift only if its variance is about this share of its square, or more.
_LEAST_VARIETY = 0.005
# Pairs cover at least this share of one of two replicates, and less of two days (empirical).
_MOSTLY_COVERED = 0.8
# A batch is compared with this many that are nearest to it, and as many at random.
_COMPARED = 8
# Cells that are wrongly paired sway the factors. Within this bound, the types of a batch stay
# distinct, and a strong batch effect is gone far enough (empirical).
_LARGEST_FACTOR = 3


def evidence(ours: Anchors, theirs: Anchors) -> float:
    """The variety that two batches' pairs share, over what sets the two sides of a pair apart.

    Variety along the shift between the batches does not count, since two stretches of one
    trajectory have that too. Pairs that cover only a part of either batch count for less.
    """
    pairs = Pairs.of(ours, theirs)
    weights = pairs.cells / pairs.cells.sum()
    x, y = ours.centres[pairs.ours], theirs.centres[pairs.theirs]
    shift = pairs.shift(ours, theirs)
    along = shift / (np.linalg.norm(shift) or 1)
    x, y = x - weights @ x, y - weights @ y
    if not (apart := weights @ np.sum((x - y) ** 2, axis=1) + _SHIFT_WEIGHT * shift @ shift):
        return np.inf
    shared = weights @ (np.sum(x * y, axis=1) - (x @ along) * (y @ along))
    covered = min(pairs.coverage(ours, theirs))
    return float(shared / apart * np.sqrt(covered))


def _is_their_own(ours: Anchors, theirs: Anchors, n_around: int) -> bool:
    """Whether two batches are shifted, and their own variety accounts for most of that.

    So it is with neighbouring days of a time course, whatever else they share, such as a cycle.
    """
    size = float(np.sum(Pairs.of(ours, theirs).shift(ours, theirs) ** 2))
    if size < _LEAST_SHIFT * theirs.usual_spacing:
        return False
    both_ways = ((ours, theirs), (theirs, ours))
    foreign = np.array(
        [foreign_shift.between(*two, _LEAST_VARIETY * size, n_around) for two in both_ways]
    )
    return bool(np.sum(foreign**2) / 2 < _LEAST_FOREIGN * size)


def _continue_each_other(ours: Anchors, theirs: Anchors, n_around: int) -> bool:
    """Whether two batches meet without a shift, and each goes on beyond the other."""
    return (
        max(Pairs.of(ours, theirs).coverage(ours, theirs)) < _MOSTLY_COVERED
        and evidence(ours, theirs) >= _LEAST_EVIDENCE
        and foreign_shift.is_slight(ours, theirs, n_around)
    )


def pools(batches: list[Anchors], level: Array, seed: int, n_around: int) -> Array:
    """Number the batches so that those which continue each other share a number.

    They show no batch effect, and aligning would only slide them along their lineage.
    """
    first, second = _compared(batches, level, seed, chained=False)
    alike = [
        _continue_each_other(batches[a], batches[b], n_around)
        for a, b in zip(first, second, strict=True)
    ]
    joins = sparse.csr_matrix((np.array(alike, bool), (first, second)), (len(batches),) * 2)
    joins.eliminate_zeros()
    return connected_components(joins, directed=False)[1]


class Links(NamedTuple):
    """The best links that join batches into families, and each batch's family."""

    tree: Csr
    family: Array

    @classmethod
    def find(
        cls,
        batches: list[Anchors],
        level: Array,
        seed: int,
        *,
        same_cells: bool,
        n_around: int = foreign_shift.AROUND,
    ) -> Links:
        """Only batches of one `level` are linked; with `same_cells`, whatever the evidence."""
        first, second = _compared(batches, level, seed, chained=same_cells)
        pairs = list(zip(first, second, strict=True))
        scores = np.array([evidence(batches[a], batches[b]) for a, b in pairs])
        linked = (scores >= _LEAST_EVIDENCE) | same_cells
        rank = np.argsort(np.argsort(-scores[linked], kind="stable")) + 1.0
        shape = (len(batches), len(batches))
        tree = minimum_spanning_tree(
            sparse.csr_matrix((rank, (first[linked], second[linked])), shape)
        ).tocoo()
        # A link that is cut is not replaced, or days far apart would be linked in its stead.
        ends = zip(tree.row, tree.col, strict=True)
        tree.data *= [
            same_cells or not _is_their_own(batches[a], batches[b], n_around) for a, b in ends
        ]
        tree = sparse.csr_matrix(tree + tree.T)
        tree.eliminate_zeros()
        return cls(tree, connected_components(tree, directed=False)[1])

    def pairs(self, batches: list[Anchors]) -> Iterator[tuple[int, int, Pairs]]:
        """Each link in both directions, with its pairs."""
        for own, other in zip(*self.tree.nonzero(), strict=True):
            yield own, other, Pairs.of(batches[own], batches[other])

    def factors(
        self, batches: list[Anchors], means: list[Csr], molecules: Array, depth: Array
    ) -> Array:
        """Each batch's factors on the genes, from the pairs along the links.

        `means` has the coordinates of each batch's anchors, and `molecules` turns a coordinate of
        one cell into its molecules. Within a family the factors average to 1, by `depth`.
        """
        factors = np.ones((len(batches), len(molecules)))
        for members in rows_by_group(self.family):
            order, parent = breadth_first_order(self.tree, members[0])
            for own in order[1:]:
                pairs = Pairs.of(batches[own], batches[other := parent[own]], _WIDER)
                seen = molecules * np.array(
                    [pairs.cells @ means[own][pairs.ours], pairs.cells @ means[other][pairs.theirs]]
                )
                # The mean of the two sides absorbs half of their sampling variance.
                ratios = gene_factors.shrunken_ratios(seen, np.tile(seen.mean(axis=0), (2, 1)), 0.5)
                factors[own] = factors[other] * ratios[0] / ratios[1]
            factors[members] /= np.average(factors[members], axis=0, weights=depth[members])
        return factors


def anchors_of(points: Array, batch: Array, seed: int) -> list[Anchors]:
    """The anchors of each batch."""
    rows = rows_by_group(batch)
    return list(workers.map_local(lambda own: Anchors.of(points[own], seed), rows))


def paired_factors(
    links: Links, batches: list[Anchors], values: Csr, batch: Array, depth: Array, noise: Array
) -> Array:
    """Factors from the cells' coordinates, whose sampling variance at depth 1 is `noise`."""
    means = [
        anchors.members(own.label, depth[rows] / np.bincount(own.label, depth[rows])[own.label])
        @ values[rows]
        for own, rows in zip(batches, rows_by_group(batch), strict=True)
    ]
    molecules = gene_factors.molecules((depth @ values) / len(depth), noise)
    factors = links.factors(batches, means, molecules, np.bincount(batch, depth))
    return factors.clip(1 / _LARGEST_FACTOR, _LARGEST_FACTOR)


def _compared(batches: list[Anchors], level: Array, seed: int, *, chained: bool) -> Array:
    """The pairs of batches to compare, as two rows. Their number is linear in the batches."""
    means = np.array([own.share @ own.centres for own in batches])
    generator, pairs = np.random.default_rng(seed), []
    for members in rows_by_group(level):
        for place, own in enumerate(members):
            others = np.delete(members, place)
            others = others[np.argsort(np.sum((means[others] - means[own]) ** 2, axis=1))]
            far = generator.permutation(others[_COMPARED:])[:_COMPARED]
            before = members[:place][-1:] if chained else ()
            pairs += [sorted((own, other)) for other in (*others[:_COMPARED], *far, *before)]
    return np.unique(np.array(pairs, dtype=np.int64).reshape(-1, 2), axis=0).T
