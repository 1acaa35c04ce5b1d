"""The product of a sparse matrix with a block of vectors, for pooling and eigenvectors.

A row's sums stay in registers, and the block's rows are asked for before they are needed.
`docs/hand_written.md` times this against plain loops. For one vector, use `Edges.times`.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.runtime.simd import LANES, item, load
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# One walk along the rows multiplies this many vectors, so a block's width is a multiple of it.
WIDTH = 2 * LANES
# Memory is asked for this many entries before it is read (empirical).
_AHEAD = 24


def zeros(n: int, n_vectors: int, dtype: type | np.dtype = np.float32) -> Array:
    """A block with room for so many vectors of length `n`."""
    return simd.aligned((n, WIDTH * -(-n_vectors // WIDTH)), dtype)


def of_graph(
    edges: Edges, values: Array, block: Array, out: Array, scale: float = 1, shift: float = 0
) -> None:
    """Set `out` to `scale (A - shift I) block - out`, on all threads.

    That is a step of Chebyshev's recurrence. A plain product starts from `zeros`.
    """

    def fill(rows: slice) -> None:
        _of_rows(rows.start, rows.stop, edges.indptr, edges.indices, values, block, out,
                 float(scale), float(shift))  # fmt: skip

    workers.run_local(fill, edges.spans)


@in_place
def _of_rows(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    block: Array,
    out: Array,
    scale: float,
    shift: float,
) -> None:
    width, last = block.shape[1], len(indices) - 1
    for part in range(0, width, WIDTH):
        for i in range(start, stop):
            own, left = i * width + part, simd.filled(block, 0)
            right = left
            if shift:
                left, right = load(block, own) * -shift, load(block, own + LANES) * -shift
            for at in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
                soon = item(indices, min(at + _AHEAD, last)) * width + part
                simd.prefetch(block, soon)
                simd.prefetch(block, soon + LANES)
                j, value = item(indices, at) * width + part, item(values, at)
                left, right = left + load(block, j) * value, right + load(block, j + LANES) * value
            simd.store(out, own, left * scale - load(out, own))
            simd.store(out, own + LANES, right * scale - load(out, own + LANES))
