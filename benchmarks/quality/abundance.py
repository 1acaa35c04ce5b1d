"""Abundance beside Milo and MELD, and smoothing beside MAGIC.

Run it as `python -m benchmarks.quality.abundance`. The peers come with the extra `peers`.
"""

from __future__ import annotations

from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from benchmarks import harness
from support import makers, scores

MOVED = "b_cells", "cd56_nk"
KIN = "memory_t", "naive_cytotoxic", "regulatory_t"
KEPT = (1.0, 0.5, 0.25)
# A cell is called changed below this q-value.
CALLED = 0.1
# The samples are assigned to the conditions this many times where nothing moves.
_NULL_ASSIGNMENTS = 20
# They are assigned this many times where two types move.
_MOVED_ASSIGNMENTS = 5
_SCORED_GENES = 500


def ours_of(adata: AnnData, steps: int | None = None) -> pd.DataFrame:
    """Our test on the stored graph, with a row for each cell."""
    ds.tl.abundance(adata, "condition", sample_key="sample", steps=steps)
    columns = {name: adata.obs[f"ds_abundance_{name}"] for name in ("lfc", "pvalue", "qvalue")}
    return pd.DataFrame(columns).assign(truth=adata.obs["truth"])


def milo(adata: AnnData) -> pd.DataFrame:
    """Pertpy's, with its defaults. A row is a neighbourhood, whose truth is its index cell's."""
    import pertpy

    tool = pertpy.tl.Milo()
    both = tool.load(adata)
    tool.make_nhoods(both["rna"])
    both = tool.count_nhoods(both, sample_col="sample")
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        tool.da_nhoods(both, design="~condition", solver="pydeseq2")
    found = both["milo"].var
    results = found[["logFC", "PValue", "SpatialFDR"]].set_axis(["lfc", "pvalue", "qvalue"], axis=1)
    return results.assign(truth=adata.obs["truth"][found["index_cell"]].to_numpy())


def meld_folds(adata: AnnData) -> pd.DataFrame:
    """MELD has no test, so cells are ranked by the size of their fold change."""
    import meld

    labels = adata.obs["condition"].astype(str).to_numpy()
    density = meld.MELD(verbose=0).fit_transform(adata.obsm["X_pca"], labels).clip(lower=1e-12)
    folds = np.log2(density["treated"] / density["control"]).to_numpy()
    return pd.DataFrame({"lfc": folds, "pvalue": -np.abs(folds), "truth": adata.obs["truth"]})


def _calls(results: pd.DataFrame) -> dict[str, float]:
    moved, called = results["truth"] != 0, results["qvalue"] < CALLED
    return {
        "power": (called & (results["lfc"] * results["truth"] > 0))[moved].mean(),
        "false share": (called & ~moved).sum() / max(called.sum(), 1),
    }


def scored(results: pd.DataFrame) -> dict[str, float]:
    """Against the truth."""
    moved, called = results["truth"] != 0, results.get("qvalue", results["lfc"] * np.nan) < CALLED
    if not moved.any():
        small = {f"p < {level}": (results["pvalue"] < level).mean() for level in (0.05, 0.01)}
        return {"called": called.mean(), **small}
    folds = (results["lfc"] / results["truth"])[moved].groupby(results["truth"][moved]).median()
    return (_calls(results) if "qvalue" in results else {}) | {
        "AUROC": roc_auc_score(moved, -results["pvalue"]),
        "fold, B": folds.iloc[0],
        "fold, NK": folds.iloc[1],
    }


def _one_study(case: tuple[float, int, bool]) -> list[dict[str, object]]:
    kept, seed, moved = case
    harness.configure(1)
    ours = makers.with_conditions(makers.public("zheng"), MOVED if moved else (), kept, seed)
    theirs = ours.copy()
    ds.pp.neighbors(ours)
    makers.scanpy_pca(theirs)
    sc.pp.neighbors(theirs)
    results = {"dsscanpy": ours_of(ours), "our test on scanpy's graph": ours_of(theirs)}
    results |= {"Milo": milo(theirs)} | ({"MELD": meld_folds(theirs)} if moved else {})
    case_names = {"counts kept": f"{kept:.0%}"}
    return [case_names | {"method": method} | scored(table) for method, table in results.items()]


