"""The jobs that `large.py` runs, one per process, and the exact answers that they are held to."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable, Iterator

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.sparse.linalg import eigsh, lobpcg
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import search as our_search
from dsscanpy._core.diffusion import diffusion_map
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.plan import Plan
from dsscanpy._core.runtime import workers
from dsscanpy._core.search.ranking import Ranking

from benchmarks import harness
from benchmarks.speed import shapes
from benchmarks.speed.workloads import Figures, peak, seconds

K, N_COMPS = 14, 15  # scanpy's defaults: the neighbours besides the cell itself, and components
_WARM_UP = ("tissue 6,000", "tissue 32,000")  # between them, they reach every path
_EXACT_ROWS, _AT_ONCE = 1_000, 20
_MOST_ITERATIONS = 100  # of LOBPCG; the residual shows where they did not suffice
_STAGES = {
    "graph": lambda adata: ds.pp.neighbors(adata, use_rep="X"),
    "noise and density": lambda adata: (ds.tl.noise(adata), ds.tl.density(adata)),
    "diffusion map": ds.tl.diffmap,
}


def _repeats(adata: AnnData) -> range:
    return range(3 if adata.n_obs < 10**6 else 1)


def _exact_rows(points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Random rows, a few at a time, with their squared distances to all other cells."""
    centred = points - points.mean(axis=0, dtype=np.float64)
    norms = (centred**2).sum(axis=1)
    # Identical cells are solved as one, so their rows are not those of the plain formula.
    _, first, copies = np.unique(norms, return_index=True, return_counts=True)
    chosen = np.random.default_rng(0).choice(first[copies == 1], _EXACT_ROWS, replace=False)
    for rows in chosen.reshape(-1, _AT_ONCE):
        distances = -2 * centred[rows] @ centred.T
        distances += norms
        distances += norms[rows, None]
        distances[np.arange(len(rows)), rows] = np.inf
        yield rows, distances


def _shared(costs: np.ndarray, listed: list[np.ndarray]) -> list[float]:
    best = np.argpartition(costs, K, axis=1)[:, :K]
    return [np.isin(true, found).mean() for true, found in zip(best, listed, strict=True)]


def _recall(points: np.ndarray, listed: Callable[[int], np.ndarray]) -> float:
    """The share of the nearest cells that are listed."""
    parts = [_shared(costs, [listed(i) for i in rows]) for rows, costs in _exact_rows(points)]
    return float(np.mean(parts))


def _against_exact(adata: AnnData) -> Figures:
    """Our lists against the heaviest entries, and our estimators against whole rows."""
    record, lists = adata.uns["neighbors"]["ds"], adata.obsp["distances"]
    f, e = record["potential"], record["cell_bandwidth"]
    solved = record.get("scalings", {}).get("automatic")
    shared, exact = [], []
    for rows, distances in _exact_rows(adata.X):
        costs = (distances - f - f[rows, None]) / (e + e[rows, None])
        shared += _shared(costs, [lists[i].indices for i in rows])
        if solved is not None:  # each row's own factor follows from its exact sum
            epsilon, least = solved["bandwidth"], (distances - solved["potential"]).min(axis=1)
            row = np.exp(((solved["potential"] - distances + least[:, None]) / epsilon).clip(-99))
            sums = row.sum(axis=1)
            entropy = -np.log(np.einsum("ij,ij->i", row, row) / sums**2)
            exact.append([rows, least - epsilon * (np.log(sums) - entropy / 2), entropy])
    figures = {"our recall": np.mean(shared), "our recall by weight": record["recall"]}
    figures["largest error of a row sum"] = record["residual"]
    if exact:
        rows, *truths = np.concatenate(exact, axis=1)
        for name, truth in zip(("noise", "density"), truths, strict=True):
            found = adata.obs[f"ds_{name}"].to_numpy()[rows.astype(int)]
            figures[f"{name}: Spearman"] = spearmanr(found, truth)[0]
        figures["eigenvectors: residual"] = record["tools"]["diffmap"]["residual"]
    return figures


def stages(sets: list[str], names: list[str] | None = None) -> list[Figures]:
    """The best of three, or one run at a million cells."""
    chosen, done = {name: _STAGES[name] for name in names or _STAGES}, []
    for name in (*_WARM_UP, *sets):
        adata = shapes.named(name)
        runs = [[seconds(stage, adata) for stage in chosen.values()] for _ in _repeats(adata)]
        times = {f"{stage}, s": t for stage, t in zip(chosen, np.min(runs, axis=0), strict=True)}
        figures = {**times, "our peak, GiB": peak()}
        done += [{**figures, **_against_exact(adata)}] if name in sets else []
        del adata
    return done


