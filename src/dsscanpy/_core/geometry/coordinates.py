"""From dense or sparse coordinates to centred ones, or to all their distances."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.runtime import memory, workers
from dsscanpy._core.types import Array, Csr

_REDUCE = "Reduce it first with `ds.pp.pca`, and use that representation."
_BYTES_PER_PAIR = 17  # the float64 sum, one slab's product, and a little for the slabs
_SLAB_PRODUCTS = 4e10  # multiplications in one call of BLAS: about a second, then Ctrl-C is seen
_BLOCK_VALUES = 1_000_000  # made dense at a time


def centre_of(points: Array | Csr) -> Array:
    """The mean point, in float64."""
    if isinstance(points, np.ndarray):
        return points.mean(axis=0, dtype=np.float64)
    return np.bincount(points.indices, points.data, points.shape[1]) / points.shape[0]


def centred(points: Array | Csr, centre: Array, dtype: type) -> Array:
    """A dense copy with `centre` as its origin."""
    n, width = points.shape
    memory.require(8 * n * width, f"A representation of {n:,} cells by {width:,}", _REDUCE)
    out: Array = np.empty(points.shape, dtype=dtype)
    workers.run_local(
        lambda rows: np.subtract(_dense(points[rows]), centre, out=out[rows]),
        workers.spans(n, _BLOCK_VALUES // width),
    )
    return out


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
