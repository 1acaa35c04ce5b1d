"""Products of a block of cells with a fixed number of vectors over the genes."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array

LANES = 64  # vectors per pass; fixed, so that the inner loops unroll


def padded(vectors: Array) -> Array:
    """`vectors` in float32, with columns of zeros up to `LANES`."""
    lanes = aligned(len(vectors))
    lanes[:, : vectors.shape[1]] = vectors
    return lanes


def aligned(n: int) -> Array:
    """Zeros whose rows start on cache lines, which halves the loads of the inner loops."""
    raw = np.zeros(n * LANES + 16, dtype=np.float32)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + n * LANES].reshape(n, LANES)


@vectorised
def times(indptr: Array, slots: Array, values: Array, lanes: Array) -> Array:
    """The block times `lanes`."""
    out = np.zeros((len(indptr) - 1, LANES), dtype=np.float32)
    for i in range(len(out)):
        row, at, stop = out[i], indptr[i], indptr[i + 1]
        while at + 4 <= stop:
            a, b, c, d = (
                lanes[slots[at]],
                lanes[slots[at + 1]],
                lanes[slots[at + 2]],
                lanes[slots[at + 3]],
            )
            va, vb, vc, vd = values[at], values[at + 1], values[at + 2], values[at + 3]
            for lane in range(LANES):
                row[lane] += (va * a[lane] + vb * b[lane]) + (vc * c[lane] + vd * d[lane])
            at += 4
        for rest in range(at, stop):
            a, va = lanes[slots[rest]], values[rest]
            for lane in range(LANES):
                row[lane] += va * a[lane]
    return out


@vectorised
def add_transposed(indptr: Array, slots: Array, values: Array, scores: Array, out: Array) -> None:
    """Add the transposed block times `scores` to `out`."""
    for i in range(len(scores)):
        row = scores[i].copy()  # a fresh array cannot overlap `out`, so it stays in registers
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            slot, value = np.uint64(slots[at]), values[at]
            for lane in range(LANES):
                out[slot, lane] += value * row[lane]