def _studies(n_assignments: int, *, moved: bool) -> pd.DataFrame:
    cases = harness.cases(product(KEPT, range(n_assignments), [moved]))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = pd.DataFrame([row for rows in pool.map(_one_study, cases) for row in rows])
    return rows.groupby(["counts kept", "method"], sort=False).mean().reset_index()


def false_calls() -> None:
    """Where nothing but the depth differs."""
    harness.save("abundance_false_calls", _studies(_NULL_ASSIGNMENTS, moved=False), ".3f")


def power() -> None:
    """With B and NK cells moved."""
    harness.save("abundance_power", _studies(_MOVED_ASSIGNMENTS, moved=True), ".3f")


def _kin_study(case: tuple[str, int]) -> list[dict[str, object]]:
    harness.configure(1)
    ours = makers.with_conditions(makers.public("zheng"), case[:1], seed=case[1])
    theirs = ours.copy()
    ds.pp.neighbors(ours)
    makers.scanpy_pca(theirs)
    sc.pp.neighbors(theirs)
    results = {"dsscanpy": ours_of(ours), "with `steps=2`": ours_of(ours, 2), "Milo": milo(theirs)}
    return [{"type": case[0], "method": name} | _calls(table) for name, table in results.items()]


def kin() -> None:
    """With one kind of T cell moved, which overlaps with the others on the graph."""
    cases = harness.cases(product(KIN, range(_MOVED_ASSIGNMENTS)))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        rows = pd.DataFrame([row for rows in pool.map(_kin_study, cases) for row in rows])
    table = rows.groupby(["type", "method"], sort=False).mean().reset_index()
    harness.save("abundance_kin", table, ".2f")


def _smoothing_of(name: str) -> dict[str, object]:
    import magic

    known, held = makers.split_molecules(makers.public(name))
    sc.pp.calculate_qc_metrics(known, percent_top=None, inplace=True)
    depth = known.obs["total_counts"].to_numpy()[:, None]
    common_enough = np.flatnonzero(known.var["n_cells_by_counts"] >= 20)
    genes = np.random.default_rng(0).permutation(common_enough)[:_SCORED_GENES]
    ds.pp.neighbors(known)
    pooled = ds.tl.smooth(known, known.var_names[genes], target_sum=1)
    totals = ds.tl.smooth(known, known.var_names[genes]).to_numpy(float).sum(axis=0)
    roots = np.sqrt(known.X[:, common_enough].toarray() / depth * np.median(depth))
    walk = magic.MAGIC(verbose=0, random_state=0).fit(roots).diff_op
    shares, by_steps = known.X[:, genes].toarray() / depth, []
    for _ in range(10):
        by_steps.append(scores.deviance(shares := walk @ shares, held, genes))
    return {
        "data": name,
        "steps": pooled.attrs["steps"],
        "ours": scores.deviance(pooled.to_numpy(), held, genes),
        "MAGIC": by_steps[2],
        "MAGIC, best of 10 steps": min(by_steps),
        "error of totals": np.abs(totals / known.var["total_counts"].to_numpy()[genes] - 1).max(),
    }


def smoothing() -> None:
    """Both sides see four fifths of the molecules, for the graph too, and predict the rest."""
    names = ("zheng", "pbmc3k", "paul", "cite_pbmc", "starmap", "nine_cell_mix", "pollen", "tal1")
    rows = map(_smoothing_of, harness.cases(names))
    harness.save("abundance_smoothing", pd.DataFrame(rows), ".4g")


if __name__ == "__main__":
    harness.main(power, kin, false_calls, smoothing)
