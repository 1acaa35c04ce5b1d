"""Pooling values over the neighbours of each cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.diffusion import walks
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator


def walk_on(weights: Csr) -> Csr:
    """With rows that sum to 1. A cell without neighbours stays where it is."""
    if not (sums := Edges.of(weights).row_sums(weights.data)).all():
        weights = weights + sparse.diags((sums == 0).astype(weights.dtype), format="csr")
    return walks.robust(weights, None).astype(np.float32)


def steps_of(walk: Csr, values: Array) -> Iterator[Array]:
    """`walk @ values`, then `walk @ walk @ values`, and so on. Each is a new float32 array."""
    values, spans = np.ascontiguousarray(values, dtype=np.float32), Edges.of(walk).spans
    while True:
        pooled = np.empty_like(values)
        workers.run_local(_step, spans, walk, values, pooled)
        yield (values := pooled)


def _step(rows: slice, walk: Csr, values: Array, out: Array) -> None:
    _times(walk.indptr[rows.start : rows.stop + 1], walk.indices, walk.data, values, out[rows])


@vectorised
def _times(indptr: Array, indices: Array, weights: Array, values: Array, out: Array) -> None:
    total = np.empty(values.shape[1], dtype=np.float32)
    for i in range(len(out)):
        total[:] = 0
        for at in range(indptr[i], indptr[i + 1]):
            row, weight = values[indices[at]], weights[at]
            for k in range(len(total)):
                total[k] += weight * row[k]
        out[i] = total
