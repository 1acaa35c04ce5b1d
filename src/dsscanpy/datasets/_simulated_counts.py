"""Simulated single-cell counts with known types, pseudotime and depth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from dsscanpy._store.call import arguments

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Seed

# This many rates are held densely at a time, which takes 32 MB.
_BLOCK_ENTRIES = 4_000_000
# The trunk splits at this pseudotime.
_FORK = 0.4
# This many programs vary within every type, as the cell cycle does.
_N_STATES = 6
# This many genes come to dominate each branch.
_N_DOMINANT = 3


def simulated_counts(
    n_obs: int = 2000,
    n_vars: int = 2000,
    *,
    n_clusters: int = 4,
    trajectory_share: float = 0.5,
    n_rare: int = 0,
    median_depth: float = 2000,
    depth_spread: float = 0.6,
    dominant_share: float = 0.0,
    random_state: Seed = 0,
    rng: Seed = None,
) -> AnnData:
    """Simulate Poisson counts at uneven depth, from clusters and a branching trajectory.

    Depth is drawn independently of cell type, so any structure that follows depth is an
    artefact of the analysis.

    Parameters
    ----------
    n_obs
        Number of cells.
    n_vars
        Number of genes.
    n_clusters
        Number of discrete types.
    trajectory_share
        Share of the cells that lie on a trunk which forks into two branches.
    n_rare
        Number of cells in one more, distant type, labelled ``"rare"``.
    median_depth
        Median of the expected counts per cell.
    depth_spread
        Standard deviation of log depth.
    dominant_share
        Typical share of its counts that a cell at the end of a branch spends on three genes,
        as red cells do on haemoglobin.
    random_state
        Seed or generator.
    rng
        Another name for ``random_state``.

    Returns
    -------
    Sparse counts in ``X``, and the truth in ``obs``: ``label``, ``pseudotime`` (0 to 1; NaN off
    the trajectory) and ``depth`` (the expected total).

    Examples
    --------
    >>> import dsscanpy as ds
    >>> ds.datasets.simulated_counts(300, 500).shape
    (300, 500)
    """
    arguments.check_integer("n_obs", n_obs, low=1)
    arguments.check_integer("n_vars", n_vars, low=20)
    arguments.check_integer("n_rare", n_rare, low=0, high=n_obs)
    arguments.check_between("trajectory_share", trajectory_share, 0, 1)
    arguments.check_integer("n_clusters", n_clusters, low=0 if trajectory_share == 1 else 1)
    arguments.check_positive("median_depth", median_depth)
    arguments.check_between("depth_spread", depth_spread, 0, 5)
    arguments.check_between("dominant_share", dominant_share, 0, 0.95)
    generator = np.random.default_rng(arguments.seed(random_state, rng))

    obs, activity = _draw_cells(generator, n_obs, n_clusters, trajectory_share, n_rare)
    obs["depth"] = median_depth * generator.lognormal(0, depth_spread, n_obs)
    baseline = generator.normal(0, 1.5, n_vars)
    affected = generator.random((activity.shape[1], n_vars)) < 0.1
    programs = generator.normal(0, 1, affected.shape) * affected
    # Odds of the dominant genes grow exponentially along each branch, and differ between cells.
    along_branch = activity[:, 1:3]
    odds = dominant_share / (1 - dominant_share) * np.expm1(3 * along_branch) / np.expm1(3)
    odds = np.repeat(odds, _N_DOMINANT, axis=1) / _N_DOMINANT
    odds *= generator.lognormal(0, 0.6, odds.shape)

    blocks = []
    step = max(1, _BLOCK_ENTRIES // n_vars)
    depth = obs["depth"].to_numpy()
    for start in range(0, n_obs, step):
        rows = slice(start, start + step)
        rates = np.exp(baseline + activity[rows] @ programs)
        rates[:, : odds.shape[1]] += odds[rows] * rates.sum(axis=1, keepdims=True)
        rates *= (depth[rows] / rates.sum(axis=1))[:, None]
        blocks.append(sparse.csr_matrix(generator.poisson(rates).astype(np.float32)))
    var = pd.DataFrame(index=[f"gene{g}" for g in range(n_vars)])
    return AnnData(sparse.vstack(blocks, format="csr"), obs=obs, var=var)


def _draw_cells(
    generator: np.random.Generator, n: int, n_clusters: int, trajectory_share: float, n_rare: int
) -> tuple[pd.DataFrame, Array]:
    """Give each cell a label, a pseudotime and the activity of every gene program."""
    rare = generator.permutation(n) < n_rare
    on_path = (generator.random(n) < trajectory_share) & ~rare
    time = generator.random(n)
    branch = generator.integers(2, size=n)
    cluster = generator.integers(max(n_clusters, 1), size=n)

    past_fork = on_path * np.maximum(time - _FORK, 0) / (1 - _FORK)
    activity = np.column_stack(
        [
            on_path * np.minimum(time / _FORK, 1) * 0.8,
            past_fork * (branch == 0),
            past_fork * (branch == 1),
            2.0 * rare,
            0.7 * (~on_path & ~rare)[:, None] * (cluster[:, None] == np.arange(n_clusters)),
            generator.normal(0, 0.12, (n, _N_STATES)),
        ]
    )
    stage = np.where(past_fork < 0.5, "_early", "_late")
    branch_label = np.char.add(np.where(branch == 0, "branch_a", "branch_b"), stage)
    path_label = np.where(time < _FORK, "trunk", branch_label)
    label = np.where(on_path, path_label, np.char.add("cluster_", cluster.astype(str)))
    obs = pd.DataFrame(
        {
            "label": pd.Categorical(np.where(rare, "rare", label)),
            "pseudotime": np.where(on_path, time, np.nan),
        },
        index=[f"cell{i}" for i in range(n)],
    )
    return obs, activity
