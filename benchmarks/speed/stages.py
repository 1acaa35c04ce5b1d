"""Each stage on up to a million cells, beside scanpy's graph and against exact rows.

Run it as `python -m benchmarks.speed.stages`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.stats import spearmanr

import dsscanpy as ds

from benchmarks import exact_rows, harness, inputs
from benchmarks.harness import Figures, in_new_process, peak, seconds

SETS = ("tissue 10,000", "xenium 34,082", "tissue 100,000", "tissue 1,000,000")
# On this hard case only the graph is built.
HARD = "clustered 1,000,000"
# Between them, these two sets reach every path.
_WARM_UP = ("tissue 6,000", "tissue 32,000")
STAGES = {
    "graph": lambda adata: ds.pp.neighbors(adata, use_rep="X"),
    "noise and density": lambda adata: (ds.tl.noise(adata), ds.tl.density(adata)),
    "diffusion map": ds.tl.diffmap,
}


def _repeats(adata: AnnData) -> range:
    """A time is the best of three runs, or of one at a million cells."""
    return range(3 if adata.n_obs < 10**6 else 1)


def recall_of_graph(adata: AnnData) -> Figures:
    """Our lists against the heaviest entries of the adaptive kernel's whole rows."""
    record, lists = adata.uns["neighbors"]["ds"], adata.obsp["distances"]
    f, e = record["potential"], record["cell_bandwidth"]
    by_count, by_weight = [], []
    for rows, distances in exact_rows.blocks(adata.X):
        costs = 2 * (distances - f - f[rows, None]) / (e + e[rows, None])
        listed = [lists[i].indices for i in rows]
        by_count.append(exact_rows.recalls(costs, listed))
        by_weight.append(exact_rows.recalls_by_weight(costs, listed))
    return {"our recall": np.mean(by_count), "our recall by weight": np.mean(by_weight)}


def accuracy_of_tools(adata: AnnData) -> Figures:
    """Noise and density against sums over whole rows, and the eigenvectors' residual."""
    record = adata.uns["neighbors"]["ds"]
    solved, exact, figures = record["scalings"]["automatic"], [], {}
    epsilon, potential = solved["bandwidth"], solved["potential"]
    for rows, distances in exact_rows.blocks(adata.X):
        # Each row's own factor follows from its exact sum.
        least = (distances - potential).min(axis=1)
        row = np.exp(((potential - distances + least[:, None]) / epsilon).clip(-99))
        sums = row.sum(axis=1)
        entropy = -np.log(np.einsum("ij,ij->i", row, row) / sums**2)
        exact.append([rows, least - epsilon * (np.log(sums) - entropy / 2), entropy])
    rows, *truths = np.concatenate(exact, axis=1)
    for name, truth in zip(("noise", "density"), truths, strict=True):
        estimates = adata.obs[f"ds_{name}"].to_numpy()[rows.astype(int)]
        figures[f"{name}: Spearman"] = spearmanr(estimates, truth)[0]
    return {**figures, "eigenvectors: residual": record["tools"]["diffmap"]["residual"]}


def our_stages(sets: tuple[str, ...], names: tuple[str, ...]) -> list[Figures]:
    """The times of the named stages on each set, their peak of memory, and their accuracy."""
    results = []
    for name in (*_WARM_UP, *sets):
        adata = inputs.named(name)
        runs = [[seconds(STAGES[stage], adata) for stage in names] for _ in _repeats(adata)]
        if name in sets:
            best = zip(names, np.min(runs, axis=0), strict=True)
            results.append({
                **{f"{stage}, s": spent for stage, spent in best},
                "our peak, GiB": peak(),
                **recall_of_graph(adata),
                "largest error of a row sum": adata.uns["neighbors"]["ds"]["residual"],
                **(accuracy_of_tools(adata) if len(names) > 1 else {}),
            })  # fmt: skip
        del adata
    return results


def our_graph_with_depth(sets: tuple[str, ...]) -> list[Figures]:
    """The graph alone, as when one line of a script is changed."""
    results = []
    for name in (*_WARM_UP, *sets):
        adata = inputs.with_depth(name)
        best = min(seconds(STAGES["graph"], adata) for _ in _repeats(adata))
        results += [{"graph with depth, s": best}] if name in sets else []
        del adata
    return results


def scanpys_graph(sets: tuple[str, ...]) -> list[Figures]:
    """The time, memory and recall of `sc.pp.neighbors`."""
    sc.pp.neighbors(inputs.named(_WARM_UP[1]), use_rep="X")
    results = []
    for name in sets:
        adata = inputs.named(name)
        best = min(seconds(sc.pp.neighbors, adata, use_rep="X") for _ in _repeats(adata))
        # The hard case follows a set of its own size, whose peak would hide its own.
        figures = {
            "scanpy's graph, s": best,
            "scanpy's peak, GiB": peak() if name != HARD else None,
        }
        lists = sparse.csr_matrix(adata.obsp["distances"])
        recall = exact_rows.plain_recall(adata.X, lambda i, lists=lists: lists[i].indices)
        results.append({**figures, "scanpy's recall": recall})
        del adata, lists
    return results


def stages() -> None:
    """Each stage over scanpy's graph. Sizes rise, so that each has its own peak of memory."""
    sets = tuple(harness.cases(SETS))
    ours = in_new_process(our_stages, sets, tuple(STAGES))
    for figures, more in zip(ours, in_new_process(our_graph_with_depth, sets), strict=True):
        figures.update(more)
    ours += in_new_process(our_stages, (HARD,), ("graph",))
    peers = in_new_process(scanpys_graph, (*sets, HARD))
    columns = {}
    for name, figures, peer in zip((*sets, HARD), ours, peers, strict=True):
        times = {row: value for row, value in figures.items() if row.endswith(", s")}
        ratios = {
            row.replace(", s", " / scanpy's graph"): spent / peer["scanpy's graph, s"]
            for row, spent in times.items()
        }
        columns[name] = {**times, **ratios, **peer, **figures}
    harness.save("large_stages", pd.DataFrame(columns).rename_axis("").reset_index())


if __name__ == "__main__":
    harness.main(stages)
