"""Squared distances between distinct cells, served in tiles so that no n-by-n array is needed.

They come from coordinates (`PointCloud`), a full matrix (`DistanceMatrix`) or a sparse graph
(`GivenEdges`). The search and both solvers see only the interface, `Geometry`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from dsscanpy._core.geometry import near_centres
from dsscanpy._core.geometry.held import Held, Outline
from dsscanpy._core.geometry.panels import prefetch_point
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.runtime.pieces import Piece, Resident
from dsscanpy._core.runtime.simd import item
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator

    from dsscanpy._core.geometry.partition import Lists

# A tile of this many entries is a few MB, so it is still in the cache when it is read.
_TILE_ENTRIES = 524_288
# A task of this many takes some hundredths of a second. It is worth sending, and Ctrl-C is seen.
_TASK_ENTRIES = 8_000_000
# An origin is the median of this many rows, which a few outliers cannot move.
_ORIGIN_SAMPLE = 15
# A cell's coordinates are asked for this many edges before they are read (empirical).
_AHEAD = 12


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
        """The number of rows, and the number of cells that they can link to."""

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
    def tiles(self, rows: slice) -> Iterator[Tile]:
        """Cover `rows` by tiles that have all columns."""

    def blocks(self, rows: slice) -> Iterator[Tile]:
        """Cover `rows` in the fastest way: a tile may have only some columns, and is reused."""
        return self.tiles(rows)

    def tiles_of(self, chosen: Array) -> Iterator[Tile]:
        """Cover a few rows from anywhere. The tiles number them from 0."""
        for place, row in enumerate(chosen):
            for tile in self.tiles(slice(row, row + 1)):
                yield tile._replace(rows=slice(place, place + 1))

    @abstractmethod
    def on(self, edges: Edges) -> Array:
        """The squared distance along each edge, exactly symmetric."""

    def costs(self, edges: Edges, row_potential: Array, potential: Array) -> Array:
        """`D_ij - f_i - f_j` along the edges: small numbers, which float32 then holds well."""
        return edges.shifted(self.on(edges), -row_potential, -potential).astype(np.float32)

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
    """Coordinates, centred unless partitioned. With `queries`, the rows are those new points."""

    points: Array
    queries: Array | None = None
    # The products in tiles are taken in this precision.
    precision: type[np.floating] = np.float64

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

    def tiles(self, rows: slice) -> Iterator[Tile]:
        columns = np.arange(self.n, dtype=np.int32)
        for part in _tile_rows(rows, self.n):
            sources = self.row_points[part].astype(self.precision, copy=False)
            cross = (-2 * sources) @ self.points.T
            yield Tile(part, columns, cross, squared_norms(sources), self._norms)

    def blocks(self, rows: slice) -> Iterator[Tile]:
        # BLAS packs both sides anew for each product, which only a square one makes up for.
        sources = self.row_points[rows].astype(np.float64)
        left, norms = -2 * sources, squared_norms(sources)
        parts = workers.spans(self.n, _TILE_ENTRIES // 2 // len(left))
        room = np.empty(len(left) * parts[0].stop)
        for part in parts:
            columns = np.arange(part.start, part.stop, dtype=np.int32)
            cross = room[: len(left) * len(columns)].reshape(len(left), -1)
            np.matmul(left, self.points[part].T, out=cross)
            yield Tile(rows, columns, cross, norms, self._norms[part])

    def tiles_of(self, chosen: Array) -> Iterator[Tile]:
        # No one origin is near all of these rows, so their products are in float64.
        sources, width = self.row_points[chosen], _TILE_ENTRIES // max(len(chosen), 64)
        for block in workers.spans(self.n, width):
            origin = np.median(self.points[block][:_ORIGIN_SAMPLE], axis=0).astype(np.float64)
            left, right = sources - origin, self.points[block] - origin
            columns = np.arange(block.start, block.stop, dtype=np.int32)
            yield Tile(
                slice(0, len(left)),
                columns,
                (-2 * left) @ right.T,
                squared_norms(left),
                squared_norms(right),
            )

    def on(self, edges: Edges) -> Array:
        return self._along(edges, np.zeros(edges.n), np.zeros(self.n), np.float64)

    def costs(self, edges: Edges, row_potential: Array, potential: Array) -> Array:
        return self._along(edges, row_potential, potential, np.float32)

    def _along(self, edges: Edges, row_potential: Array, potential: Array, dtype: type) -> Array:
        out: Array = np.empty(len(edges), dtype=dtype)

        def fill(rows: slice) -> None:
            _pair_costs(rows.start, rows.stop, edges.indptr, edges.indices, self.row_points,
                        self.points, row_potential, potential, out)  # fmt: skip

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
    _tables: dict[int, Array] = field(default_factory=dict)

    def near_lists(self, count: int) -> Array:
        """For each list, itself and then the nearest others, up to `count` in all."""
        if (count := min(count, len(self.lists))) not in self._tables:
            self._tables[count] = near_centres.table(self.lists.centres, count)
        return self._tables[count]

    @cached_property
    def outline(self) -> Outline:
        """What every task needs, which is little beside the coordinates."""
        lists = replace(self.lists, from_centre=self.lists.from_centre[:0])
        stride = max(1, self.n // limits().spread_cells)
        return Outline(lists, self.precision, self.square, self.points[::stride], stride)

    def held(self, lists: Array) -> Held:
        """The coordinates for a task that reads these lists: on a cluster, only nearby ones."""
        if not workers.on_cluster():
            return Held.whole(self.points)
        starts, pieces = self._pieces
        needed = np.unique(np.searchsorted(starts, self.lists.offsets[lists], side="right") - 1)
        return Held(starts[needed], tuple(pieces[k] for k in needed))

    @cached_property
    def _pieces(self) -> tuple[Array, list[Piece]]:
        starts = self.lists.offsets[: -1 : limits().piece_lists]
        return starts, [Piece.of(part) for part in np.split(self.points, starts[1:])]

    def resolving(self, potential: Array, largest_term: Array | float) -> PartitionedCloud:
        """Change to float64 if a cell's potential or `from_centre` is over its `largest_term`."""
        fits = (np.maximum(np.abs(potential), self.lists.from_centre) <= largest_term).all()
        return self if fits or self.precision == np.float64 else self.in_float64

    @cached_property
    def in_float64(self) -> PartitionedCloud:
        """The same cloud, with all arithmetic in float64."""
        lists = replace(self.lists, centres=self.lists.centres.astype(np.float64))
        return PartitionedCloud(
            self.points.astype(np.float64, copy=False),
            None if self.queries is None else self.queries.astype(np.float64, copy=False),
            lists=lists,
            row_lists=replace(self.row_lists, centres=lists.centres),
            _tables=self._tables,
        )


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

    def tiles(self, rows: slice) -> Iterator[Tile]:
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

    def tiles(self, rows: slice) -> Iterator[Tile]:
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
def _pair_costs(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    sources: Array,
    targets: Array,
    row_potential: Array,
    potential: Array,
    out: Array,
) -> None:
    last = len(indices) - 1
    for i in range(start, stop):
        for at in range(np.int64(indptr[i]), np.int64(indptr[i + 1])):
            prefetch_point(targets, potential, item(indices, min(at + _AHEAD, last)))
            j, total = np.uint64(item(indices, at)), 0.0
            for c in range(sources.shape[1]):
                gap = np.float64(sources[i, c]) - np.float64(targets[j, c])
                total += gap * gap
            out[np.uint64(at)] = _less(total, row_potential[i], potential[j])


@compiled
def _less(distance: float, first: float, second: float) -> float:
    return distance - (first + second)  # In this order, the result is symmetric.
