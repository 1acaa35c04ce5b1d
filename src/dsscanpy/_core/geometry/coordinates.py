"""From dense or sparse coordinates to centred ones, or to all their distances."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.runtime import memory, workers
from dsscanpy._core.types import Array, Csr

_REDUCE = "Reduce it first with `ds.pp.pca`, and use that representation."
# A pair takes room for its float64 sum and for one slab's product, and a little for the slabs.
_BYTES_PER_PAIR = 17
# A value is held in float64, and the search holds about two more copies of it.
_BYTES_PER_VALUE = 24
# One call of BLAS makes this many multiplications in about a second, and then Ctrl-C is seen.
_SLAB_PRODUCTS = 4e10
# The centre is the median of this many cells, since any point within the bulk serves.
_CENTRE_SAMPLE = 256
# This many values are made dense at a time.
_BLOCK_VALUES = 1_000_000


def centre_of(points: Array | Csr) -> Array:
    """A point amid the bulk, in float64. A mean would follow one far outlier."""
    if isinstance(points, np.ndarray):
        return np.median(points[:: 1 + len(points) // _CENTRE_SAMPLE], axis=0).astype(np.float64)
    return np.bincount(points.indices, points.data, points.shape[1]) / points.shape[0]


def centred(points: Array | Csr, centre: Array) -> Array:
    """A dense float64 copy with `centre` as its origin."""
    _require_dense(points)
    out: Array = np.empty(points.shape)
    workers.run_local(
        lambda rows: np.subtract(_dense(points[rows]), centre, out=out[rows]),
        workers.spans(len(out), _BLOCK_VALUES // out.shape[1]),
    )
    return out


def as_given(points: Array | Csr) -> Array:
    """Only make the points dense, since any shift would round away the detail of far groups."""
    _require_dense(points)
    return _dense(points)


def _require_dense(points: Array | Csr) -> None:
    n, width = points.shape
    what = f"A representation of {n:,} cells by {width:,}"
    memory.require(_BYTES_PER_VALUE * n * width, what, _REDUCE)


def all_distances(targets: Array | Csr, centre: Array, new: Array | Csr | None = None) -> Array:
    """Squared distances to `targets`, from `new` points or else from themselves.

    They are summed over slabs of columns, so that sparse input is never dense whole.
    """
    same, sources = new is None, targets if new is None else new
    n, m = sources.shape[0], targets.shape[0]
    memory.require(_BYTES_PER_PAIR * n * m, f"The distances of {n:,} cells to {m:,}", _REDUCE)
    if not isinstance(targets, np.ndarray):
        targets = targets.tocsc()
    if not isinstance(sources, np.ndarray):
        sources = targets if same else sources.tocsc()
    out, source_norms, target_norms = None, np.zeros(n), np.zeros(m)
    for slab in workers.spans(len(centre), np.clip(_SLAB_PRODUCTS / (n * m), 64, 2048)):
        right = _dense(targets[:, slab]) - centre[slab]
        left = right if same else _dense(sources[:, slab]) - centre[slab]
        source_norms += squared_norms(left)
        target_norms += squared_norms(right)
        with workers.parallel_blas():
            product = left @ right.T
        out = product if out is None else np.add(out, product, out=out)
    distances = np.asarray(out)

    def finish(rows: slice) -> None:
        block = distances[rows]
        block *= -2
        block += source_norms[rows, None] + target_norms
        np.maximum(block, 0, out=block)

    workers.run_local(finish, workers.spans(n, 131_072 // m))
    if same:
        np.fill_diagonal(distances, 0)
    return distances


def _dense(block: Array | Csr) -> Array:
    return block if isinstance(block, np.ndarray) else block.toarray()
