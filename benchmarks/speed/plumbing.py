"""Each hand-written loop against plain numba, NumPy or SciPy, for `docs/hand_written.md`.

Both sides get the same input on one thread, take turns, and must agree.
"""

from __future__ import annotations

import sys
import time
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple
from unittest.mock import patch

import numba
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

import dsscanpy as ds
from dsscanpy._core import search
from dsscanpy._core.affinity.adaptive import sweeps
from dsscanpy._core.affinity.one_bandwidth import moments
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.pca import products
from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.plan import Plan
from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.search import near_lists
from dsscanpy._core.search.ranking import FAR_WIDER, LAST, Ranking
from dsscanpy._core.search.shortlists import offer
from dsscanpy._core.sparse import block_product, hubs
from dsscanpy._core.sparse.edges import Edges

from benchmarks import harness

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from dsscanpy._core.types import Array, Csr

# The graph has this many cells, so that 32 vectors over it do not fit the processor's cache.
_GRAPH_CELLS = 300_000
# The search and the sweeps run on this many cells.
_SEARCHED_CELLS = 30_000
# Each side runs this often after a warm-up, and its best time counts.
_REPEATS = 5
# The plain loops may reorder their sums, as ours do, so that LLVM is free to vectorise them.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
}
_plain = numba.njit(**_OPTIONS)
# Like ours, a loop that is called for every row need not count references to its arrays.
_uncounted = numba.njit(**_OPTIONS, _nrt=False)


class Case(NamedTuple):
    """One job, done by our code and by plain rivals. Each side returns an array to compare."""

    job: str
    ours: Callable[[], Any]
    rivals: dict[str, Callable[[], Any]]
    # The sides may differ by this share of the largest value.
    tolerance: float = 1e-4


@cache
def _points(n: int) -> Array:
    """Fifty coordinates of 20 types, whose spread falls from one coordinate to the next."""
    generator = np.random.default_rng(0)
    types = 3 * generator.normal(size=(20, 50))[generator.integers(20, size=n)]
    return ((types + generator.normal(size=(n, 50))) / np.arange(1, 51) ** 0.7).astype(np.float32)


@cache
def _cells(n: int) -> DistinctCells:
    plan = Plan.for_points((n, 50), "adaptive graph")
    return DistinctCells.of_points(_points(n), CellOrder.unchanged(n), plan, 0)


@cache
def _graph(n: int) -> Csr:
    """The default graph, in the order in which the solvers hold it."""
    adata = AnnData(obsm={"points": _points(n)})
    ds.pp.neighbors(adata, use_rep="points")
    return _cells(n).order.pairs_to_solver(adata.obsp["connectivities"])


@cache
def _counts() -> Csr:
    """About one block of counts, as the PCA reads them."""
    return ds.datasets.simulated_counts(2000, 15_000).X.astype(np.float32)


# Products of a sparse matrix with a block of vectors


@_plain
def _times(indptr: Array, indices: Array, values: Array, block: Array, out: Array) -> Array:
    total = np.empty(block.shape[1], block.dtype)
    for i in range(len(out)):
        for k in range(len(total)):
            total[k] = 0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, value = np.uint64(indices[at]), values[at]
            for k in range(len(total)):
                total[k] += value * block[j, k]
        for k in range(len(total)):
            out[i, k] = total[k]
    return out


@cache
def _fixed_times(width: int) -> Callable[..., Array]:
    """A plain product whose width is known when it is compiled, so that LLVM can unroll it."""

    @_plain
    def times(indptr: Array, indices: Array, values: Array, block: Array, out: Array) -> Array:
        total = np.empty(width, block.dtype)
        for i in range(len(out)):
            for k in range(width):
                total[k] = 0
            for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j, value = np.uint64(indices[at]), values[at]
                for k in range(width):
                    total[k] += value * block[j, k]
            for k in range(width):
                out[i, k] = total[k]
        return out

    return times


