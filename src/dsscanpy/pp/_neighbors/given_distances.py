"""Reading the `distances=` argument of `pp.neighbors`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import given_edges
from dsscanpy._core.runtime import memory
from dsscanpy._errors import GraphWarning, InputError
from dsscanpy._store import matrices
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

# Two dense copies in float64 are held at once.
_BYTES_PER_PAIR = 16


def read(adata: AnnData, distances: Any) -> Array | Csr:
    """Symmetric squared distances: dense if all pairs are given, else sparse."""
    n = adata.n_obs
    if getattr(distances, "shape", None) != (n, n):
        msg = (
            f"`distances` must be a {n} by {n} matrix, one row and column per cell, not "
            f"{getattr(distances, 'shape', type(distances).__name__)}."
        )
        raise InputError(msg)
    matrices.refuse_gpu(distances, "distances")
    if sparse.issparse(distances):
        distances = sparse.csr_matrix(distances, dtype=np.float64, copy=True)
        distances.data[distances.data == 0] = 1e-100  # a stored zero is a neighbour, at no distance
    else:
        remedy = "Pass a sparse matrix of near neighbours only, or `use_rep`."
        memory.require(_BYTES_PER_PAIR * n**2, f"Working on the distances of {n:,} cells", remedy)
    matrix = matrices.in_memory(distances, "distances")
    matrices.refuse_not_finite(
        np.isfinite(np.ravel(matrix.sum(axis=1))), "distances", adata.obs_names
    )
    if matrix.min() < 0:
        msg = f"`distances` must not be negative, but goes down to {matrix.min():.3g}."
        raise InputError(msg)
    n_given = np.count_nonzero(matrix) if isinstance(matrix, np.ndarray) else matrix.nnz
    if n_given >= (n * (n - 1) if sparse.issparse(matrix) else n * (n - 1) / 2):
        full = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        squared = np.square(np.maximum(full, full.T), dtype=np.float64)
        np.fill_diagonal(squared, 0)
        return squared
    graph = sparse.csr_matrix(matrix, dtype=np.float64)
    upper = sparse.triu(graph.maximum(graph.T), k=1).power(2)
    graph = (upper + upper.T).tocsr()
    graph.sort_indices()
    if n_lonely := int((np.diff(graph.indptr) < 2).sum()):
        msg = (
            f"{n_lonely} cell(s) have fewer than 2 neighbours in `distances`. Compute it with "
            "more neighbours, on these very cells."
        )
        raise InputError(msg)
    graph, n_unmatched = given_edges.scalable(graph)
    if n_unmatched:
        messages.warn(
            GraphWarning,
            f"On the edges of `distances`, {n_unmatched} cell(s) cannot reach a row sum of 1, "
            "because too many lean on the same hubs. Edges between such cells were added, with "
            "estimated lengths. Give more neighbours, or `use_rep`, to avoid that.",
        )
    return graph
