"""Which lists of the partition each row looks into, gathered by list."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.search.shortlists import Shortlists, offer
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud

# A row chooses among this many lists around its own. At a million cells they hold 99.8% of its
# neighbours.
LISTS_CONSIDERED = 256
# A task has this many neighbouring lists. They probe the same ones, so that a panel serves many
# rows, and more would not keep their rows in the cache.
_LISTS_PER_TASK = 16
# A task's lists make at most this many probes, or it would run for seconds.
_PROBES_PER_TASK = 1_000


class Visits(NamedTuple):
    """List `probed[k]` is scanned by `rows[starts[k]:starts[k + 1]]`."""

    probed: Array
    starts: Array
    rows: Array

    @classmethod
    def of(cls, probes: Array, n_lists: int) -> Visits:
        """Turn a table of each row's lists into each list's rows."""
        flags, starts = np.ones(probes.size, bool), np.arange(len(probes) + 1) * probes.shape[1]
        by_list = sparse.csr_matrix((flags, probes.ravel(), starts), (len(probes), n_lists)).tocsc()
        probed = np.flatnonzero(np.diff(by_list.indptr))
        starts = np.append(by_list.indptr[probed], probes.size).astype(np.int64)
        return cls(probed, starts, by_list.indices.astype(np.int32, copy=False))


def tasks(cloud: PartitionedCloud, rows: Array, count: int) -> list[Array]:
    """The sorted `rows` in runs, each a fair share of a pass in which a row probes `count`."""
    size = np.clip(_PROBES_PER_TASK // count, 1, _LISTS_PER_TASK)
    cuts = np.searchsorted(rows, cloud.row_lists.offsets[size::size])
    return [run for run in np.split(rows, cuts) if len(run)]


class Homes(NamedTuple):
    """Some sorted rows by their list: those in `starts[k]:starts[k + 1]` have `near[k, 0]`.

    The rest of `near[k]` are the lists around that one, nearest first.
    """

    points: Array
    starts: Array
    near: Array

    @classmethod
    def of(cls, cloud: PartitionedCloud, rows: Array, count: int) -> Homes:
        """Group `rows`, each of which will probe `count` lists."""
        homes, starts = np.unique(cloud.row_lists.holding(rows), return_index=True)
        near = cloud.lists.nearest(homes, max(count, LISTS_CONSIDERED))
        return cls(cloud.row_points[rows], np.append(starts, len(rows)), near)


def nearest(cloud: PartitionedCloud, homes: Homes, count: int) -> tuple[Array, Array]:
    """Each row's own list, then in no order those with the nearest centres; and their scores."""
    n, dtype = len(homes.points), cloud.precision
    probes, scores = np.empty((n, count), np.int32), np.full((n, count), -np.inf)
    probes[:, 0] = np.repeat(homes.near[:, 0], np.diff(homes.starts))
    if count > 1:
        shortlists = Shortlists.empty(n, count - 1, dtype)
        panel = Panel.with_room(homes.near.shape[1], cloud.points, dtype)
        zeros, ones = np.zeros(max(n, len(cloud.lists))), np.ones_like(panel.column_term)
        places = np.arange(n, dtype=np.int32)
        _offer_centres(shortlists, panel, homes, places, cloud.lists.centres, zeros, ones)
        probes[:, 1:], scores[:, 1:] = shortlists.best()
    return probes, scores


@in_place
def _offer_centres(
    shortlists: Shortlists,
    panel: Panel,
    homes: Homes,
    places: Array,
    centres: Array,
    zeros: Array,
    ones: Array,
) -> None:
    for k in range(len(homes.near)):
        others, origin = homes.near[k][1:], centres[homes.near[k, 0]]
        panels.pack(panel, centres, others, origin, zeros)
        for first in range(homes.starts[k], homes.starts[k + 1], ROWS):
            few = places[first : min(first + ROWS, homes.starts[k + 1])]
            panels.multiply(panel, len(others), homes.points, few, origin, zeros)
            for r in range(len(few)):
                offer(shortlists, first + r, panel.lines[r], panel.row_term[r], ones[0], ones,
                      others, np.int64(-1))  # fmt: skip
