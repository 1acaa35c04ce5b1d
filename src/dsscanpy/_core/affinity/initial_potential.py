"""A first potential, with `f_i + f_j` near `D_ij` for close cells, and the scale of what is left.

Each round moves `f_i` halfway to the mean of its smallest `D_ij - f_j`. On all pairs the rounds
start from the double-centred distances, and so follow a shift of `D` by `a_i + a_j` exactly. In a
partition each list is taken alone, and no cell starts above the distance to its nearest: an odd
cell then cannot pass an error of its own size on to the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsscanpy._core.geometry.distances import Geometry, PartitionedCloud, PointCloud
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled, inner, vectorised
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import FAR_WIDER, Ranking
from dsscanpy._core.types import Array

# A row's level and spread come from this many costs, which is about a default neighbourhood.
_NEIGHBORS = 12
# Their standard deviation times this is a bandwidth that gives a perplexity near 15.
_SPREAD_TO_BANDWIDTH = 2.5
# Each round halves the error. Ordinary data takes ten rounds, and far outliers take dozens.
_MOST_ROUNDS = 100
# A list is compact, so its start is already near, and these few rounds suffice.
_LIST_ROUNDS = 5
# The minima of this many groups are about the 12 smallest of a list's costs, and need no sorting.
_GROUPS = 8
# A spread below this share of a cost's largest term is the rounding of float64.
_ROUNDING = 1e-13
# At a bandwidth below this share of that term, rows cannot be summed to any tolerance.
_TIED = 1e-11
# The largest potential that a row lists touches only one cost, so it counts by this share.
_OTHERS_SHARE = 1e-3
# This many lists are probed for ties. All of them are tied by chance only if most lists are.
_PROBED_LISTS = 4
# Sampling alone seldom makes a list's spread more than this many times a row's own.
_ALIKE = 4
# Costs are clipped at this many times the range of their upper half below their middle. Ordinary
# costs reach about 3.
_CLIP = 10
# A task has this many lists, which are some milliseconds of work.
_PER_TASK = 32


class Start(NamedTuple):
    """The potential, and the spread of each row's smallest costs. `tied` if most have none."""

    potential: Array
    spread: Array
    tied: bool


def estimate(geometry: Geometry) -> Start:
    """Estimate each row's potential and spread from its smallest costs."""
    if isinstance(geometry, PartitionedCloud) and len(geometry.lists) > 1:
        runs = np.split(every := np.arange(len(geometry.lists)), every[_PER_TASK::_PER_TASK])
        # The few rounds of `_in_lists` leave an error that hides ties, and would pass for signal.
        probed = np.unique(np.linspace(0, len(geometry.lists) - 1, _PROBED_LISTS, dtype=int))
        tied = all(_on_all_pairs(PointCloud(points)).tied for points in _members(probed, geometry))
        blocks = workers.map_local(_in_tied_lists if tied else _in_lists, runs, geometry)
        potential, spread = np.concatenate(list(blocks), axis=1)
        terms = np.abs(potential) + geometry.lists.from_centre
        tied = tied or _tied(spread, terms)
    else:
        exact = geometry.in_float64 if isinstance(geometry, PartitionedCloud) else geometry
        potential, spread, tied = _on_all_pairs(exact)
        terms = np.abs(potential)
    # Among ties, any bandwidth well above rounding serves.
    if tied:
        return Start(potential, np.maximum(spread, terms.mean()), tied=True)
    least = _ROUNDING * np.maximum(terms, np.median(spread))
    return Start(potential, np.maximum(spread, least), tied=False)


def _on_all_pairs(geometry: Geometry) -> Start:
    potential = geometry.row_effects()
    for _ in range(_MOST_ROUNDS):
        k = min(_NEIGHBORS, geometry.n - 1)
        columns, scores, _ = brute_force.all_rows(geometry, Ranking.of(potential, 0.5), k)
        level, spread = summaries = np.empty((2, len(scores)))
        _summaries(scores, np.isfinite(scores).sum(axis=1), summaries)
        step, spread = level / 2, _SPREAD_TO_BANDWIDTH * spread
        potential = potential + step
        if (np.abs(step) <= 0.25 * spread + 1e-13 * np.abs(potential)).all():
            break
    size = np.abs(potential)
    others = size[columns].max(axis=1, where=np.isfinite(scores), initial=0)
    return Start(potential, spread, _tied(spread, np.maximum(size, _OTHERS_SHARE * others)))


