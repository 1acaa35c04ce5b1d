"""Which lists of the partition each row looks into, gathered by list."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.search.shortlists import Shortlists, offer
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud

LISTS_CONSIDERED = 256  # around a row's own; at a million cells they hold 99.8% of its neighbours
# Neighbouring lists probe the same ones, so that a panel serves many rows. More would not keep
# their rows in the cache, and with very many probes a task would run for seconds.
_LISTS_PER_TASK, _PROBES_PER_TASK = 16, 1_000


class Visits(NamedTuple):
    """List `probed[k]` is scanned by `rows[starts[k]:starts[k + 1]]`."""

    probed: Array
    starts: Array
    rows: Array

    @classmethod
    def of(cls, probes: Array, n_lists: int) -> Visits:
        """From a table of each row's lists."""
        flags, starts = np.ones(probes.size, bool), np.arange(len(probes) + 1) * probes.shape[1]
        by_list = sparse.csr_matrix((flags, probes.ravel(), starts), (len(probes), n_lists)).tocsc()
        probed = np.flatnonzero(np.diff(by_list.indptr))
        starts = np.append(by_list.indptr[probed], probes.size).astype(np.int64)
        return cls(probed, starts, by_list.indices.astype(np.int32, copy=False))


def tasks(cloud: PartitionedCloud, count: int) -> list[slice]:
    """Runs of lists, each a fair share of a pass in which a row probes `count`."""
    size = np.clip(_PROBES_PER_TASK // count, 1, _LISTS_PER_TASK)
    return workers.spans(len(cloud.row_lists), size)


def nearest(cloud: PartitionedCloud, rows: Array, home: int, count: int) -> tuple[Array, Array]:
    """For `rows` of list `home`, `count` lists and their scores, in no order.

    These are `home` and the lists whose centres are nearest to the row. `home` is in column 0.
    """
    lists, dtype = cloud.lists, cloud.precision
    near = lists.nearest(home, max(count, LISTS_CONSIDERED))[1:]
    probes = np.full((len(rows), count), home, np.int32)
    scores = np.full(probes.shape, -np.inf)
    if count > 1:
        found = Shortlists.empty(len(rows), count - 1, dtype)
        _offer_centres(
            found,
            Panel.with_room(len(near), cloud.points, dtype),
            cloud.row_points[rows],
            np.arange(len(rows), dtype=np.int32),
            lists.centres,
            near,
            lists.centres[home],
            np.zeros(max(len(rows), len(lists))),
            np.ones(simd.padded(len(near)), dtype),
        )
        probes[:, 1:], scores[:, 1:] = found.best()
    return probes, scores


@compiled
def _offer_centres(
    found: Shortlists,
    panel: Panel,
    points: Array,
    rows: Array,
    centres: Array,
    near: Array,
    origin: Array,
    zeros: Array,
    ones: Array,
) -> None:
    panels.pack(panel, centres, near, origin, zeros)
    for first in range(0, len(rows), ROWS):
        few = rows[first : first + ROWS]
        panels.multiply(panel, len(near), points, few, origin, zeros)
        for r in range(len(few)):
            offer(found, first + r, panel.lines[r], panel.row_term[r], ones[0], ones, near,
                  np.int64(-1))  # fmt: skip
