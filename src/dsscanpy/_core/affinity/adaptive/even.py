"""The second stage: even out a row's weights where noise alone ranks its neighbours.

In a large type of noisy cells, which neighbour is nearest is chance. Weights that follow that
chance give the type a fine structure, and Leiden cuts it into pieces. In a small type, or along a
thin trajectory, the ranking is real. The two differ in their closure: the chance that two steps
from a cell end at one of its own neighbours.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.affinity.adaptive import depth_term
from dsscanpy._core.affinity.adaptive.solve import Solution
from dsscanpy._core.affinity.interface import KernelRequest
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# Rows of a higher perplexity make no such structure, and cost its square to examine.
_WIDEST = 30
# A row with a closure below this is made even. Types of a thousand cells have 0.4 (empirical).
_OPEN = 0.5
# Above this closure a row's ranking is real. Types of thirty cells have 0.9 (empirical).
_CLOSED = 0.85
# The closure is averaged over this many steps, so that a type's cells agree on it.
_HOPS = 2
# An edge whose cells share no neighbour counts as having this part of the usual (empirical).
_FEW_SHARED = 0.03
# Edges within this log weight of being pruned change less, so that no weight jumps.
_TAPER = 0.5
# A pruned row has roughly this many edges for each unit of its perplexity.
_EDGES_PER_PERPLEXITY = 2


def applies(request: KernelRequest, perplexity: float) -> bool:
    """Rows are evened if they come from counts, are narrow, and were not asked for a perplexity."""
    return request.noisy and request.perplexity is None and perplexity <= _WIDEST


def even(solution: Solution, floor: float) -> None:
    """In place, flatten the log weights above `floor` in open rows, and sharpen them elsewhere."""
    kept = solution.log_weights >= floor
    heavy, values = solution.edges.with_values(kept, solution.log_weights)
    _move(heavy, values, 1 / (_EDGES_PER_PERPLEXITY * solution.perplexity), floor)
    # Flattening took the depth term out with the rest.
    for contrast in solution.contrasts:
        np.maximum(depth_term.repelled(heavy, values, contrast), floor, out=values)
    solution.log_weights[kept] = values


def _move(heavy: Edges, values: Array, usual: float, floor: float) -> None:
    closed, two_steps = closure(heavy, np.exp(values))
    openness = np.clip((_CLOSED - closed) / (_CLOSED - _OPEN), 0, 1).astype(np.float32)
    degree = heavy.degree

    def move(rows: slice) -> None:
        at = heavy.entries(rows)
        own, others = np.repeat(openness[rows], degree[rows]), openness.take(heavy.indices[at])
        share = np.minimum(own, others)
        change = share * _flattening(values[at], usual)
        change += (1 - share) * _sharpening(two_steps[at], usual)
        values[at] = np.maximum(values[at] + _taper(values[at], floor) * change, floor)

    workers.run_local(move, heavy.spans)


def _flattening(log_weights: Array, usual: float) -> Array:
    """The change in log weight that gives every edge the `usual` weight."""
    return np.float32(np.log(usual)) - log_weights


def _sharpening(two_steps: Array, usual: float) -> Array:
    """The change in log weight by shared neighbours, which keeps a small type from leaking."""
    return np.log(two_steps / np.float32(usual) + np.float32(_FEW_SHARED))


def _taper(log_weights: Array, floor: float) -> Array:
    return np.minimum((log_weights - floor) / _TAPER, 1)


def closure(edges: Edges, weights: Array) -> tuple[Array, Array]:
    """Around each cell, the share of two-step walks that end at it or a neighbour; and `W²`."""
    two_steps = np.empty_like(weights)

    def fill(rows: slice) -> None:
        row = np.zeros(edges.n, np.float32)  # NumPy's zeros cost time only where they are touched.
        _closed_walks(rows.start, rows.stop, edges.indptr, edges.indices, weights, row, two_steps)

    def back(rows: slice) -> Array:
        at = edges.entries(rows)
        return edges.part(rows).row_sums(two_steps[at] + weights[at] ** 2).astype(np.float32)

    workers.run_local(fill, edges.spans)
    steps = edges.matrix(weights)
    closed = np.concatenate(list(workers.map_local(back, edges.spans)))
    walks = steps @ (steps @ np.ones_like(closed))
    for _ in range(_HOPS):
        closed, walks = steps @ closed, steps @ walks
    return np.divide(closed, walks, out=np.ones_like(closed), where=walks > 0), two_steps


@vectorised
def _closed_walks(
    start: int, stop: int, indptr: Array, indices: Array, weights: Array, row: Array, out: Array
) -> None:
    """Fill the entries of these rows on and above the diagonal, and their mirror images."""
    for i in range(start, stop):
        own = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
        for at in own:
            row[np.uint64(indices[at])] = weights[at]
        for at in own:
            j, total, mirror = indices[at], np.float32(0), np.uint64(indptr[indices[at]])
            if j < i:
                continue
            for on in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                total += weights[on] * row[np.uint64(indices[on])]
                mirror += np.uint64(indices[on] < i)
            out[at] = out[mirror] = total
        for at in own:
            row[np.uint64(indices[at])] = 0