def _tied(spread: Array, terms: Array) -> bool:
    """Whether most rows' smallest costs differ too little, beside the `terms` they are made of."""
    return bool(np.median(spread) <= _TIED * np.median(terms))


def _members(homes: Array, cloud: PartitionedCloud) -> Iterator[Array]:
    """The cells of each of these lists, around its centre."""
    for home in homes:
        yield cloud.points[cloud.lists.span(home)].astype(np.float64) - cloud.lists.centres[home]


def _in_tied_lists(homes: Array, cloud: PartitionedCloud) -> Array:
    """Estimate within each list alone, with as many rounds as it takes."""
    starts = [_on_all_pairs(PointCloud(members))[:2] for members in _members(homes, cloud)]
    return np.concatenate(starts, axis=1)


def _in_lists(homes: Array, cloud: PartitionedCloud) -> Array:
    """Estimate within each list alone. The minima of a few groups stand in for the least costs."""
    parts = []
    for members in _members(homes, cloud):
        m = len(members)
        potential, spread = estimates = np.zeros((2, m))
        _rounds(
            members @ members.T,
            potential,
            spread,
            np.zeros((3, m)),
            np.empty((_GROUPS, m)),
            np.empty(_GROUPS),
        )
        # One row's few minima give a rough spread: pool it with the list's, if they are alike.
        spread[:] = 0.75 * (spread + np.minimum(np.sort(spread)[m // 2], _ALIKE * spread))
        parts.append(estimates)
    return np.concatenate(parts, axis=1)


@vectorised
def _rounds(
    distances: Array, potential: Array, spread: Array, scratch: Array, minima: Array, few: Array
) -> None:
    """Run one list's rounds. `distances` comes in as the products of its members."""
    m, norms, step, scale = len(distances), scratch[0], scratch[1], scratch[2]
    for i in range(m):
        norms[i] = distances[i, i]
    for i in range(m):
        for j in range(m):
            distances[i, j] = norms[i] + norms[j] - 2 * distances[i, j]
        distances[i, i] = np.inf
    for round_number in range(_LIST_ROUNDS + 1):
        # By symmetry, a row of `distances` serves all rows at once.
        for group in range(_GROUPS):
            lowest = minima[group]
            for i in range(m):
                lowest[i] = np.inf
            for j in range(group * m // _GROUPS, (group + 1) * m // _GROUPS):
                line, offered, narrowest = distances[j], potential[j], scale[j] / FAR_WIDER
                # A far wider cell's potential is too rough for a row.
                for i in range(m):
                    cost = line[i] - (offered if scale[i] >= narrowest else 0.0)
                    lowest[i] = cost if cost < lowest[i] else lowest[i]
        for i in range(m):
            for group in range(_GROUPS):
                few[group] = minima[group, i]
            step[i], spread[i] = _summary(few)
        for i in range(m):
            if round_number == 0:
                potential[i], scale[i] = min(step[i], norms[i]), spread[i]
            else:
                potential[i] += (step[i] - potential[i]) / 2


@compiled
def _summaries(costs: Array, n_finite: Array, out: Array) -> None:
    for i in range(len(costs)):
        out[0, i], out[1, i] = _summary(costs[i][: n_finite[i]])


@inner
def _summary(costs: Array) -> tuple[float, float]:
    """The mean and standard deviation of a row's few smallest costs, which it sorts.

    A far outlier offers the cells nearest to it costs on its own, huge scale. Those are clipped,
    or these cells would become outliers too.
    """
    for k in range(1, len(costs)):
        for at in range(k, 0, -1):
            low, high = min(costs[at - 1], costs[at]), max(costs[at - 1], costs[at])
            costs[at - 1], costs[at] = low, high
    middle = costs[len(costs) // 2]
    upper = costs[-1] - middle
    lowest = -_CLIP * upper if upper > _ROUNDING * (middle - costs[0]) else -np.inf
    total = squares = 0.0
    for cost in costs:
        gap = max(cost - middle, lowest)
        total, squares = total + gap, squares + gap * gap
    mean = total / len(costs)
    return middle + mean, np.sqrt(max(squares / len(costs) - mean * mean, 0))
