"""A first potential, with `f_i + f_j` near `D_ij` for close cells, and the scale of what is left.

From the double-centred distances, each round moves `f_i` halfway to the mean of its smallest
`D_ij - f_j`. Every step follows a shift of `D` by `a_i + a_j` exactly.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core import search, workers
from dsscanpy._core.simd import smallest
from dsscanpy._core.space import Points, Space
from dsscanpy._core.types import Array, vectorised

_NEIGHBORS = 12
_MOST_ROUNDS = 30
_LIST_ROUNDS = 6
_GROUPS = 8
_LISTS_PER_TASK = 32


def start(space: Space) -> tuple[Array, Array]:
    """The potential, and the spread of each row's smallest costs."""
    if isinstance(space, Points) and space.lists is not None:
        tasks = workers.spans(len(space.lists), _LISTS_PER_TASK)
        potential, spread = np.concatenate(
            list(workers.map_blocks(_in_lists, tasks, space)), axis=1
        )
        precision = 1e-6
    else:
        (potential, spread), precision = _on_all_pairs(space), 1e-14
    size, typical = np.abs(potential).mean(), np.median(spread)
    if typical <= precision * size:  # tied distances: any bandwidth well above rounding serves
        return potential, np.maximum(spread, size)
    return potential, np.maximum(spread, 1e-9 * typical)


def _on_all_pairs(space: Space) -> tuple[Array, Array]:
    potential = space.row_effects()
    for _ in range(_MOST_ROUNDS):
        scores = search.heaviest(space, search.Ranking.of(potential), _NEIGHBORS).scores
        known = np.isfinite(scores)
        step = np.mean(scores, axis=1, where=known) / 2
        spread = 2.5 * np.std(scores, axis=1, where=known)
        potential = potential + step
        if (np.abs(step) <= 0.25 * spread + 1e-13 * np.abs(potential)).all():
            break
    return potential, spread


def _in_lists(homes: slice, space: Points) -> Array:
    return _rounds(
        space.points,
        space.row_lists.offsets[homes.start : homes.stop + 1],
        space.row_lists.centres[homes],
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