@cache
def _fixed_transposed(width: int) -> Callable[..., Array]:
    @_plain
    def add(indptr: Array, indices: Array, values: Array, scores: Array, out: Array) -> Array:
        for i in range(len(scores)):
            for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j, value = np.uint64(indices[at]), values[at]
                for k in range(width):
                    out[j, k] += value * scores[i, k]
        return out

    return add


@_plain
def _transposed(indptr: Array, indices: Array, values: Array, scores: Array, out: Array) -> Array:
    for i in range(len(scores)):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, value = np.uint64(indices[at]), values[at]
            for k in range(scores.shape[1]):
                out[j, k] += value * scores[i, k]
    return out


def _vectors(n: int, width: int) -> Array:
    block = simd.aligned((n, width), np.float32)
    return np.random.default_rng(0).random(dtype=np.float32, out=block)


def pca_products() -> Iterator[Case]:
    """The two halves of a pass of the PCA over one block."""
    matrix, width = _counts(), products.LANES
    block, (n, n_genes) = Block.of(matrix), matrix.shape
    loadings, scores = _vectors(n_genes, width), _vectors(n, width)
    yield Case(
        "PCA: counts times 64 vectors",
        lambda: products.times(*block, loadings),
        {
            "numba": lambda: _times(*block, loadings, products.zeros(n)),
            "numba, fixed width": lambda: _fixed_times(width)(*block, loadings, products.zeros(n)),
            "SciPy": lambda: matrix @ loadings,
        },
    )

    def ours() -> Array:
        products.add_transposed(*block, scores, out := products.zeros(n_genes))
        return out

    yield Case(
        "PCA: transposed counts times 64 vectors",
        ours,
        {
            "numba": lambda: _transposed(*block, scores, products.zeros(n_genes)),
            "numba, fixed width": lambda: _fixed_transposed(width)(
                *block, scores, products.zeros(n_genes)
            ),
            "SciPy": lambda: matrix.T @ scores,
        },
    )


def _graph_product(graph: Csr, width: int) -> Case:
    n, edges = graph.shape[0], Edges.of(graph)
    block, out = _vectors(n, width), block_product.zeros(n, width)
    arrays = graph.indptr, graph.indices, graph.data, block, out

    def ours() -> Array:
        out[:] = 0
        block_product.of_graph(edges, graph.data, block, out)
        return out

    rivals = {
        "numba": partial(_times, *arrays),
        "numba, fixed width": partial(_fixed_times(width), *arrays),
        "SciPy": partial(graph.dot, block),
    }
    return Case(f"graph of {n:,} cells times {width} vectors", ours, rivals)


def graph_products() -> Iterator[Case]:
    """A step of the eigensolver, or of smoothing, on a small graph and on a large one."""
    for n in (_SEARCHED_CELLS, _GRAPH_CELLS):
        yield from (_graph_product(_graph(n), width) for width in (32, 64))


# The search in near lists


@_uncounted
def _offer_to_heap(
    lists: Any, row: int, line: Array, term: float, width: float, widths: Array, targets: Array,
    own: int,
) -> None:  # fmt: skip
    """Keep a row's `k` lowest scores in a heap, whose top is the bar that a score must beat."""
    columns, scores, k = lists.columns, lists.scores, lists.k
    bar, lists.filled[row] = scores[row, 0], k
    for j in range(len(targets)):
        if line[j] + term >= (widths[j] + width) * bar or targets[j] == own:
            continue
        score = (line[j] + term) / (widths[j] + width)
        if widths[j] > FAR_WIDER * width:
            score = max(score, np.float32(0)) + np.float32(LAST)
        if score >= bar:
            continue
        at, child = np.uint64(0), np.uint64(1)
        while child < k:
            right = child + np.uint64(1)
            child += np.uint64((right < k) & (scores[row, right] > scores[row, child]))
            if scores[row, child] <= score:
                break
            columns[row, at], scores[row, at] = columns[row, child], scores[row, child]
            at, child = child, child + child + np.uint64(1)
        columns[row, at], scores[row, at] = targets[j], score
        bar = scores[row, 0]


