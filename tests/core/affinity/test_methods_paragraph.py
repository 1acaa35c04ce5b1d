"""The default graph, rebuilt with dense matrices from the methods paragraph of `docs/defaults.md`.

The rebuild uses nothing of the package, and solves with a plain iteration of its own.
"""

from copy import deepcopy

import numpy as np
import pytest
from anndata import AnnData
from scipy.spatial.distance import cdist

import dsscanpy as ds
from dsscanpy._core.affinity.adaptive import solve as first_stage

P = 15
# The largest type has open rows, the middle ones closed rows, and the last meets the ceiling.
SIZES = [500, 100, 30, 6]


def heaviest(w, k):
    """The pairs in which one cell is among the other's `k` heaviest."""
    chosen = w >= np.sort(w)[:, [-k]]
    return chosen | chosen.T


def walk(w):
    return w / w.sum(axis=1, keepdims=True)


def depth_strength(w, r):
    """The `κ` of a further factor `exp(-κ r_i r_j)` that makes neighbours' `r` uncorrelated."""
    mean, square = walk(w) @ r, walk(w) @ r**2
    return r @ mean / (r**2 @ (square - mean**2))


def kernel(squared, f, e, kappa, r):
    exponent = 2 * (f[:, None] + f - squared) / (e[:, None] + e) - kappa * np.outer(r, r)
    return np.exp(exponent.clip(-600, 50))


def sweeps(squared, edges, f, e, r, lowest):
    """Return the weights, `f` and `e` that meet the paragraph's conditions on these edges."""
    kappa = 0
    for _ in range(60):
        w = kernel(squared, f, e, kappa, r) * edges
        entropy = -(walk(w) * np.log(walk(w) + 1e-300)).sum(axis=1)
        ceiling = 3 * np.exp(walk(edges) @ np.log(e))
        new = np.minimum(e * np.exp((np.log(P) - entropy) / 2), ceiling)
        new = np.maximum(new, e * np.exp((np.log(P / 3) - entropy) / 2)).clip(lowest)
        f, e = f - e * np.log(w.sum(axis=1)) / 2 - (new - e) * entropy / 2, new
        if r.any():
            kappa = np.clip(kappa + depth_strength(w, r) / 2, 0, 2)
    return w, f, e


def solve(y, depth):
    squared = cdist(y, y, "sqeuclidean") + np.diag(np.full(len(y), np.inf))
    f, no_contrast = np.zeros(len(y)), np.zeros(len(y))
    for _ in range(10):
        least = np.sort(squared - f[:, None] - f)[:, :12]
        f, e = f + least.mean(axis=1) / 2, 2.5 * np.sqrt(P / 15) * least.std(axis=1)
    f, lowest = f - e * np.log(P) / 2, e / 100
    for _ in range(3):
        edges = heaviest(kernel(squared, f, e, 0, no_contrast), 3 * P)
        w, f, e = sweeps(squared, edges, f, e, no_contrast, lowest)
    design = np.column_stack([np.ones(len(y)), y[:, : min(50, len(y) // 40)]])
    r = np.log(depth) - design @ np.linalg.lstsq(design, np.log(depth), rcond=None)[0]
    r -= np.linalg.matrix_power(walk(w), 8) @ r
    r = np.clip(r / r.std(), -3, 3)
    return sweeps(squared, edges, f, e, r, lowest)[0], r


def even(w, r, low):
    heavy = w >= low
    v = w * heavy
    two_steps = v @ v
    returning = (two_steps * (heavy | np.eye(len(w), dtype=bool))).sum(axis=1)
    closure = two_steps @ returning / (two_steps @ two_steps.sum(axis=1))
    openness = np.clip((0.85 - closure) / 0.35, 0, 1)
    o = np.minimum.outer(openness, openness)
    v = np.maximum(w, low)
    factor = (2 * P * v) ** -o * (2 * P * two_steps + 0.03) ** (1 - o)
    v = np.maximum(v * factor ** np.minimum(1, 2 * np.log(v / low)), low) * heavy
    v = np.clip(v * np.exp(-np.clip(depth_strength(v, r), -2, 2) * np.outer(r, r)), low, 1)
    return np.where(heavy, v, w)


def prune(w, low, high):
    kept, scale = (w >= low) | heaviest(w, P - 1), np.ones(len(w))
    for _ in range(300):
        stored = np.clip(w * np.outer(scale, scale), low, high) * kept
        scale /= np.sqrt(stored.sum(axis=1))
    return stored


def finished(w, r, *, evened):
    high = min(7.5 / P, 1.2 * w.max(), 1)
    low = high / 199
    return prune(even(w, r, low) if evened else w, low, high)


@pytest.fixture(scope="module")
def cells():
    """Counts that vary by sampling and by depth, in types of unequal size."""
    generator = np.random.default_rng(0)
    profiles = generator.dirichlet(np.ones(500), len(SIZES))
    profiles = np.repeat((profiles + profiles[0]) / 2, SIZES, axis=0)
    counts = generator.poisson(generator.lognormal(6.5, 0.5, (sum(SIZES), 1)) * profiles)
    return ds.pp.pca(AnnData(counts), copy=True)


@pytest.fixture(scope="module")
def solution(cells):
    return solve(cells.obsm["X_ds_pca"].astype(float), cells.X.sum(axis=1))


@pytest.mark.parametrize(("evened", "least"), [(True, 0.96), (False, 0.98)])
def test_the_paragraph_gives_the_graph(cells, solution, evened, least):
    graph = ds.pp.neighbors(cells, perplexity=None if evened else P, out=True).connectivities
    shared = np.minimum(finished(*solution, evened=evened), graph.toarray()).sum(axis=1)
    assert shared.mean() > least
    assert shared[-SIZES[-1] :].mean() > 0.99


@pytest.mark.parametrize("evened", [True, False])
def test_from_the_same_kernel_the_later_stages_agree_entry_by_entry(cells, evened, monkeypatch):
    solved, real = [], first_stage.solve
    monkeypatch.setattr(
        first_stage, "solve", lambda *args: solved.append(real(*args)) or deepcopy(solved[0])
    )
    graph = ds.pp.neighbors(cells, perplexity=None if evened else P, out=True).connectivities
    (own,) = solved
    w = own.edges.matrix(np.exp(own.log_weights.astype(float))).toarray()
    np.testing.assert_allclose(
        graph.toarray(), finished(w, *own.contrasts, evened=evened), atol=1e-5
    )
