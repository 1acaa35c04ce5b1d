"""Squared distances between distinct cells, served in tiles so that no n-by-n array is needed.

They come from coordinates (`PointCloud`), a full matrix (`DistanceMatrix`) or a sparse graph
(`GivenEdges`). The search and both solvers see only the interface, `Geometry`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.runtime.dask_client import Resident
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator

    from dsscanpy._core.geometry.partition import Lists

_TILE_ENTRIES = 524_288  # a few MB, so that a tile is still in the cache when it is read
_TASK_ENTRIES = 8_000_000  # some hundredths of a second: worth sending, and Ctrl-C is soon seen


class Tile(NamedTuple):
    """`D[rows, columns] = cross + row_term[:, None] + column_term`."""

    rows: slice
    columns: Array
    cross: Array
    row_term: Array
    column_term: Array


class Geometry(Resident, ABC):
    """Squared distances from `n_rows` cells to `n` cells: the same ones, unless cells are new."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """`(n_rows, n)`."""

    @property
    def n(self) -> int:
        """The number of cells that rows can link to."""
        return self.shape[1]

    @property
    def square(self) -> bool:
        """Whether row `i` is column `i`, which it must then not link to."""
        return True

    def tasks(self) -> list[slice]:
        """Runs of rows, each a fair share of an all-pairs pass."""
        return workers.spans(self.shape[0], max(16, min(512, _TASK_ENTRIES // self.n)))

    @abstractmethod
    def tiles(self, rows: slice, columns: Array | None = None) -> Iterator[Tile]:
        """Cover `rows` by tiles, over the sorted `columns` or else all of them."""

    @abstractmethod
    def on(self, edges: Edges) -> Array:
        """The squared distance along each edge, exactly symmetric."""

    @abstractmethod
    def row_effects(self) -> Array:
        """The `a` for which `a_i + a_j` fits the squared distances best.

        Adding `b_i + b_j` to the distances adds `b` to it, so a solver that starts here is
        invariant at every step, not just in the limit.
        """


def _tile_rows(rows: slice, width: int) -> Iterator[slice]:
    for part in workers.spans(rows.stop - rows.start, max(32, _TILE_ENTRIES // width)):
        yield slice(rows.start + part.start, rows.start + part.stop)


def _double_centring(row_sums: Array) -> Array:
    n = len(row_sums)
    return (row_sums - row_sums.sum() / (2 * (n - 1))) / (n - 2)


def squared_norms(points: Array | Csr) -> Array:
    """The squared length of each row, in float64."""
    if not isinstance(points, np.ndarray):
        return Edges.of(points).row_sums(points.data.astype(np.float64) ** 2)
    return np.einsum("ij,ij->i", points, points, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class PointCloud(Geometry):
    """Centred coordinates. With `queries`, the rows are those new points."""

    points: Array
    queries: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.row_points), len(self.points)

    @property
    def square(self) -> bool:
        return self.queries is None

    @property
    def row_points(self) -> Array:
        """The coordinates of the rows."""
        return self.points if self.queries is None else self.queries

    @cached_property
    def _norms(self) -> Array:
        return squared_norms(self.points)

    def tiles(self, rows: slice, columns: Array | None = None) -> Iterator[Tile]:
        if columns is None:
            columns = np.arange(self.n, dtype=np.int32)
            origin, targets, norms = np.zeros((), self.points.dtype), self.points, self._norms
        else:  # a nearby origin keeps float32 accurate in clusters of any scale
            origin = self.row_points[rows].mean(axis=0)
            targets = self.points[columns]
            targets -= origin
            norms = np.einsum("ij,ij->i", targets, targets).astype(np.float64)
        for part in _tile_rows(rows, len(columns)):
            sources = self.row_points[part] - origin
            yield Tile(part, columns, (-2 * sources) @ targets.T, squared_norms(sources), norms)

    def on(self, edges: Edges) -> Array:
        out = np.empty(len(edges), dtype=self.points.dtype)

        def fill(rows: slice) -> None:
            _pair_distances(rows.start, rows.stop, edges.indptr, edges.indices,
                            self.row_points, self.points, out)  # fmt: skip

        workers.run_local(fill, edges.spans)
        return out

    def row_effects(self) -> Array:
        norms = squared_norms(self.points - self.points.mean(axis=0))
        return _double_centring(self.n * norms + norms.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class PartitionedCloud(PointCloud):
    """Coordinates in the order of `lists`. `row_lists` groups the rows by the same centres."""

    lists: Lists
    row_lists: Lists


@dataclass(frozen=True, eq=False)
class DistanceMatrix(Geometry):
    """All squared distances, held in memory: for coordinates too wide to multiply each pass."""

    distances: Array
    of_new_cells: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.distances.shape[0], self.distances.shape[1]

    @property
    def square(self) -> bool:
        return not self.of_new_cells

    def tiles(self, rows: slice, columns: Array | None = None) -> Iterator[Tile]:
        columns = np.arange(self.n, dtype=np.int32)
        for part in _tile_rows(rows, self.n):
            block = self.distances[part]
            yield Tile(part, columns, block, np.zeros(len(block)), np.zeros(self.n))

    def on(self, edges: Edges) -> Array:
        return self.distances[edges.rows, edges.indices]

    def row_effects(self) -> Array:
        return _double_centring(self.distances.sum(axis=1))


@dataclass(frozen=True, eq=False)
class GivenEdges(Geometry):
    """Squared distances along given symmetric edges; all other pairs are infinitely far."""

    distances: Csr

    @property
    def shape(self) -> tuple[int, int]:
        return self.distances.shape[0], self.distances.shape[1]

    def tasks(self) -> list[slice]:
        return workers.spans(self.n, 2048)

    def tiles(self, rows: slice, columns: Array | None = None) -> Iterator[Tile]:
        edges = Edges.of(self.distances)
        for part in _tile_rows(rows, 4096):
            own = edges.part(part)
            columns, place = np.unique(own.indices, return_inverse=True)
            block = np.full((own.n, len(columns)), np.inf)
            block[own.rows, place] = self.distances.data[edges.entries(part)]
            yield Tile(
                part, columns.astype(np.int32), block, np.zeros(own.n), np.zeros(len(columns))
            )

    def on(self, edges: Edges) -> Array:
        known = Edges.of(self.distances)
        keys, wanted = (e.rows.astype(np.int64) * self.n + e.indices for e in (known, edges))
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[place] == wanted, self.distances.data[place], np.inf)

    def row_effects(self) -> Array:
        edges = Edges.of(self.distances)
        normal = edges.matrix(np.ones(len(edges))) + sparse.diags(edges.degree.astype(float))
        return cg(normal, edges.row_sums(self.distances.data), rtol=1e-12, maxiter=500)[0]


@vectorised
def _pair_distances(
    start: int, stop: int, indptr: Array, indices: Array, sources: Array, targets: Array, out: Array
) -> None:
    for i in range(start, stop):
        source = sources[i]
        for at in range(indptr[i], indptr[i + 1]):
            target = targets[indices[at]]
            total = out.dtype.type(0)
            for c in range(len(source)):
                gap = source[c] - target[c]
                total += gap * gap
            out[at] = total