@_plain
def _around(points: Array, chosen: Array, origin: Array, potential: Array) -> tuple[Array, Array]:
    gaps = np.empty((len(chosen), len(origin)), points.dtype)
    term = np.empty(len(chosen), points.dtype)
    for j in range(len(chosen)):
        point, norm = np.uint64(chosen[j]), points.dtype.type(0)
        for c in range(len(origin)):
            gaps[j, c] = gap = points[point, c] - origin[c]
            norm += gap * gap
        term[j] = norm - potential[point]
    return gaps, term


@_plain
def _scan_with_blas(
    best: Any, panel: Any, visits: Any, sources: Array, row_potential: Array, row_width: Array,
    own: Array, points: Array, _start: int, potential: Array, bandwidth: Array, offsets: Array,
    centres: Array, room: Array, widths: Array,
) -> None:  # fmt: skip
    """Like `near_lists._scan`, with one product of BLAS for up to 256 of a list's visitors."""
    line = panel.column_term
    for k in range(len(visits.probed)):
        probed = visits.probed[k]
        members, origin = room[: offsets[probed + 1] - offsets[probed]], centres[probed]
        for j in range(len(members)):
            members[j], widths[j] = offsets[probed] + j, bandwidth[offsets[probed] + j]
        right, column_term = _around(points, members, origin, potential)
        right = np.ascontiguousarray(np.float32(-2) * right.T)
        line[len(members) :] = np.inf
        for first in range(visits.starts[k], visits.starts[k + 1], 256):
            rows = visits.rows[first : min(first + 256, visits.starts[k + 1])]
            left, row_term = _around(sources, rows, origin, row_potential)
            cross = left @ right
            for r in range(len(rows)):
                for j in range(len(members)):
                    line[j] = cross[r, j] + column_term[j]
                row = np.int64(rows[r])
                offer(best, row, line, row_term[r], row_width[row], widths, members, own[row])


def searches() -> Iterator[Case]:
    """The whole search for 45 neighbours, with its products or its selection replaced."""
    cells, ranking = _cells(_SEARCHED_CELLS), Ranking.of(np.zeros(_SEARCHED_CELLS), 1.0)

    def ours() -> Array:
        return search.heaviest(cells, ranking, 45).scores.sum(axis=1)

    def scanning(scan: Callable[..., None]) -> Callable[[], Array]:
        return patch.object(near_lists, "_scan", scan)(ours)

    yield Case("search: distances", ours, {"BLAS": scanning(_scan_with_blas)})
    with patch.object(near_lists, "offer", _offer_to_heap):
        with_heap = scanning(_uncounted(near_lists._scan.py_func))
        with_heap()  # Numba reads the patched name when it compiles.
    yield Case("search: selection", ours, {"numba, a heap": with_heap})


# Sums of exponentials over rows


@_plain
def _moments_in_lanes(costs: Array, ones: Array, sums: Array) -> None:
    for i in range(len(costs)):
        moments.add(costs[i], costs.shape[1], ones, 0.0, 1.0, 2.0, sums[i])


@_plain
def _from_the_largest(costs: Array, z: Array, sums: Array) -> None:
    for i in range(len(costs)):
        lowest = costs[i, 0]
        for j in range(costs.shape[1]):
            lowest = min(lowest, costs[i, j])
        for j in range(costs.shape[1]):
            z[i, j] = max(lowest - costs[i, j], costs.dtype.type(-40))
        sums[i, 0] = -lowest


@_plain
def _weighted_sums(z: Array, weights: Array, stands_for: Array, sums: Array) -> None:
    for i in range(len(z)):
        total = first = second = power = z.dtype.type(0)
        for j in range(z.shape[1]):
            mass = weights[i, j] * stands_for[j]
            total, first = total + mass, first + mass * z[i, j]
            second, power = second + mass * z[i, j] * z[i, j], power + mass * weights[i, j]
        sums[i, 1], sums[i, 2], sums[i, 3], sums[i, 4] = total, first, second, power


