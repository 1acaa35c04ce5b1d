"""Pooling values over the neighbours of each cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.diffusion import walks
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse import block_product
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator


# A cell keeps this many partners in its own group, which is about what a row of the graph has.
_PARTNERS = 30


def walk_on(weights: Csr) -> Csr:
    """Scale the rows to sum 1. A cell without neighbours stays where it is."""
    if not (sums := Edges.of(weights).row_sums(weights.data)).all():
        weights = weights + sparse.diags((sums == 0).astype(weights.dtype), format="csr")
    return walks.robust(weights, None).astype(np.float32)


def within_groups(weights: Csr, groups: list[Array]) -> Csr:
    """A graph that joins only cells of one group, by their own edges and by shared neighbours.

    Among many groups, few of a cell's neighbours are of its own, but two steps reach enough.
    """
    walk, parts = walk_on(weights), []
    for members in groups:
        own = walk[members]
        back = own.T.tocsr()
        for rows in workers.spans(len(members), workers.BLOCK_ROWS):
            near = sparse.csr_matrix(own[rows][:, members] + own[rows] @ back)
            kept = Edges.of(near).largest(near.data, _PARTNERS + 1)
            row, at = np.nonzero(kept >= 0)[0], kept[kept >= 0]
            parts.append((near.data[at], members[rows][row], members[near.indices[at]]))
    values, row, column = map(np.concatenate, zip(*parts, strict=True))
    other = row != column
    return sparse.csr_matrix((values[other], (row[other], column[other])), walk.shape)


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
