"""Whole rows of the one-bandwidth kernel: the heaviest entries exactly, and the tail by tiles.

The tail covers every pair, or else the nearest lists whole and a weighted sample of the others,
which makes a pass linear in the cells.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.affinity import moments
from dsscanpy._core.affinity.moments import Moments, of_row
from dsscanpy._core.runtime import memory, workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.affinity.kernel import Kernel
    from dsscanpy._core.geometry.distances import Geometry, PartitionedCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.geometry.partition import Lists
    from dsscanpy._core.plan import Limits

_HEAVY_ENTRIES = 32  # per row; none of the rest then weighs over 3%, so the tail is smooth
_FEWEST_REPAIRED = 256  # rows by brute force, at any size: as many as calibrate a search
_DECAY = 1.7  # the sampled share falls with this power of the rank; above 1, the sample is bounded
_LISTS_PER_TASK = 8  # some hundredths of a second of work
_BYTES_PER_ROW = 2_100  # the measured peak of a solve


def heavy_edges(cells: DistinctCells, kernel: Kernel) -> tuple[Edges, Array]:
    """The symmetric pattern of each row's heaviest entries, and their squared distances."""
    found = search.heaviest(cells, Ranking.of(kernel.potential, kernel.bandwidth), _HEAVY_ENTRIES)
    edges = Edges.directed(found.columns, cells.n).symmetric()
    return edges, cells.geometry.on(edges)