@_plain
def _exp_in_numba(values: Array, out: Array) -> None:
    values, out = values.ravel(), out.ravel()
    for k in range(len(values)):
        out[k] = np.exp(values[k])


_EXPONENTIALS = {"numba": _exp_in_numba, "numba around `np.exp`": np.exp}


def row_moments() -> Iterator[Case]:
    """The sums of the paper's kernel over tiles that are in the cache, in both precisions."""
    for dtype in (np.float32, np.float64):
        tiles = [20 * np.random.default_rng(0).random((128, 256), dtype)] * 100
        ones, (z, weights) = np.ones(256, dtype), np.empty((2, 128, 256), dtype)

        def ours(tiles: list[Array] = tiles, ones: Array = ones) -> Array:
            for costs in tiles:
                _moments_in_lanes(costs, ones, sums := moments.no_sums(len(costs)))
            return sums

        def plain(exp: Any, tiles: list[Array], ones: Array, z: Array, weights: Array) -> Array:
            for costs in tiles:
                _from_the_largest(costs, z, sums := moments.no_sums(len(costs)))
                exp(z, weights)
                _weighted_sums(z, weights, ones, sums)
            return sums

        rivals = {k: partial(plain, f, tiles, ones, z, weights) for k, f in _EXPONENTIALS.items()}
        yield Case(f"the paper's row sums, {dtype.__name__}", ours, rivals)


@_plain
def _gather(
    indptr: Array, indices: Array, costs: Array, cells: Array, own: Array, repulsion: float,
    z: Array, inverse: Array, contrast: Array, seen: Array,
) -> None:  # fmt: skip
    kappa = np.float32(repulsion)
    for i in range(len(own)):
        f, e, r = own[i, 0], own[i, 1], own[i, 2] * kappa
        entries = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
        largest, log_around = np.float32(-np.inf), np.float32(0)
        for at in entries:
            j = np.uint64(indices[at])
            inverse[at] = narrow = np.float32(2) / (e + cells[j, 1])
            contrast[at] = other = cells[j, 2]
            z[at] = exponent = (f + cells[j, 0] - costs[at]) * narrow - r * other
            largest, log_around = max(largest, exponent), log_around + cells[j, 3]
        for at in entries:
            z[at] = max(z[at] - largest, np.float32(-40))
        seen[0, i], seen[5, i] = largest, log_around / (indptr[i + 1] - indptr[i])


@_plain
def _reduce(
    indptr: Array, weights: Array, z: Array, inverse: Array, contrast: Array, seen: Array
) -> None:
    for i in range(len(indptr) - 1):
        total = mean = square = narrow = other = other_square = np.float32(0)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            w, r = weights[at], contrast[at]
            total, mean, square = total + w, mean + w * z[at], square + w * z[at] * z[at]
            narrow, other = narrow + w * inverse[at], other + w * r
            other_square += w * r * r
        mean, other = mean / total, other / total
        seen[1, i], seen[2, i], seen[3, i] = total, mean, square / total - mean * mean
        seen[4, i], seen[6, i] = total / narrow, other
        seen[7, i] = other_square / total - other * other


def adaptive_sweeps() -> Iterator[Case]:
    """What each row of the adaptive kernel sees along its 45 candidates and their reverses."""
    n, generator = _SEARCHED_CELLS, np.random.default_rng(0)
    nearest = search.heaviest(_cells(n), Ranking.of(np.zeros(n), 1.0), 45).columns
    edges = Edges.directed(nearest, n).symmetric()
    costs = 10 * generator.random(len(edges), np.float32)
    cells, seen = 1 + generator.random((n, 4), np.float32), np.empty((8, n), np.float32)
    parts = [(rows, edges.part(rows)) for rows in workers.spans(n, 512)]

    def ours() -> Array:
        scratch = np.zeros((4, simd.padded(int(edges.degree.max()))), np.float32)
        sweeps._look(0, n, edges.indptr, edges.indices, costs, cells, cells, 0.3, scratch, seen)
        return seen

    def plain(exp: Callable[[Array, Array], Any]) -> Array:
        for rows, part in parts:
            weights, *along = np.empty((4, len(part)), np.float32)
            own_costs, out = costs[edges.entries(rows)], seen[:, rows]
            _gather(part.indptr, part.indices, own_costs, cells, cells[rows], 0.3, *along, out)
            exp(along[0], weights)
            _reduce(part.indptr, weights, *along, out)
        return seen

    yield Case("adaptive sweep", ours, {k: partial(plain, f) for k, f in _EXPONENTIALS.items()})


