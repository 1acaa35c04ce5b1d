"""Identical cells.

Copies share their noise, so to each other they are what the zero diagonal excludes. Problems are
solved on the distinct cells, and every copy takes its original's results.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# An edge is cut into at most this many pieces. More would fill the neighbours' rows with copies.
_MOST_PIECES = 4
# This weight lists a neighbour, and changes no sum.
_FAINT = 1e-12


def among_points(points: Array | Csr) -> CellOrder:
    """Merge equal rows."""
    return CellOrder.merging(row_hashes(points))


def among_distances(distances: Array) -> CellOrder:
    """Merge the cells that are at no distance."""
    return CellOrder.merging(connected_components(sparse.csr_matrix(distances == 0))[1])


def row_hashes(points: Array | Csr) -> Array:
    """A 64-bit hash of each row's non-zero values."""
    if isinstance(points, np.ndarray):
        return _hash_dense(_bits(points))
    return _hash_sparse(points.indptr, points.indices, _bits(points.data))


def spread(weights: Csr, order: CellOrder, n_neighbors: int) -> Csr:
    """Turn weights between rows into weights between cells, with about the same row sums.

    Copies share out their original's edges, and fill their rows with edges to each other.
    """
    if not order.n_copied:
        return order.pairs_to_caller(weights)
    n, size = order.n_cells, np.bincount(order.row_of_cell)
    members, first = np.argsort(order.row_of_cell, kind="stable"), np.cumsum(size) - size
    upper = sparse.triu(weights, format="coo")
    pieces = np.minimum(np.maximum(size[upper.row], size[upper.col]), _MOST_PIECES)
    a, b = np.repeat(upper.row, pieces), np.repeat(upper.col, pieces)
    turn = np.arange(len(a))
    rows, columns = [members[first[a] + turn % size[a]]], [members[first[b] + turn % size[b]]]
    values = [np.repeat(upper.data / pieces, pieces)]
    for group in np.flatnonzero(size > 1):
        cells = members[first[group] : first[group] + size[group]]
        # Strides of all lengths make the copies mix in a few steps.
        strides = np.unique(np.geomspace(1, len(cells) // 2, n_neighbors).round().astype(int))
        rows.append(np.tile(cells, len(strides)))
        columns += [np.roll(cells, stride) for stride in strides]
        values.append(np.full(len(rows[-1]), (1 - 1 / len(cells)) / (2 * len(strides))))
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    half = sparse.coo_matrix(entries, (n, n)).tocsr()
    return _with_enough_entries(half + half.T, weights, order, n_neighbors - 1)


def _with_enough_entries(matrix: Csr, weights: Csr, order: CellOrder, k: int) -> Csr:
    """Give a short row faint edges to its original's heaviest neighbours."""
    short = np.flatnonzero(np.diff(matrix.indptr) < k)
    theirs = weights[order.row_of_cell[short]]
    places = Edges.of(theirs).largest(theirs.data, k).ravel()
    rows, columns = np.repeat(short, k), order.cell_of_row[theirs.indices[places]]
    extra = Edges.between(rows[places >= 0], columns[places >= 0], matrix.shape[0]).symmetric()
    return matrix + extra.matrix(np.full(len(extra), _FAINT))


def _bits(values: Array) -> Array:
    return np.ascontiguousarray(values).view(f"u{values.itemsize}")


@compiled
def _mix(column: int, bits: int, sign: np.uint64) -> np.uint64:
    if np.uint64(bits) & ~np.uint64(sign) == 0:  # This holds for both 0.0 and -0.0.
        return np.uint64(0)
    x = np.uint64(bits) + np.uint64(column + 1) * np.uint64(0x9E3779B97F4A7C15)
    for _ in range(2):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
    return x ^ (x >> np.uint64(31))


@compiled
def _hash_dense(bits: Array) -> Array:
    out = np.zeros(len(bits), dtype=np.uint64)
    sign = np.uint64(1) << np.uint64(8 * bits.itemsize - 1)
    for i in range(len(bits)):
        for column in range(bits.shape[1]):
            out[i] += _mix(column, bits[i, column], sign)
    return out


@compiled
def _hash_sparse(indptr: Array, indices: Array, bits: Array) -> Array:
    out = np.zeros(len(indptr) - 1, dtype=np.uint64)
    sign = np.uint64(1) << np.uint64(8 * bits.itemsize - 1)
    for i in range(len(out)):
        for at in range(indptr[i], indptr[i + 1]):
            out[i] += _mix(indices[at], bits[at], sign)
    return out
