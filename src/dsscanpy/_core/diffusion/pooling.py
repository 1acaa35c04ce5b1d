"""Pooling values over the neighbours of each cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.diffusion import walks
from dsscanpy._core.sparse import block_product
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator


def walk_on(weights: Csr) -> Csr:
    """Scale the rows to sum 1. A cell without neighbours stays where it is."""
    if not (sums := Edges.of(weights).row_sums(weights.data)).all():
        weights = weights + sparse.diags((sums == 0).astype(weights.dtype), format="csr")
    return walks.robust(weights, None).astype(np.float32)


def steps_of(walk: Csr, values: Array) -> Iterator[Array]:
    """Yield `walk @ values`, then `walk @ walk @ values`, and so on, as new float32 arrays."""
    edges, (n, width) = Edges.of(walk), values.shape
    block = block_product.zeros(n, width)
    block[:, :width] = values
    del values
    while True:
        pooled = block_product.zeros(n, width)
        block_product.of_graph(edges, walk.data, block, pooled)
        block = pooled
        yield block[:, :width]
