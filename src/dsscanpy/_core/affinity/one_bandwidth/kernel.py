"""The entries of the one-bandwidth kernel, for given potentials."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry.distances import Geometry, GivenEdges
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


class Kernel(NamedTuple):
    """`log W_ij = (row_potential_i + potential_j - D_ij) / bandwidth`."""

    row_potential: Array
    potential: Array
    bandwidth: float

    @classmethod
    def unscaled(cls, n: int, bandwidth: float) -> Kernel:
        """The plain Gaussian kernel between `n` cells."""
        return cls(np.zeros(n), np.zeros(n), bandwidth)

    def on(self, edges: Edges, distances: Array) -> Array:
        """The log weights along `edges`."""
        by_row, by_column = self.row_potential / self.bandwidth, self.potential / self.bandwidth
        return edges.shifted(distances, by_row, by_column, -1 / self.bandwidth)


def log_entries(geometry: Geometry, kernel: Kernel) -> Csr:
    """The log of the kernel on all pairs off the diagonal."""
    n = geometry.n
    if isinstance(geometry, GivenEdges):
        edges = Edges.of(geometry.distances)
        return edges.matrix(kernel.on(edges, geometry.on(edges)))
    index_type = np.int32 if n * (n - 1) < 2**31 else np.int64
    indices, data = np.empty((n, n - 1), dtype=index_type), np.empty((n, n - 1))

    def fill(rows: slice) -> None:
        for tile in geometry.tiles(rows):
            by_row = tile.row_term - kernel.row_potential[tile.rows]
            _off_diagonal(tile.rows.start, tile.cross, by_row, tile.column_term - kernel.potential,
                          kernel.bandwidth, data[tile.rows], indices[tile.rows])  # fmt: skip

    workers.run_local(fill, geometry.tasks())
    indptr = np.arange(n + 1, dtype=index_type) * (n - 1)
    return sparse.csr_matrix((data.ravel(), indices.ravel(), indptr), (n, n))


@compiled
def _off_diagonal(
    first_row: int,
    cross: Array,
    row_term: Array,
    column_term: Array,
    bandwidth: float,
    exponents: Array,
    columns: Array,
) -> None:
    for r in range(len(cross)):
        for place in range(exponents.shape[1]):
            j = place + (place >= first_row + r)
            exponent = -(cross[r, j] + (row_term[r] + column_term[j])) / bandwidth
            exponents[r, place], columns[r, place] = exponent, j
