"""Products of a block of cells with a fixed number of vectors over the genes."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.runtime.simd import load, store
from dsscanpy._core.types import Array

_QUARTER = simd.LANES
LANES = 4 * _QUARTER  # vectors per pass; a cell's sums then stay in registers


def padded(vectors: Array) -> Array:
    """`vectors` in float32, with columns of zeros up to `LANES`."""
    lanes = zeros(len(vectors))
    lanes[:, : vectors.shape[1]] = vectors
    return lanes


def zeros(n: int) -> Array:
    """Room for `LANES` vectors of length `n`."""
    return simd.aligned((n, LANES), np.float32)


def times(indptr: Array, slots: Array, values: Array, lanes: Array) -> Array:
    """The block times `lanes`."""
    _times(indptr, slots, values, lanes, out := zeros(len(indptr) - 1))
    return out


@in_place
def _times(indptr: Array, slots: Array, values: Array, lanes: Array, out: Array) -> None:
    for i in range(len(out)):
        a = b = c = d = simd.filled(lanes, 0)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            gene, value = slots[at] * LANES, values[at]
            a += load(lanes, gene) * value
            b += load(lanes, gene + _QUARTER) * value
            c += load(lanes, gene + 2 * _QUARTER) * value
            d += load(lanes, gene + 3 * _QUARTER) * value
        store(out, i * LANES, a)
        store(out, i * LANES + _QUARTER, b)
        store(out, i * LANES + 2 * _QUARTER, c)
        store(out, i * LANES + 3 * _QUARTER, d)


@in_place
def add_transposed(indptr: Array, slots: Array, values: Array, scores: Array, out: Array) -> None:
    """Add the transposed block times `scores` to `out`."""
    for i in range(len(scores)):
        a, b = load(scores, i * LANES), load(scores, i * LANES + _QUARTER)
        c, d = load(scores, i * LANES + 2 * _QUARTER), load(scores, i * LANES + 3 * _QUARTER)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            gene, value = slots[at] * LANES, values[at]
            store(out, gene, load(out, gene) + a * value)
            store(out, gene + _QUARTER, load(out, gene + _QUARTER) + b * value)
            store(out, gene + 2 * _QUARTER, load(out, gene + 2 * _QUARTER) + c * value)
            store(out, gene + 3 * _QUARTER, load(out, gene + 3 * _QUARTER) + d * value)
