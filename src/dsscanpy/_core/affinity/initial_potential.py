"""A first potential, with `f_i + f_j` near `D_ij` for close cells, and the scale of what is left.

From the double-centred distances, each round moves `f_i` halfway to the mean of its smallest
`D_ij - f_j`. Every step follows a shift of `D` by `a_i + a_j` exactly.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import Geometry, PartitionedCloud
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.runtime.simd import smallest
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.types import Array

_NEIGHBORS = 12  # about a default neighbourhood
_SPREAD_TO_BANDWIDTH = 2.5  # their standard deviation times this gives a perplexity near 15
_MOST_ROUNDS = 30  # each halves the error, so this covers nine orders of magnitude
_LIST_ROUNDS = 6  # a list is compact, so its start is already near
_GROUPS = 8  # their minima are about the 12 smallest of a list's costs, and need no sorting
_LISTS_PER_TASK = 32  # some milliseconds of work


def estimate(geometry: Geometry) -> tuple[Array, Array]:
    """The potential, and the spread of each row's smallest costs."""
    if isinstance(geometry, PartitionedCloud):
        tasks = workers.spans(len(geometry.lists), _LISTS_PER_TASK)
        blocks = workers.map_blocks(_in_lists, tasks, geometry)
        (potential, spread), rounding = np.concatenate(list(blocks), axis=1), 1e-6
    else:
        (potential, spread), rounding = _on_all_pairs(geometry), 1e-14
    size, typical = np.abs(potential).mean(), np.median(spread)
    if typical <= rounding * size:  # tied distances: any bandwidth well above rounding serves
        return potential, np.maximum(spread, size)
    return potential, np.maximum(spread, 1e-9 * typical)


def _on_all_pairs(geometry: Geometry) -> tuple[Array, Array]:
    potential = geometry.row_effects()
    for _ in range(_MOST_ROUNDS):
        k = min(_NEIGHBORS, geometry.n - 1)
        scores = brute_force.all_rows(geometry, Ranking.of(potential), k).scores
        known = np.isfinite(scores)
        step = np.mean(scores, axis=1, where=known) / 2
        spread = _SPREAD_TO_BANDWIDTH * np.std(scores, axis=1, where=known)
        potential = potential + step
        if (np.abs(step) <= 0.25 * spread + 1e-13 * np.abs(potential)).all():
            break
    return potential, spread


def _in_lists(homes: slice, geometry: PartitionedCloud) -> Array:
    return _rounds(
        geometry.points,
        geometry.row_lists.offsets[homes.start : homes.stop + 1],
        geometry.row_lists.centres[homes],
    )


@vectorised
def _rounds(points: Array, offsets: Array, centres: Array) -> Array:
    """Within each list alone. The minima of a few random groups stand in for the smallest costs."""
    out = np.empty((2, offsets[-1] - offsets[0]))
    for home in range(len(centres)):
        members = points[offsets[home] : offsets[home + 1]] - centres[home]
        m, first = len(members), offsets[home] - offsets[0]
        gram = np.dot(members, members.T)
        # Potentials are kept less the squared norms, which are the double-centred start.
        own, step, costs = np.zeros(m, np.float32), np.empty(m, np.float32), np.empty(m, np.float32)
        for _ in range(_LIST_ROUNDS):
            for i in range(m):
                for j in range(m):
                    costs[j] = np.float32(-2) * gram[i, j] - own[j] - own[i]
                costs[i] = np.inf
                total = squares = 0.0
                for group in range(_GROUPS):
                    best = np.float64(
                        smallest(costs[group * m // _GROUPS : (group + 1) * m // _GROUPS])
                    )
                    total, squares = total + best, squares + best * best
                step[i] = total / _GROUPS / 2
                out[1, first + i] = np.sqrt(max(squares / _GROUPS - (total / _GROUPS) ** 2, 0))
            own += step
        for i in range(m):
            out[0, first + i] = gram[i, i] + own[i]
        # One row's few minima give a rough spread: pool it with the list's.
        spread = out[1, first : first + m]
        spread[:] = 0.75 * (spread + spread.mean())
    return out
