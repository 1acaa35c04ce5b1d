"""Diffusion maps: the leading right eigenvectors of a reversible walk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from dsscanpy._core.diffusion import eigensolver
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.plan import SpectrumPlan
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# An eigenvector's residual must fall to this, which is near what float32 products reach.
TOLERANCE = 2e-5
# An edge is faint below this share of both cells' heaviest. UMAP's floor alone gives 0.005.
_FAINT = 0.02


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues from 1 down, unit eigenvectors, and the largest residual.

    `pieces` has the sizes of the parts that only faint edges join, largest first. The first
    `n_constant` vectors are constant on each part that no edge joins.
    """

    values: Array
    vectors: Array
    residual: float
    pieces: Array
    n_constant: int

    @property
    def participation(self) -> Array:
        """The number of cells that each component sits on: `(Σv²)² / Σv⁴`."""
        squares = np.square(self.vectors)
        return 1 / np.einsum("ij,ij->j", squares, squares, dtype=float)


def spectrum(
    weights: Csr, factors: Array | None, n_comps: int, seed: int, list_of_cell: Array | None = None
) -> Spectrum:
    """Decompose the walk on `factors_i W_ij factors_j`. Eigenvalue 1 comes once per piece."""
    n = weights.shape[0]
    plan, order = SpectrumPlan.for_graph(n, weights.nnz), CellOrder.along(weights, list_of_cell)
    weights = order.pairs_to_solver(weights)
    factors = np.ones(n) if factors is None else order.to_solver(factors)
    degree = factors * Edges.of(weights).times(weights.data, factors)
    loose = _loose_pieces(weights)
    piece = _pieces(weights) if len(loose) > 1 else np.zeros(n, np.int32)
    vectors = _piece_vectors(piece, degree, n_comps)
    matrix = _normalised(weights, factors / np.sqrt(degree), plan.precision)
    del weights
    n_constant = vectors.shape[1]
    values, residual = np.ones(n_constant), 0.0
    if (missing := n_comps - len(values)) > 0:
        tolerance = TOLERANCE / 100 if plan.precision == np.float64 else TOLERANCE
        lists = None if list_of_cell is None else order.to_solver(list_of_cell)
        rest, more, residual = eigensolver.top(
            matrix, vectors, missing, tolerance, seed, plan, lists
        )
        del matrix
        values, vectors = np.append(values, np.minimum(rest, 1)), np.hstack([vectors, more])
    vectors /= np.sqrt(degree)[:, None]
    sign = np.where(vectors.max(axis=0) >= -vectors.min(axis=0), 1, -1)
    vectors *= sign / np.sqrt(np.einsum("ij,ij->j", vectors, vectors))
    return Spectrum(
        values, order.to_caller(vectors.astype(np.float32)), residual, loose, n_constant
    )


def _normalised(weights: Csr, scale: Array, precision: type[np.floating]) -> Csr:
    edges, data = Edges.of(weights), np.empty(weights.nnz, dtype=precision)

    def fill(rows: slice) -> None:
        part, entries = edges.part(rows), edges.entries(rows)
        values = weights.data[entries] * (np.repeat(scale[rows], part.degree) * scale[part.indices])
        data[entries] = np.where(values > 1e-25, values, 0)  # Denormal products are very slow.

    workers.run_local(fill, edges.spans)
    return edges.matrix(data)


def _loose_pieces(weights: Csr) -> Array:
    edges = Edges.of(weights)
    faint = (_FAINT * edges.row_maxima(weights.data)).astype(weights.dtype)
    firm = edges.where(edges.reaching(weights.data, faint))
    return np.sort(np.bincount(_pieces(firm.matrix())))[::-1]


def _pieces(matrix: Csr) -> Array:
    # On a symmetric pattern, strong components need no transposed copy.
    return connected_components(matrix, connection="strong")[1]


def _piece_vectors(piece: Array, degree: Array, most: int) -> Array:
    """Orthonormal eigenvectors for eigenvalue 1: the trivial one, then contrasts of pieces."""
    largest = np.argsort(-np.bincount(piece), kind="stable")[:most]
    columns = [np.ones(len(piece)), *(piece == p for p in largest[:-1])]
    return np.linalg.qr(np.sqrt(degree)[:, None] * np.column_stack(columns))[0]
