"""For each list of a partition, the lists around it, in time linear in their number.

The centres are partitioned as the cells were, and so on up. A centre is compared only with those
in the groups that are nearest to some member of its own.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from dsscanpy._core.geometry.partition import nearest_centre, partition, rows_by_group
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# This many centres make a group, and share their candidates.
_GROUP = 64
# A centre has this many candidates for each that it keeps.
_CANDIDATES = 16
# It has at least this many, which hold over 99% of its 16 nearest even in pure noise (empirical).
_FEWEST_CANDIDATES = 4096
# The groups that give them are chosen among this many times as many.
_CHOICE = 4


def table(centres: Array, count: int) -> Array:
    """Each centre's own number, and then those of the nearest others: `count` in all, at most."""
    n, wanted = len(centres), max(_CANDIDATES * count, _FEWEST_CANDIDATES)
    near = np.empty((n, min(count, n)), np.int32)

    def fill(own: Array, candidates: Array) -> None:
        distance = cdist(centres[own], centres[candidates], "sqeuclidean")
        distance[own[:, None] == candidates] = -1
        best = np.argpartition(distance, near.shape[1] - 1)[:, : near.shape[1]]
        order = np.argsort(np.take_along_axis(distance, best, axis=1))
        near[own] = candidates[np.take_along_axis(best, order, axis=1)]

    if n <= wanted:
        every = np.arange(n)
        workers.run_local(lambda own: fill(every[own], every), workers.spans(n, _GROUP))
        return near
    order, _, groups = partition(centres, _GROUP, seed=0)
    members, n_chosen = np.split(order, groups.offsets[1:-1]), wanted // _GROUP

    def fill_group(around: Array) -> None:
        # A group's own centre would overlook the groups beyond its far ends.
        own = members[around[0]]
        ranks = cdist(centres[own], groups.centres[around], "sqeuclidean").argsort().argsort()
        best_rank = np.append(-1, ranks.min(axis=0)[1:])
        chosen = around[np.argsort(best_rank, kind="stable")[:n_chosen]]
        fill(own, np.concatenate([members[k] for k in chosen]))

    workers.run_local(fill_group, table(groups.centres, _CHOICE * n_chosen))
    return near


def homes(points: Array, centres: Array) -> Array:
    """A centre for each point: the nearest of few, or else the nearest around its group."""
    if len(centres) <= _FEWEST_CANDIDATES:
        blocks = (points[rows] for rows in workers.spans(len(points), workers.BLOCK_ROWS))
        return np.concatenate(list(workers.map_local(nearest_centre, blocks, centres)))
    order, _, groups = partition(centres, _GROUP, seed=0)
    home = homes(points, groups.centres)
    around = table(groups.centres, _FEWEST_CANDIDATES // _GROUP)

    def fill(rows: Array) -> None:
        candidates = np.concatenate([order[groups.span(k)] for k in around[home[rows[0]]]])
        home[rows] = candidates[nearest_centre(points[rows], centres[candidates])]

    workers.run_local(fill, filter(len, rows_by_group(home)))
    return home
