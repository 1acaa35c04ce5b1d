"""Plain nearest neighbours by our search alone, beside FAISS and pipnn from the extra `peers`.

Run it as `python -m benchmarks.speed.search`, and keep the machine otherwise idle.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dsscanpy._core import search as our_search
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.plan import Plan
from dsscanpy._core.runtime import workers
from dsscanpy._core.search.ranking import Ranking

from benchmarks import exact_rows, harness, inputs
from benchmarks.exact_rows import K
from benchmarks.harness import Figures, in_new_process, timed

SETS = ("tissue 100,000", "tissue 1,000,000")


def _our_neighbors(points: np.ndarray) -> np.ndarray:
    plan, n = Plan.for_points(points.shape, "adaptive graph"), len(points)
    with workers.running(2):
        cells = DistinctCells.of_points(points, CellOrder.unchanged(n), plan, 0)
        # The search calibrates itself on a third of what it is asked for, as the graph does.
        heaviest = our_search.heaviest(cells, Ranking.of(np.zeros(n), 1.0), 3 * K)
    nearest = np.take_along_axis(heaviest.columns, np.argsort(heaviest.scores)[:, :K], axis=1)
    return cells.order.to_caller(cells.order.cell_of_row[nearest])


def _faiss_neighbors(points: np.ndarray) -> np.ndarray:
    """An inverted file with lists as long as ours, of which it scans as many as we may."""
    import faiss

    index = faiss.index_factory(points.shape[1], f"IVF{len(points) // 256},Flat")
    index.cp.niter, index.cp.max_points_per_centroid = 6, 40
    index.train(points)
    index.add(points)
    index.nprobe = 32 if len(points) >= 10**6 else 12
    return index.search(points, K + 1)[1]


def _pipnn_neighbors(points: np.ndarray) -> np.ndarray:
    from pipnn import PiPNNTransformer

    return PiPNNTransformer(K, n_jobs=2).fit_transform(points).indices.reshape(len(points), -1)


def searched(search: Callable[[np.ndarray], np.ndarray]) -> list[Figures]:
    """From the coordinates to each cell's nearest, on each set."""
    search(inputs.named("tissue 6,000").X)
    results = []
    for name in SETS:
        points = inputs.named(name).X
        nearest, spent = timed(search, points)
        recall = exact_rows.plain_recall(points, nearest.__getitem__)
        results.append({"seconds": spent, "recall": recall})
    return results


def searches() -> None:
    """Each search in a process of its own."""
    methods = {"dsscanpy": _our_neighbors, "FAISS": _faiss_neighbors, "pipnn": _pipnn_neighbors}
    rows = [
        {"data": name, "search": method, **figures}
        for method, search in methods.items()
        for name, figures in zip(SETS, in_new_process(searched, search), strict=True)
    ]
    harness.save("large_searches", harness.over_ours(rows))


if __name__ == "__main__":
    harness.main(searches)