def with_missed(cells: DistinctCells, kernel: Kernel, edges: Edges, rows: Array) -> Edges:
    """With the heaviest entries of `rows`, which have such in their tails. The worst come first."""
    most = max(_FEWEST_REPAIRED, cells.plan.limits.affordable_pairs // cells.n)
    if cells.plan.search == "all pairs" or len(rows) > most:
        edges = edges.union(heavy_edges(cells, kernel)[0])
    if cells.plan.search == "all pairs":
        return edges
    # Their entries may lie in lists that the search does not reach.
    rows, ranking = rows[:most], Ranking.of(kernel.potential, kernel.bandwidth)
    columns = search.exactly(cells, ranking, _HEAVY_ENTRIES, rows).columns
    extra = Edges.between(np.repeat(rows, columns.shape[1]), columns.ravel(), cells.n)
    return edges.union(extra.symmetric())


def require_room(n: int) -> None:
    """For the heavy entries of `n` rows, and the work on them."""
    memory.require(_BYTES_PER_ROW * n, f"The row sums of {n:,} cells", "Use fewer cells.")


def of_kernel(cells: DistinctCells, kernel: Kernel, s: float) -> Moments:
    """The moments of whole rows of cells among themselves."""
    require_room(cells.n)
    return of_rows(cells, kernel, *heavy_edges(cells, kernel), s)


def of_rows(
    cells: DistinctCells, kernel: Kernel, edges: Edges, distances: Array, s: float
) -> Moments:
    """The moments of whole rows, given their heaviest entries."""
    heavy = moments.of_edges(edges, kernel.on(edges, distances), s)
    return heavy.plus(of_tail(cells, kernel, edges, s))


def of_tail(cells: DistinctCells, kernel: Kernel, edges: Edges, s: float) -> Moments:
    """The moments of the entries outside the pattern and off the diagonal."""
    if cells.plan.row_sums == "sampled":
        cloud = cast("PartitionedCloud", cells.resolving(kernel.potential, kernel.bandwidth))
        homes, bounds = workers.spans(len(cloud.lists), _LISTS_PER_TASK), cloud.row_lists.offsets
        parts = ((h, edges.part(slice(bounds[h.start], bounds[h.stop]))) for h in homes)
        blocks = workers.map_blocks(_sampled_tail, parts, cloud, kernel, s, cells.plan.limits)
    else:
        parts = ((rows, edges.part(rows)) for rows in cells.geometry.tasks())
        blocks = workers.map_blocks(_whole_tail, parts, cells.geometry, kernel, s)
    return Moments(*np.concatenate(list(blocks)).T)


def _whole_tail(task: tuple[slice, Edges], geometry: Geometry, kernel: Kernel, s: float) -> Array:
    rows, edges = task
    return np.concatenate(_tail(geometry, kernel, s, rows, edges, rows.start, None, None))


def _sampled_tail(
    task: tuple[slice, Edges], geometry: PartitionedCloud, kernel: Kernel, s: float, limits: Limits
) -> Array:
    homes, edges = task
    row_lists = geometry.row_lists
    first_row = int(row_lists.offsets[homes.start])
    blocks = [np.empty((0, len(Moments._fields)))]
    for home in range(homes.start, homes.stop):
        rows = row_lists.span(home)
        if rows.stop > rows.start:
            sample = _sample(geometry.lists, home, limits)
            blocks += _tail(geometry, kernel, s, rows, edges, first_row, *sample)
    return np.concatenate(blocks)


def _sample(lists: Lists, home: int, limits: Limits) -> tuple[Array, Array]:
    """Columns for the rows of list `home`, and how many cells each stands for."""
    sizes, order = np.diff(lists.offsets), lists.by_distance(home)
    closer = np.empty(len(lists))
    closer[order] = np.cumsum(sizes[order]) - sizes[order]
    rate = np.minimum(1, (limits.unsampled_cells / np.maximum(closer, 1)) ** _DECAY)
    rate = np.maximum(rate, limits.farthest_sample / lists.offsets[-1])
    generator = np.random.default_rng(home)  # the same sample in every pass
    taken = np.minimum(sizes, (rate * sizes + generator.random(len(lists))).astype(np.int64))
    holder = np.repeat(np.arange(len(lists)), taken)
    place = np.arange(len(holder)) - np.repeat(np.cumsum(taken) - taken, taken)
    skip = (generator.random(len(lists)) * (sizes - taken + 1)).astype(np.int64)
    stands_for = np.where(rate * sizes >= 1, sizes / np.maximum(taken, 1), 1 / rate)
    columns = lists.offsets[holder] + skip[holder] + place
    return columns.astype(np.int32), stands_for[holder].astype(np.float32)


def _tail(
    geometry: Geometry,
    kernel: Kernel,
    s: float,
    rows: slice,
    edges: Edges,
    first_row: int,
    columns: Array | None,
    stands_for: Array | None,
) -> list[Array]:
    blocks = []
    for tile in geometry.tiles(rows, columns):
        dtype, part = tile.cross.dtype, tile.rows
        weights = (
            np.ones(len(tile.columns), dtype)
            if stands_for is None
            else stands_for.astype(dtype, copy=False)
        )
        by_row = tile.row_term - kernel.row_potential[part]
        indptr = edges.indptr[part.start - first_row : part.stop - first_row + 1]
        blocks.append(
            _tile_moments(
                tile.cross, by_row, tile.column_term, kernel.potential, kernel.bandwidth,
                tile.columns, weights, part.start if geometry.square else -1, indptr, edges.indices,
                float(s),
            )
        )  # fmt: skip
    return blocks


@vectorised
def _tile_moments(
    cross: Array,
    row_term: Array,
    column_term: Array,
    potential: Array,
    bandwidth: float,
    columns: Array,
    stands_for: Array,
    first_own: int,
    indptr: Array,
    indices: Array,
    s: float,
) -> Array:
    """Leaves out the pattern and, unless `first_own` is -1, the diagonal."""
    m, out = len(columns), np.empty((len(cross), 5))
    shift, costs = np.empty(m, cross.dtype), np.empty(m, cross.dtype)
    for j in range(m):
        shift[j] = column_term[j] - potential[columns[j]]
    skipped = np.empty(np.diff(indptr).max() + 1, np.int32)
    places = np.empty(len(skipped), np.int32)
    for r in range(len(cross)):
        line, count = cross[r], indptr[r + 1] - indptr[r] + 1
        for j in range(m):
            costs[j] = line[j] + shift[j]
        for k in range(count):
            skipped[k] = (
                indices[indptr[r] + k] if k < count - 1 else first_own + r * (first_own >= 0)
            )
            places[k] = 0
        size = m
        while size > 1:  # the row's binary searches run side by side, so their loads overlap
            half = size >> 1
            for k in range(count):
                places[k] += half * (columns[np.uint64(places[k] + half)] <= skipped[k])
            size -= half
        for k in range(count):
            if columns[places[k]] == skipped[k]:
                costs[places[k]] = np.inf
        of_row(costs, stands_for, row_term[r], bandwidth, s, out[r])
    return out