def graph_with_depth(sets: list[str]) -> list[Figures]:
    """The graph alone, as when one line of a script is changed."""
    done = []
    for name in (*_WARM_UP, *sets):
        adata = shapes.with_depth(name)
        best = min(seconds(_STAGES["graph"], adata) for _ in _repeats(adata))
        done += [{"graph with depth, s": best}] if name in sets else []
        del adata
    return done


def scanpys_graph(sets: list[str]) -> list[Figures]:
    """The same for `sc.pp.neighbors`."""
    sc.pp.neighbors(shapes.named(_WARM_UP[1]), use_rep="X")
    done = []
    for name in sets:
        adata = shapes.named(name)
        best = min(seconds(sc.pp.neighbors, adata, use_rep="X") for _ in _repeats(adata))
        figures = {
            "scanpy's graph, s": best,
            "scanpy's peak, GiB": peak() if name != sets[-1] else None,
        }
        lists = sparse.csr_matrix(adata.obsp["distances"])
        recall = _recall(adata.X, lambda i, lists=lists: lists[i].indices)
        done.append({**figures, "scanpy's recall": recall})
        del adata, lists
    return done


def _our_neighbors(points: np.ndarray) -> np.ndarray:
    plan, n = Plan.for_points(points.shape, "adaptive graph"), len(points)
    with workers.running(2):
        cells = DistinctCells.of_points(points, CellOrder.unchanged(n), plan, 0)
        # The search calibrates itself on a third of what it is asked for, as the graph does.
        found = our_search.heaviest(cells, Ranking.of(np.zeros(n), 1.0), 3 * K)
    nearest = np.take_along_axis(found.columns, np.argsort(found.scores)[:, :K], axis=1)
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


def search(name: str, sets: list[str]) -> list[Figures]:
    """From the coordinates to each cell's nearest."""
    find = {"dsscanpy": _our_neighbors, "FAISS": _faiss_neighbors, "pipnn": _pipnn_neighbors}[name]
    find(shapes.named(_WARM_UP[0]).X)
    done = []
    for points in (shapes.named(one).X for one in sets):
        start, found = time.perf_counter(), find(points)
        spent = time.perf_counter() - start
        done.append({"seconds": spent, "recall": _recall(points, found.__getitem__)})
    return done


def _ours(graph: sparse.csr_matrix, lists: np.ndarray) -> np.ndarray:
    with workers.running(2):
        return diffusion_map.spectrum(graph, None, N_COMPS, 0, lists).vectors


def _arpack(graph: sparse.csr_matrix, _: np.ndarray) -> np.ndarray:
    """As `sc.tl.diffmap` calls it, but only as exact as ours."""
    return eigsh(graph.astype(np.float64), N_COMPS, which="LM", tol=diffusion_map.TOLERANCE)[1]


def _multilevel(graph: sparse.csr_matrix, _: np.ndarray) -> np.ndarray:
    """LOBPCG on the Laplacian, with a V-cycle over aggregated graphs as its preconditioner."""
    import pyamg

    n = graph.shape[0]
    laplacian = (sparse.identity(n) * (1 + 1e-5) - graph).tocsr()
    # Smoothed aggregates fill the coarse graphs of fifty noisy dimensions, so these are plain.
    levels = pyamg.smoothed_aggregation_solver(laplacian, smooth=None, max_coarse=500)
    start = np.random.default_rng(0).normal(size=(n, N_COMPS))
    options = {"tol": diffusion_map.TOLERANCE, "maxiter": _MOST_ITERATIONS, "largest": False}
    return lobpcg(laplacian, start, M=levels.aspreconditioner(), **options)[1]


def eigensolvers(sets: list[str]) -> list[dict[str, object]]:
    """Each solver on the same graph, whose rows sum to 1."""
    solvers = {"dsscanpy": _ours, "ARPACK": _arpack, "LOBPCG with pyamg": _multilevel}
    done = []
    for name in sets:
        adata = shapes.named(name)
        ds.pp.neighbors(adata, use_rep="X")
        graph, lists = adata.obsp["connectivities"], adata.uns["neighbors"]["ds"]["list_of_cell"]
        _ours(graph, lists)
        for solver, solve in solvers.items():
            start, vectors = time.perf_counter(), solve(graph, lists).astype(np.float64)
            spent, image = time.perf_counter() - start, graph @ vectors
            values = (vectors * image).sum(axis=0)
            misfit = np.linalg.norm(image - vectors * values, axis=0).max()
            done.append({"data": name, "solver": solver, "seconds": spent, "residual": misfit,
                         "1 − last eigenvalue": 1 - values.min()})  # fmt: skip
    return done


if __name__ == "__main__":
    harness.configure()
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
