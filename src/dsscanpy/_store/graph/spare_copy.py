"""A second copy of the edges that `sc.tl.umap` can delete from `obsp`, before scanpy 1.12.1."""

from __future__ import annotations

from typing import TYPE_CHECKING

from scipy import sparse

from dsscanpy._core.sparse import csr
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.types import Csr

# UMAP drops the edges under the heaviest weight over its epochs, and heeds only more than so many.
_FEWEST_EPOCHS = 10
# Rounding to float32, or rebuilding an exact graph, can change a weight by this share.
_SAME_WEIGHT = 1e-5


def of(weights: Csr) -> Csr:
    """Each of those edges once, above the diagonal."""
    edges = Edges.of(weights)
    is_light = weights.data <= weights.data.max() / _FEWEST_EPOCHS
    edges, kept = edges.with_values(is_light & (edges.indices > edges.rows), weights.data)
    return edges.matrix(kept)


def restored(stored: Csr, spare: Csr) -> Csr:
    """The `stored` graph with the `spare` edges put back, in their precision."""
    spare = sparse.csr_matrix(spare)
    spare, stored = spare + spare.T, stored.astype(spare.dtype)
    return csr.canonical(stored - stored.multiply(spare > 0) + spare)


def only_pruned(stored: Csr, original: Csr) -> bool:
    """UMAP only ever removes the lightest edges; any other change is someone else's graph."""
    lost = abs(original - stored.astype(original.dtype)) > _SAME_WEIGHT * original
    return not lost.nnz or (
        stored.nnz > 0
        and not lost.multiply(stored).count_nonzero()
        and lost.multiply(original).max() <= min(stored.data.min(), original.max() / _FEWEST_EPOCHS)
    )
