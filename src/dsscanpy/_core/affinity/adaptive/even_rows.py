"""Evening out a row's weights where noise alone ranks its neighbours.

In a large type of noisy cells, which neighbour is nearest is chance. Weights that follow that
chance give the type a fine structure, and Leiden cuts it into pieces. In a small type, or along a
thin trajectory, the ranking is real. The two differ in their closure: the chance that two steps
from a cell end at one of its own neighbours.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.affinity.adaptive import depth_term as depth_term
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

WIDEST = 30  # perplexity; wider rows make no such structure, and cost its square to examine
# Closures below which a row is made even, and above which its ranking is real. Types of a thousand
# cells have about 0.4, and types of thirty 0.9 (empirical).
_OPEN, _CLOSED = 0.5, 0.85
_HOPS = 2  # over which the closure is averaged, so that a type's cells agree on it
# Where the ranking is real, an edge is weighted by the neighbours that its cells share, which keeps
# a small type from leaking. One with none counts as having this part of the usual (empirical).
_FEW_SHARED = 0.03
_TAPER = 0.5  # in log weight: edges this near to being pruned gain less, so that none jumps
_EDGES_PER_PERPLEXITY = 2  # that a pruned row has, roughly


def evened(
    edges: Edges, log_weights: Array, floor: float, perplexity: float, contrast: Array | None
) -> Array:
    """Even out the log weights above `floor` where rows are open, and sharpen them elsewhere."""
    kept = log_weights >= floor
    heavy, values = edges.with_values(kept, log_weights)
    closed, two_steps = closure(heavy, np.exp(values))
    openness = np.clip((_CLOSED - closed) / (_CLOSED - _OPEN), 0, 1).astype(np.float32)
    usual = 1 / (_EDGES_PER_PERPLEXITY * perplexity)
    shared = support(two_steps, usual)

    def pull(rows: slice) -> None:
        _pull(rows.start, rows.stop, heavy.indptr, heavy.indices, values, shared, openness, floor,
              np.log(usual))  # fmt: skip

    workers.run_local(pull, heavy.spans)
    if contrast is not None:  # evening took the depth term out with the rest
        values = np.maximum(depth_term.repelled(heavy, values, contrast), floor)
    out = log_weights.copy()
    out[kept] = values
    return out


def support(two_steps: Array, usual: float) -> Array:
    """The log of the factor by which shared neighbours weigh each edge."""
    return np.log(two_steps / np.float32(usual) + np.float32(_FEW_SHARED))


def closure(edges: Edges, weights: Array) -> tuple[Array, Array]:
    """Around each cell, the share of two-step walks that end at it or a neighbour; and `W²`."""
    two_steps = np.empty_like(weights)

    def fill(rows: slice) -> None:
        _closed_walks(rows.start, rows.stop, edges.indptr, edges.indices, weights, two_steps)

    workers.run_local(fill, edges.spans)
    steps = edges.matrix(weights)
    closed = edges.row_sums(two_steps + weights**2).astype(np.float32)
    walks = steps @ (steps @ np.ones_like(closed))
    for _ in range(_HOPS):
        closed, walks = steps @ closed, steps @ walks
    return np.divide(closed, walks, out=np.ones_like(closed), where=walks > 0), two_steps


@vectorised
def _closed_walks(
    start: int, stop: int, indptr: Array, indices: Array, weights: Array, out: Array
) -> None:
    """Fill the entries of these rows on and above the diagonal, and their mirror images."""
    row = np.zeros(len(indptr) - 1, dtype=np.float32)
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


@compiled
def _pull(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    shared: Array,
    openness: Array,
    floor: float,
    even: float,
) -> None:
    for i in range(start, stop):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            share = min(openness[i], openness[np.uint64(indices[at])])
            change = share * (even - values[at]) + (1 - share) * shared[at]
            values[at] = max(values[at] + min(1, (values[at] - floor) / _TAPER) * change, floor)
