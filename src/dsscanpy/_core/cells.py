"""From a representation, or given distances, to the space in which problems are solved."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from dsscanpy._core import memory, workers
from dsscanpy._core.copies import Copies
from dsscanpy._core.edges import Edges, siblings
from dsscanpy._core.partition import nearest_centre, partition
from dsscanpy._core.space import Graph, Matrix, Points, Space, squared_norms
from dsscanpy._core.types import Array, Csr

ALL_PAIRS_CELLS = 10_000
ALL_PAIRS_SEARCH_CELLS = 5_000
WIDE = 256  # with more coordinates, keeping the distances is cheaper than redoing them
_REDUCE = "Reduce it first with `ds.pp.pca`, and use that representation."


@dataclass(frozen=True)
class Cells:
    """A space of distinct cells, and where each of the caller's cells is in it."""

    space: Space
    copies: Copies
    centre: Array | None = None


def of_points(
    points: Array | Csr, copies: Copies, *, all_pairs: bool, keep: bool, seed: int
) -> Cells:
    """Build the space of `points`; with `keep`, as a matrix of all distances."""
    if len(copies.cell) < points.shape[0]:
        points = points[copies.cell]
    n, width = points.shape
    if isinstance(points, np.ndarray):
        centre = points.mean(axis=0, dtype=np.float64)
    else:
        centre = np.bincount(points.indices, points.data, width) / n
    if keep:
        return Cells(Matrix(_all_distances(points, points, centre)), copies, centre)
    memory.require(8 * n * width, f"A representation of {n:,} cells by {width:,}", _REDUCE)
    if all_pairs:
        return Cells(Points(_centred(points, centre, np.float64)), copies, centre)
    order, ordered, lists = partition(_centred(points, centre, np.float32), seed)
    return Cells(Points(ordered, lists), copies.reordered(order), centre)


def of_new_points(reference: Cells, points: Array | Csr, new: Array | Csr) -> tuple[Space, Array]:
    """The space from `new` points to the reference, whose cells are `points`, and its row order."""
    space, centre = reference.space, np.asarray(reference.centre)
    order = np.arange(new.shape[0])
    if not isinstance(space, Points):
        distances = _all_distances(new, points[reference.copies.cell], centre)
        return Matrix(distances, of_new_cells=True), order
    queries = _centred(new, centre, space.points.dtype.type)
    if space.lists is None:
        return replace(space, queries=queries), order
    blocks = (queries[rows] for rows in workers.spans(len(queries), 8192))
    home = np.concatenate(list(workers.map_local(nearest_centre, blocks, space.lists.centres)))
    order = np.argsort(home, kind="stable")
    offsets = np.searchsorted(home[order], np.arange(len(space.lists) + 1))
    return replace(space, queries=queries[order], query_offsets=offsets), order


def of_distances(distances: Array | Csr) -> Cells:
    """Build the space of symmetric squared distances, given for all pairs or along edges."""
    if sparse.issparse(distances):
        return Cells(Graph(distances), Copies.none(distances.shape[0]))
    copies = Copies.of_labels(connected_components(sparse.csr_matrix(distances == 0))[1])
    if len(copies.cell) < len(distances):
        distances = distances[np.ix_(copies.cell, copies.cell)]
    return Cells(Matrix(distances), copies)


def scalable(distances: Csr) -> tuple[Csr, int]:
    """Add edges until a doubly stochastic matrix fits the pattern; also count the cells it took.

    An added edge joins two cells that lean on the same hub, and is as long as the path through
    it would be at a right angle.
    """
    n_unmatched = 0
    edges = Edges.of(distances)
    nearest = edges.largest(-distances.data, 8)
    for rank in range(nearest.shape[1]):
        unmatched = int((maximum_bipartite_matching(Edges.of(distances).matrix()) < 0).sum())
        if not unmatched:
            break
        n_unmatched = n_unmatched or unmatched
        places = np.where(nearest[:, rank] >= 0, nearest[:, rank], nearest[:, 0])
        if rank == 0:
            given, to_hub = distances, np.zeros(edges.n)
        to_hub = np.maximum(to_hub, given.data[places])
        extra = siblings(edges, np.arange(edges.n), edges.indices[places], 4)
        both = Edges.of(distances).union(extra)
        known = Graph(distances).on(both)
        through = to_hub[both.rows] + to_hub[both.indices]
        distances = both.matrix(np.where(np.isfinite(known), known, through))
    return distances, n_unmatched


def _dense(block: Array | Csr) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()


def _centred(points: Array | Csr, centre: Array, dtype: type) -> Array:
    out: Array = np.empty(points.shape, dtype=dtype)
    workers.run_local(
        lambda rows: np.subtract(_dense(points[rows]), centre, out=out[rows]),
        workers.spans(len(out), 1_000_000 // out.shape[1]),
    )
    return out


def _all_distances(sources: Array | Csr, targets: Array | Csr, centre: Array) -> Array:
    """Squared distances, summed over slabs of columns so that sparse input is never dense whole."""
    same = sources is targets
    n, m = sources.shape[0], targets.shape[0]
    memory.require(17 * n * m, f"The distances of {n:,} cells to {m:,}", _REDUCE)
    if not isinstance(targets, np.ndarray):
        targets = targets.tocsc()
    if not isinstance(sources, np.ndarray):
        sources = targets if same else sources.tocsc()
    out, source_norms, target_norms = None, np.zeros(n), np.zeros(m)
    for slab in workers.spans(len(centre), np.clip(4e10 / (n * m), 64, 2048)):
        right = _dense(targets[:, slab]) - centre[slab]
        left = right if same else _dense(sources[:, slab]) - centre[slab]
        source_norms += squared_norms(left)
        target_norms += squared_norms(right)
        with workers.parallel_blas():
            product = left @ right.T
        out = product if out is None else np.add(out, product, out=out)
    distances = np.asarray(out)

    def finish(rows: slice) -> None:
        block = distances[rows]
        block *= -2
        block += source_norms[rows, None] + target_norms
        np.maximum(block, 0, out=block)

    workers.run_local(finish, workers.spans(n, 131_072 // m))
    if same:
        np.fill_diagonal(distances, 0)
    return distances