def unions() -> Iterator[Case]:
    """Joining each cell's 45 candidates with their reverses."""
    n = _SEARCHED_CELLS
    edges = Edges.directed(search.heaviest(_cells(n), Ranking.of(np.zeros(n), 1.0), 45).columns, n)
    back = Edges.of(edges.matrix().tocsc())
    rivals = {"SciPy's sum": lambda: (edges.matrix() + back.matrix()).indices}
    yield Case("joining two sets of edges", lambda: edges.union(back).indices, rivals, 0)


# Matching rows to columns


def _unmatched_by_flow(edges: Edges) -> int:
    n = edges.n
    heads = np.concatenate([edges.indices + n, np.full(n, 2 * n + 1), np.arange(n)], dtype=np.int32)
    indptr = np.cumsum(np.concatenate([[0], edges.degree, np.ones(n), [n, 0]]), dtype=np.int32)
    network = sparse.csr_matrix((np.ones_like(heads), heads, indptr), (2 * n + 2,) * 2)
    return n - int(maximum_flow(network, 2 * n, 2 * n + 1).flow_value)


def matchings() -> Iterator[Case]:
    """Counting the rows of a plain graph of noisy cells that find no column of their own."""
    n = _SEARCHED_CELLS
    noise = np.random.default_rng(0).exponential(3, n)
    nearest = search.heaviest(_cells(n), Ranking.of(-noise, 1.0), 14).columns
    edges = Edges.directed(nearest, n).symmetric()
    rivals = {"SciPy's `maximum_flow`": partial(_unmatched_by_flow, edges)}
    yield Case("matching rows to columns", partial(hubs.n_unmatched, edges), rivals, 0)


def measured(case: Case) -> dict[str, Any]:
    """Check that the sides agree, and set our best time against that of the fastest rival."""
    expected = np.array(case.ours())
    for name, rival in case.rivals.items():
        error = np.abs(rival() - expected).max() / np.abs(expected).max()
        if not error <= case.tolerance:
            msg = f"In {case.job!r}, {name} differs from our code by {error:.1e}."
            raise AssertionError(msg)
    sides = {"ours": case.ours, **case.rivals}
    best = dict.fromkeys(sides, np.inf)
    for _ in range(_REPEATS):
        for name, side in sides.items():
            start = time.perf_counter()
            side()
            best[name] = min(best[name], time.perf_counter() - start)
    ratios = {name: best[name] / best["ours"] for name in case.rivals}
    print(case.job, {name: round(ratio, 2) for name, ratio in ratios.items()}, flush=True)
    slowest = max(ratios.values())
    fastest = min(ratios, key=ratios.__getitem__)
    return {
        "job": case.job,
        "ours, ms": 1000 * best["ours"],
        "fastest plain version": fastest,
        "its time over ours": f"{ratios[fastest]:.2f}",
        "the slowest one's": f"{slowest:.2f}" if len(ratios) > 1 else "",
    }


def main() -> None:
    """Write the table. With the names of groups as arguments, only print their ratios."""
    harness.configure()
    groups = (pca_products, graph_products, searches, row_moments, adaptive_sweeps,
              unions, matchings)  # fmt: skip
    chosen = [group for group in groups if group.__name__ in sys.argv[1:]]
    with workers.running(1):
        rows = [measured(case) for group in chosen or groups for case in group()]
    if not chosen:
        harness.save("hand_written", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
