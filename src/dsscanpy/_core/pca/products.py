"""Products of a block of cells with a fixed number of vectors over the genes."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.runtime.simd import item, load
from dsscanpy._core.sparse import block_product
from dsscanpy._core.sparse.block_product import AHEAD, WIDTH
from dsscanpy._core.types import Array

# One pass over the counts multiplies this many vectors.
LANES = 2 * WIDTH


def padded(vectors: Array) -> Array:
    """Copy `vectors` to float32, and add columns of zeros up to `LANES`."""
    lanes = zeros(len(vectors))
    lanes[:, : vectors.shape[1]] = vectors
    return lanes


def zeros(n: int) -> Array:
    """Make room for `LANES` vectors of length `n`."""
    return block_product.zeros(n, LANES)


def times(indptr: Array, slots: Array, values: Array, lanes: Array) -> Array:
    """Multiply the block by `lanes`."""
    out = zeros(len(indptr) - 1)
    block_product.of_rows(0, len(out), indptr, slots, values, lanes, out, 1.0, 0.0)
    return out


@in_place
def add_transposed(indptr: Array, slots: Array, values: Array, scores: Array, out: Array) -> None:
    """Add the transposed block times `scores` to `out`."""
    last, half = len(slots) - 1, simd.LANES
    for part in range(0, LANES, WIDTH):
        for i in range(len(scores)):
            left, right = load(scores, i * LANES + part), load(scores, i * LANES + part + half)
            for at in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
                soon = item(slots, min(at + AHEAD, last)) * LANES + part
                simd.prefetch(out, soon)
                simd.prefetch(out, soon + half)
                gene, value = item(slots, at) * LANES + part, item(values, at)
                simd.store(out, gene, load(out, gene) + left * value)
                simd.store(out, gene + half, load(out, gene + half) + right * value)
