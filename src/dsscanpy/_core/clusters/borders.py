"""The rule: which borders between groups of cells stand, and which of those are gaps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dsscanpy._core.clusters import contrast, groups
from dsscanpy._core.clusters.contrast import Group
from dsscanpy._core.types import Array, Csr

# A border with this much support stands. The halves of a normal cloud are 2.65 apart, and those of
# an even stretch 3.46, so a cloud of noise stays whole and a continuum is cut.
CLEAR = 3.0
# Leiden's choice of cells adds up to this, over their number, to the square of a separation.
_BY_CHANCE = 250
# Fewer cells than this are one neighbourhood, and gain no more by chance than this many.
_NEIGHBORHOOD = 20
# A cut through one population takes about this share of the smaller side's weight.
_USUAL_LINK = 0.1
# A link that is weaker than this says no more, and counts as none in a gap's valley.
_WEAKEST_LINK = 0.001
# In a gap, the density of cells falls under this share of that on either side.
_VALLEY = 0.5
# A group with under this share of others' cells, as of doublets, runs into only one of those.
_MINOR = 0.25
# The parts of one type all touch. To save time, this many borders of each are tried first.
_LIKELY_BORDERS = 3


class Border(NamedTuple):
    """Two groups that touch, or of which one is the other's nearest."""

    first: int
    second: int
    link: float  # the weight between them, for each cell of the smaller
    separation: float
    support: float
    gap: bool = False  # only `Partition.judged` tells


class Partition:
    """Groups of cells and their borders. Groups keep their numbers when others are merged."""

    def __init__(self, weights: Csr, points: Array, group: Array) -> None:
        self._points, self._given = points, group
        self._groups = dict(enumerate(Group.of(points, rows) for rows in groups.members(group)))
        self._merged_into = np.arange(len(self._groups))
        self._links: dict[int, dict[int, float]] = {one: {} for one in self._groups}
        self._measured: dict[tuple[int, int], Border] = {}
        self._judged: list[Border] | None = None
        if len(self._groups) == 1:
            return
        centres = np.array([one.centre for one in self._groups.values()])
        for one, nearest in enumerate(KDTree(centres).query(centres, 2)[1].tolist()):
            other = nearest[nearest[0] == one]
            self._links[one][other] = self._links[other][one] = 0
        for (one, other), weight in groups.between(weights, group).todok().items():
            if one != other:
                self._links[int(one)][int(other)] = self._links[int(other)][int(one)] = weight

    @property
    def group(self) -> Array:
        """Each cell's group."""
        return groups.renumbered(self._merged_into)[self._given]

    @property
    def borders(self) -> list[Border]:
        """All of them."""
        self._measure(self._groups, None)
        return list(self._measured.values())

    def a_cell_of(self, group: int) -> int:
        """One of the cells of a group that a border names."""
        return int(self._groups[group].folds[0][0])

    def merge_under(self, support: float, within: Array | None = None) -> None:
        """Remove the weakest border, again and again, until all have this support.

        If each cell has a larger group, given as `within`, the borders between those stay.
        """
        parent = {k: None if within is None else within[self.a_cell_of(k)] for k in self._groups}
        for most in (_LIKELY_BORDERS, None):
            self._measure(self._groups, most)
            while weak := [
                border
                for border in self._measured.values()
                if border.support < support and parent[border.first] == parent[border.second]
            ]:
                kept, gone = min(weak, key=lambda border: border.support)[:2]
                self._merge(kept, gone)
                self._measure([kept], most)

    def judged(self) -> list[Border]:
        """All borders, each with whether it is a gap. Any other border cuts a continuum.

        A gap is clear, has a valley, and is not filled by a third group that both sides run into.
        """
        if self._judged is None:
            self._judged = self._judge()
        return self._judged

    def _judge(self) -> list[Border]:
        runs_into, has_a_host = {one: {one} for one in self._groups}, set()
        for border in (borders := sorted(self.borders, key=lambda border: border.support)):
            small, large = sorted(border[:2], key=lambda one: len(self._groups[one]))
            sides = self._groups[small], self._groups[large]
            is_minor = len(sides[0]) < _MINOR * len(sides[1])
            if is_minor and small in has_a_host:
                continue
            if border.support < CLEAR or contrast.valley(self._points, *sides) >= _VALLEY:
                runs_into[small].add(large)
                runs_into[large].add(small)
                has_a_host |= {small} if is_minor else set()
        return [b._replace(gap=runs_into[b.first].isdisjoint(runs_into[b.second])) for b in borders]

    def without_cuts(self) -> Array:
        """Each cell's group, if only the gaps stand."""
        cuts = [border[:2] for border in self.judged() if not border.gap]
        larger = groups.joined(len(self._merged_into), *np.reshape(cuts, (-1, 2)).T.astype(int))
        return groups.renumbered(larger[self._merged_into])[self._given]

    def _measure(self, chosen: Iterable[int], most: int | None) -> None:
        """Measure these groups' borders, or the `most` that the most weight crosses."""
        for one in chosen:
            links = self._links[one]
            for other in sorted(links, key=links.__getitem__, reverse=True)[:most]:
                if (pair := (min(one, other), max(one, other))) not in self._measured:
                    self._measured[pair] = self._border(*pair)

    def _border(self, first: int, second: int) -> Border:
        sides = self._groups[first], self._groups[second]
        cells = min(map(len, sides))
        link = float(self._links[first][second] / cells)
        separation = contrast.separation(*sides) if all(s.is_testable for s in sides) else 0.0
        for_the_link = np.log(_USUAL_LINK / max(link, _WEAKEST_LINK)) / 2
        by_chance = _BY_CHANCE / max(cells, _NEIGHBORHOOD)
        support = np.sqrt(max(separation**2 - by_chance, 0)) + for_the_link
        return Border(first, second, link, separation, float(support))

    def _merge(self, kept: int, gone: int) -> None:
        self._groups[kept] += self._groups.pop(gone)
        self._judged = None
        self._merged_into[self._merged_into == gone] = kept
        self._measured = {k: v for k, v in self._measured.items() if {kept, gone}.isdisjoint(k)}
        links = self._links[kept]
        for other, weight in self._links.pop(gone).items():
            del self._links[other][gone]
            if other != kept:
                links[other] = self._links[other][kept] = links.get(other, 0) + weight
