"""Repeat the paper's experiments into `data/results`: `python tutorials/sweeps.py [table ...]`."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial

import experiments
import pandas as pd
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

DENSITY = partial(experiments.density_errors, exponents=(0.5, 1, 2))
ALL_NOISE, VARYING = ("none", "varying", "outliers"), ("none", "varying")


def circles(
    errors: Callable[[AnnData], dict[str, float]],
    noises: Iterable[str],
    sizes: Iterable[int],
    epsilons: Iterable[float],
    trials: int,
) -> pd.DataFrame:
    """The mean errors over trials, for each noise, size and bandwidth."""
    rows = []
    for noise in noises:
        for n in sizes:
            for trial in range(trials):
                adata = ds.datasets.circle(n, noise=noise, random_state=trial)
                for epsilon in epsilons:
                    found = errors(experiments.solved(adata, epsilon))
                    rows.append({"noise": noise, "n": n, "epsilon": epsilon, **found})
    means = pd.DataFrame(rows).groupby(["noise", "n", "epsilon"], sort=False).mean()
    return means.assign(trials=trials).reset_index()


def pbmc(subsamples: int = 20) -> pd.DataFrame:
    """The transition errors against the bandwidth."""
    cells, source = experiments.pbmc()
    rows = []
    for seed in range(subsamples):
        adata = experiments.subsample(cells, seed)
        for epsilon in (2e-6, 6e-6, 2e-5, 5e-5, 1e-4, 2e-4):
            rows.append(experiments.transition_errors(adata, epsilon))
    means = pd.concat(rows).groupby(["epsilon", "normalization", "alpha"]).mean()
    return means.assign(subsamples=subsamples, cells=adata.n_obs, data=source).reset_index()


SWEEPS = {
    "pbmc_transition_error": pbmc,
    "density_by_n": partial(circles, DENSITY, ALL_NOISE, (200, 500, 1200, 3000), [0.1], 5),
    "density_by_epsilon": partial(
        circles, DENSITY, ALL_NOISE, [2000], (0.01, 0.03, 0.1, 0.3, 1), 3
    ),
    "laplacian_by_n": partial(
        circles, experiments.laplacian_errors, VARYING, (200, 500, 1200, 3000), [0.1], 5
    ),
    "laplacian_by_epsilon": partial(
        circles, experiments.laplacian_errors, VARYING, [5000], (0.05, 0.1, 0.2, 0.4, 0.8), 2
    ),
}

if __name__ == "__main__":
    sc.settings.n_jobs, ds.settings.progress = -1, False
    warnings.simplefilter("ignore", ds.GraphWarning)  # The sweeps go to extremes on purpose.
    for name in sys.argv[1:] or SWEEPS:
        SWEEPS[name]().to_csv(experiments.TABLES / f"{name}.csv", index=False, float_format="%.4g")
        print("wrote", name, flush=True)
