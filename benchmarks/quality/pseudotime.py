"""`tl.pseudotime` beside scanpy's DPT and Palantir, which comes with the extra `ecosystem`.

Run it as `python -m benchmarks.quality.pseudotime`.
"""

from __future__ import annotations

from contextlib import redirect_stdout
from functools import partial
from io import StringIO

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.stats import spearmanr

import dsscanpy as ds

from benchmarks import harness
from support import makers, trajectories

DESIGNS = {
    "line": {},
    "long, thin line": {"width": 0.05, "depth": 5000},
    "line, depth grows eightfold": {"depth_gain": 8, "states": 0.5},
    "six time points": {"points": 6, "width": 0.25, "states": 0.3},
    "eight time points, depth grows": {"points": 8, "states": 0.3, "depth_gain": 8},
    "tree": {"tree": True},
    "tree, depth grows": {"tree": True, "depth_gain": 8, "states": 0.3},
    "tree at six time points, depth grows": {"tree": True, "points": 6, "depth_gain": 8},
    "five time points, hardly alike": {"points": 5, "width": 0.12},
    "five time points, strong other programs": {"points": 5, "width": 0.3, "states": 1},
}
# No constant was chosen with these draws in view.
SEEDS = (101, 102, 103)


def ours(adata: AnnData, root: int) -> pd.Series:
    """On a graph of ours."""
    ds.tl.pseudotime(adata, root)
    return adata.obs["ds_pseudotime"]


def dpt(adata: AnnData, root: int) -> pd.Series:
    """On the diffusion map that is there."""
    adata.uns["iroot"] = root
    sc.tl.dpt(adata)
    return adata.obs["dpt_pseudotime"]


def by_palantir(adata: AnnData, root: int) -> pd.Series:
    """With its defaults, on scanpy's components."""
    import palantir

    with redirect_stdout(StringIO()):
        if "DM_EigenVectors_multiscaled" not in adata.obsm:
            palantir.utils.run_diffusion_maps(adata)
            palantir.utils.determine_multiscale_space(adata)
        palantir.core.run_palantir(adata, adata.obs_names[root], n_jobs=1)
    return adata.obs["palantir_pseudotime"]


def agreements(cells: AnnData, n_roots: int, *, palantir: bool) -> dict[str, list[float]]:
    """Each method's rank correlation with the true time, from each root."""
    own, peer = ds.pp.neighbors(cells, copy=True), cells.copy()
    ds.tl.diffmap(own)
    makers.scanpy_pca(peer)
    one_line = ds.pp.neighbors(peer, copy=True)
    sc.pp.neighbors(peer)
    sc.tl.diffmap(peer)
    methods = {
        "ours": partial(ours, own),
        "ours on scanpy's PCA": partial(ours, one_line),
        "DPT on our map": partial(dpt, own),
        "scanpy's DPT": partial(dpt, peer),
    } | ({"Palantir": partial(by_palantir, peer)} if palantir else {})
    roots = harness.cases(trajectories.early_roots(cells, n_roots).tolist())
    return {
        name: [spearmanr(cells.obs["time"], method(root))[0] for root in roots]
        for name, method in methods.items()
    }


def real() -> None:
    """The mean over five roots, and how far ours differs between them."""
    rows = {}
    for name in harness.cases(["worm", "lps", "rna_mix"]):
        given = trajectories.timed(name)
        for title, cells in {name: given, f"{name}, thinned": makers.thinned(given)}.items():
            found = agreements(cells, 5, palantir=True)
            means = {method: np.mean(each) for method, each in found.items()}
            rows[title] = means | {"our range over the roots": np.ptp(found["ours"])}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    harness.save("pseudotime_real", table.rename_axis("data").reset_index(), ".3f")


def simulated() -> None:
    """The mean over three draws with two roots each, and the lowest of ours."""
    rows = []
    for title in harness.cases(DESIGNS):
        draws = (trajectories.simulated(**DESIGNS[title], seed=seed) for seed in SEEDS)
        found = pd.concat(pd.DataFrame(agreements(cells, 2, palantir=False)) for cells in draws)
        rows.append({"design": title, **found.mean(), "our lowest": found["ours"].min()})
    harness.save("pseudotime_simulated", pd.DataFrame(rows), ".2f")


if __name__ == "__main__":
    harness.main(real, simulated)
