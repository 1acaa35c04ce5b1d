"""The candidates for clusters: what many runs of Leiden agree on."""

from __future__ import annotations

import graspologic_native
import numpy as np
from scipy import sparse

from dsscanpy._core.clusters import groups
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# With this many runs, their consensus seldom changes with the seed (empirical).
_RUNS = 16
# The consensus hardly moves after this many steps.
_CONSENSUS_STEPS = 5
# A knot can straddle a border. This many votes move its cells to their own side.
_VOTES = 2
# Leiden sees this many of each knot's edges.
_EDGES = 50


def knots(weights: Csr, most: int) -> Array:
    """Tie each cell to its closest neighbour, and so on with the knots while there are too many.

    A knot that keeps half of its weight to itself is left alone, since it may be a rare type.
    """
    knot = np.arange(weights.shape[0])
    while True:
        own, whole = weights.diagonal(), np.ravel(weights.sum(axis=1))
        each, is_open = np.arange(len(own)), own < whole / 2
        closest = _closest(weights.indptr, weights.indices, weights.data, is_open / whole)
        larger = groups.joined(len(own), each[is_open], closest[is_open])
        knot = larger[knot]
        if larger.max() < most or larger.max() + 1 == len(own):
            return knot
        weights = groups.between(weights, larger)


def find(weights: Csr, knot: Array, seed: int, resolution: float = 1) -> Array:
    """Each cell's community, from runs on the graph of the knots."""
    seeds = np.random.SeedSequence(seed).generate_state(_RUNS).tolist()
    graph = _without_loops(_heavy_edges(groups.between(weights, knot)))
    runs = list(workers.map_local(_leiden, seeds, graph, knot.max() + 1, resolution))
    community = _consensus(runs, np.bincount(knot))[knot]
    for _ in range(_VOTES):
        votes = groups.between(weights, community, of_rows=np.arange(len(community)))
        community = groups.renumbered(groups.heaviest(votes, community))
    return community


@compiled
def _closest(indptr: Array, indices: Array, data: Array, pull: Array) -> Array:
    """For each row, the other one whose weight times its pull is largest; or else itself."""
    closest = np.arange(len(pull))
    for row in range(len(pull)):
        most = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            other = indices[entry]
            if other != row and data[entry] * pull[other] > most:
                most, closest[row] = data[entry] * pull[other], other
    return closest


def _heavy_edges(graph: Csr) -> Csr:
    """Large knots touch hundreds of others, mostly by a stray edge that only costs time."""
    kept = np.zeros(graph.nnz + 1, graph.dtype)
    kept[Edges.of(graph).largest(graph.data, _EDGES)] = 1
    graph = sparse.csr_matrix((graph.data * kept[:-1], graph.indices, graph.indptr), graph.shape)
    return graph.maximum(graph.T)


def _without_loops(graph: Csr) -> Csr:
    """The library miscounts a node's weight to itself, so a leaf on that node carries it."""
    own = sparse.diags(graph.diagonal(), format="csr")
    leaves = own[:, graph.diagonal() > 0] / 2
    graph = sparse.bmat([[graph - own, leaves], [leaves.T, None]], format="csr", dtype=float)
    graph.sort_indices()
    return graph


def _leiden(seed: int, graph: Csr, n_knots: int, resolution: float) -> Array:
    if not graph.nnz:
        return np.arange(n_knots)
    edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int32, copy=False), graph.data
    _, found = graspologic_native.leiden_csr(
        *edges, graph.shape[0], resolution, iterations=2, seed=seed
    )
    return groups.renumbered(np.array([found[knot] for knot in range(n_knots)]))


def _consensus(runs: list[Array], cells: Array) -> Array:
    """Start from the most typical run, and move each knot to where the runs most often put it."""
    marks = sparse.hstack([groups.indicator(run) for run in runs], format="csr", dtype=float)
    weighted = sparse.diags(cells.astype(float)) @ marks
    run_of_mark = np.repeat(np.arange(len(runs)), [run.max() + 1 for run in runs])
    shared_pairs = groups.between((marks.T @ weighted).power(2), run_of_mark).toarray()
    # This is the number of pairs of cells on which a run differs from the others, plus a constant.
    best = runs[np.argmin(len(runs) * shared_pairs.diagonal() - 2 * shared_pairs.sum(axis=1))]
    for _ in range(_CONSENSUS_STEPS):  # These are the steps of k-means, on the marks.
        means = sparse.diags(1 / np.bincount(best, cells)) @ groups.indicator(best).T @ weighted
        closeness = (marks @ means.T).tocsr()
        squares = np.ravel(means.power(2).sum(axis=1))
        closeness.data = 2 * closeness.data - squares[closeness.indices] + len(runs)
        best = groups.renumbered(groups.heaviest(closeness, best))
    return best
