"""Small simulated cells and their graphs, which take no time to make."""

from functools import cache

import numpy as np
from anndata import AnnData

import dsscanpy as ds

# Thresholds for `plan.forced` that treat a few hundred cells as the defaults treat 100,000.
LISTS = {
    "all_pairs_search_cells": 100,
    "all_pairs_sum_cells": 100,
    "list_size": 48,
    "fewest_scanned": 200,
    "most_scanned": 500,
    "affordable_pairs": 0,
    "unsampled_cells": 200,
    "near_sample": 200,
    "farthest_sample": 64,
}


@cache
def _counts(n_obs, n_vars, depth):
    return ds.datasets.simulated_counts(n_obs, n_vars, trajectory_share=1, median_depth=depth)


def counts(n_obs=300, n_vars=200, depth=500):
    return _counts(n_obs, n_vars, depth).copy()


def cloud(n=200, width=6, seed=0):
    generator = np.random.default_rng(seed)
    return generator.normal(size=(n, width)) * generator.uniform(0.6, 1.4, (n, 1))


def with_rep(points):
    return AnnData(shape=(points.shape[0], 0), obsm={"rep": points})


def graph_of(points, **options):
    adata = with_rep(points)
    ds.pp.neighbors(adata, use_rep="rep", **options)
    return adata


def with_own_coordinates(points, extra):
    """Adds extra[i] + extra[j] to every squared distance."""
    return np.hstack([points, np.diag(np.sqrt(extra))])


def tools(adata, **options):
    for tool in (ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        tool(adata, **options)
    return adata


def analysed(adata, **options):
    ds.pp.pca(adata, **options)
    ds.pp.neighbors(adata)
    return tools(adata)
