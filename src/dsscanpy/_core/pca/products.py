"""Products of a block of cells with a fixed number of vectors over the genes."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.runtime.simd import item, load, store
from dsscanpy._core.sparse import block_product
from dsscanpy._core.types import Array, Index

_RUN = simd.LANES
# One pass over the counts multiplies this many vectors. A row's sums for all stay in registers.
LANES = 4 * _RUN
# Memory is asked for this many entries before it is read (empirical).
_AHEAD = 12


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
    _times(indptr, slots, values, lanes, out := zeros(len(indptr) - 1))
    return out


@in_place
def _times(indptr: Array, slots: Array, values: Array, lanes: Array, out: Array) -> None:
    for i in range(len(out)):
        a = b = c = d = simd.filled(lanes, 0)
        for at in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
            gene, value = _gene(slots, at, lanes), item(values, at)
            a, b = a + load(lanes, gene) * value, b + load(lanes, gene + _RUN) * value
            c += load(lanes, gene + 2 * _RUN) * value
            d += load(lanes, gene + 3 * _RUN) * value
        store(out, i * LANES, a)
        store(out, i * LANES + _RUN, b)
        store(out, i * LANES + 2 * _RUN, c)
        store(out, i * LANES + 3 * _RUN, d)


@in_place
def add_transposed(indptr: Array, slots: Array, values: Array, scores: Array, out: Array) -> None:
    """Add the transposed block times `scores` to `out`."""
    for i in range(len(scores)):
        a, b = load(scores, i * LANES), load(scores, i * LANES + _RUN)
        c, d = load(scores, i * LANES + 2 * _RUN), load(scores, i * LANES + 3 * _RUN)
        for at in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
            gene, value = _gene(slots, at, out), item(values, at)
            store(out, gene, load(out, gene) + a * value)
            store(out, gene + _RUN, load(out, gene + _RUN) + b * value)
            store(out, gene + 2 * _RUN, load(out, gene + 2 * _RUN) + c * value)
            store(out, gene + 3 * _RUN, load(out, gene + 3 * _RUN) + d * value)


@inner
def _gene(slots: Array, at: Index, lanes: Array) -> int:
    """Where the lanes of this entry's gene begin. Those of a later entry are asked for."""
    soon = item(slots, min(at + _AHEAD, len(slots) - 1)) * LANES
    for run in range(0, LANES, _RUN):
        simd.prefetch(lanes, soon + run)
    return item(slots, at) * LANES
