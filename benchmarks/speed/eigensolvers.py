"""Eigenvectors of our graph, beside ARPACK and LOBPCG, which needs the extra `peers`.

Run it as `python -m benchmarks.speed.eigensolvers`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, lobpcg

import dsscanpy as ds
from dsscanpy._core.diffusion import diffusion_map
from dsscanpy._core.runtime import workers

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, timed

SETS = ("curve 30,000", "xenium 34,082", "tissue 100,000")
# Scanpy's diffusion map has this many components by default.
N_COMPS = 15
# LOBPCG stops after this many rounds, and its residual shows where they did not suffice.
_MOST_ITERATIONS = 100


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


def solved() -> list[Figures]:
    """Each solver on the same graphs, whose rows sum to 1."""
    solvers = {"dsscanpy": _ours, "ARPACK": _arpack, "LOBPCG with pyamg": _multilevel}
    rows = []
    for name in SETS:
        adata = inputs.named(name)
        ds.pp.neighbors(adata, use_rep="X")
        graph, lists = (
            adata.obsp["connectivities"],
            adata.uns["neighbors"]["ds"].get("list_of_cell"),
        )
        _ours(graph, lists)
        for solver, solve in solvers.items():
            vectors, spent = timed(solve, graph, lists)
            vectors = vectors.astype(np.float64)
            image = graph @ vectors
            values = (vectors * image).sum(axis=0)
            rows.append({
                "data": name, "solver": solver, "seconds": spent,
                "residual": np.linalg.norm(image - vectors * values, axis=0).max(),
                "1 − last eigenvalue": 1 - values.min(),
            })  # fmt: skip
    return rows


def eigensolvers() -> None:
    """All solvers share one process, since they must share the graph."""
    harness.save("large_eigensolvers", harness.over_ours(in_new_process(solved)))


if __name__ == "__main__":
    harness.main(eigensolvers)
