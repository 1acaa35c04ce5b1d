"""Which lists of the partition each row looks into, gathered by list."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.held import Held, Outline
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.search.shortlists import Shortlists, offer
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Iterator

    from dsscanpy._core.geometry.distances import PartitionedCloud

# A row chooses among at least this many lists around its own. At a million cells they hold 99.8%
# of its neighbours.
_FEWEST_CONSIDERED = 256
# A row that probes many lists has this many to choose from for each.
_CHOICE = 4
# A task has this many neighbouring lists. They probe the same ones, so that a panel serves many
# rows, and more would not keep their rows in the cache.
_LISTS_PER_TASK = 16
# A task's lists make at most this many probes, or it would run for seconds.
_PROBES_PER_TASK = 3_000
# Few lists still make this many tasks, so that threads end together.
_FEWEST_TASKS = 12


class Homes(NamedTuple):
    """Some sorted `rows`, of which those in `starts[k]:starts[k + 1]` share a list.

    `near[k]` are that list and then those around it, nearest first. They are places in `known`,
    so that nothing in a task grows with the number of all lists.
    """

    rows: Array
    starts: Array
    near: Array
    known: Array

    @classmethod
    def of(cls, cloud: PartitionedCloud, rows: Array, near_lists: Array) -> Homes:
        """Group `rows` by their lists."""
        homes, starts = np.unique(cloud.row_lists.holding(rows), return_index=True)
        known, near = np.unique(near_lists[homes], return_inverse=True)
        near = near.reshape(len(homes), -1).astype(np.int32)
        return cls(rows, np.append(starts, len(rows)), near, known)


class Visits(NamedTuple):
    """List `probed[k]` is scanned by `rows[starts[k]:starts[k + 1]]`."""

    probed: Array
    starts: Array
    rows: Array

    @classmethod
    def of(cls, probes: Array, known: Array) -> Visits:
        """Turn a table of each row's lists, as places in `known`, into each list's rows."""
        flags, starts = np.ones(probes.size, bool), np.arange(len(probes) + 1) * probes.shape[1]
        shape = len(probes), len(known)
        by_list = sparse.csr_matrix((flags, probes.ravel(), starts), shape).tocsc()
        probed = np.flatnonzero(np.diff(by_list.indptr))
        starts = np.append(by_list.indptr[probed], probes.size).astype(np.int64)
        return cls(known[probed], starts, by_list.indices.astype(np.int32, copy=False))

    def by_part(self, held: Held, offsets: Array) -> Iterator[tuple[Visits, Array, int]]:
        """The visits to each part of the coordinates, that part, and the first cell of it."""
        cuts = np.append(np.searchsorted(offsets[self.probed], held.starts), len(self.probed))
        for (low, high), part, start in zip(pairwise(cuts), held.parts, held.starts, strict=True):
            if low < high:
                yield (
                    Visits(self.probed[low:high], self.starts[low : high + 1], self.rows),
                    part,
                    start,
                )


class Task(NamedTuple):
    """Some rows, the coordinates of the lists that they may probe, and their own."""

    homes: Homes
    held: Held
    own: Held

    @property
    def sources(self) -> Array:
        """The coordinates of the rows."""
        return self.own.take(self.homes.rows)


def around(cloud: PartitionedCloud, count: int) -> Array:
    """For each list, those among which its rows choose the `count` that they probe."""
    return cloud.near_lists(max(_FEWEST_CONSIDERED, _CHOICE * count))


def tasks(cloud: PartitionedCloud, rows: Array, count: int) -> list[Task]:
    """The sorted `rows` in runs, each a fair share of a pass in which a row probes `count`."""
    size = max(
        1, min(_PROBES_PER_TASK // count, _LISTS_PER_TASK, len(cloud.lists) // _FEWEST_TASKS)
    )
    cuts, near = np.searchsorted(rows, cloud.row_lists.offsets[size::size]), around(cloud, count)
    return [_task(cloud, Homes.of(cloud, run, near)) for run in np.split(rows, cuts) if len(run)]


def _task(cloud: PartitionedCloud, homes: Homes) -> Task:
    held, rows = cloud.held(homes.known), homes.rows
    own = Held(rows[:1], (cloud.row_points[rows[0] : rows[-1] + 1],))
    return Task(homes, held, held if cloud.square else own)


def nearest(cloud: Outline, homes: Homes, sources: Array, count: int) -> tuple[Array, Array]:
    """Each row's own list, then in no order those with the nearest centres; and their scores.

    The rows are at `sources`, and the lists are given as places in `homes.known`.
    """
    n, dtype = len(sources), cloud.precision
    probes, scores = np.empty((n, count), np.int32), np.full((n, count), -np.inf, dtype)
    probes[:, 0] = np.repeat(homes.near[:, 0], np.diff(homes.starts))
    if count > 1:
        shortlists = Shortlists.empty(n, count - 1, dtype)
        panel = Panel.with_room(homes.near.shape[1], sources, dtype)
        zeros, ones = np.zeros(max(n, len(homes.known))), np.ones_like(panel.column_term)
        centres, places = cloud.lists.centres[homes.known], np.arange(n, dtype=np.int32)
        _offer_centres(shortlists, panel, homes, sources, places, centres, zeros, ones)
        probes[:, 1:], scores[:, 1:] = shortlists.best()
    return probes, scores


@in_place
def _offer_centres(
    shortlists: Shortlists,
    panel: Panel,
    homes: Homes,
    sources: Array,
    places: Array,
    centres: Array,
    zeros: Array,
    ones: Array,
) -> None:
    for k in range(len(homes.near)):
        others, origin = homes.near[k][1:], centres[homes.near[k, 0]]
        panels.pack(panel, centres, np.int64(0), others, origin, zeros)
        for first in range(homes.starts[k], homes.starts[k + 1], ROWS):
            few = places[first : min(first + ROWS, homes.starts[k + 1])]
            panels.multiply(panel, len(others), sources, few, origin, zeros)
            for r in range(len(few)):
                offer(shortlists, first + r, panel.lines[r], panel.row_term[r], ones[0], ones,
                      others, np.int64(-1))  # fmt: skip
