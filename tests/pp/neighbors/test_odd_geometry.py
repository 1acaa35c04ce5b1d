"""Odd cells leave the ordinary cells' rows alone, on every path of the plan."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree
from sklearn.neighbors import KNeighborsTransformer

import dsscanpy as ds
from dsscanpy._core import plan

from support import dense
from support.checks import any_warnings, assert_doubly_stochastic, weights
from support.small import LISTS, graph_of

N, NEAREST = 400, 60
PATHS = {
    "plain": ({}, None),
    "kept distances": ({"wide_columns": 0}, None),
    "near lists": (LISTS | {"wide_columns": 1000}, None),
    "near lists in float64": (LISTS | {"single_precision_range": 0}, None),
    "all lists": (LISTS, "sklearn"),
    "transformer": ({}, KNeighborsTransformer()),
}


def direction(draw, width):
    vector = draw.normal(size=width)
    return vector / np.linalg.norm(vector)


# Each makes `k` odd cells beside the ordinary `x`; `far` is how odd they are.
ODDITIES = {
    "outliers": lambda draw, x, k, far: far * draw.normal(size=(min(k, 10), x.shape[1])),
    "far group": lambda draw, x, k, far: (
        draw.permuted(x, axis=0)[:k] + far * direction(draw, x.shape[1])
    ),
    "tight group outside": lambda draw, x, k, far: x[:k] / far + 10 * direction(draw, x.shape[1]),
    "tight group inside": lambda draw, x, k, far: x[0] / 2 + x[:k] / far,
    "wide group around": lambda draw, x, k, far: far * draw.permuted(x, axis=0)[:k],
    "heavy tails": lambda draw, x, k, far: draw.standard_cauchy((min(k, 100), x.shape[1])),
    "copies of one": lambda draw, x, k, far: x[[0] * k],
    "copies of many": lambda draw, x, k, far: x[: min(k, 100)],
    "near copies of one": lambda draw, x, k, far: x[0] + x[:k] / far,
    "near copies of many": lambda draw, x, k, far: x[: min(k, 100)] + x[-min(k, 100) :] / far,
}
oddities = st.tuples(
    st.sampled_from(list(ODDITIES)),
    st.sampled_from([1, 2, 5, 30, 300]),
    st.sampled_from([1e2, 1e3, 1e6]),
)


def on_true_neighbours(adata):
    """The ordinary cells' mean weight on cells as near as their nearest ordinary ones."""
    points = adata.obsm["rep"].astype(float)
    squared = dense.distances(points[:N], points)
    reach = np.sort(squared[:, :N])[:, [NEAREST]]
    return (weights(adata)[:N] * (squared <= reach)).sum() / N


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    odd=st.lists(oddities, min_size=1, max_size=2),
    width=st.sampled_from([1, 2, 3, 10, 50, 256, 257, 300]),
    dtype=st.sampled_from([np.float32, np.float64]),
    seed=st.integers(0, 1000),
)
def test_ordinary_cells_keep_their_neighbours(path, odd, width, dtype, seed):
    draw, (forced, transformer) = np.random.default_rng(seed), PATHS[path]
    ordinary = draw.normal(size=(N, width)) / np.arange(1, width + 1) ** 0.7
    extra = [ODDITIES[kind](draw, ordinary, k, far) for kind, k, far in odd]
    with any_warnings(), plan.forced(**forced):
        alone, beside = (
            graph_of(points.astype(dtype), transformer=transformer)
            for points in (ordinary, np.vstack([ordinary, *extra]))
        )
    assert_doubly_stochastic(beside)
    assert on_true_neighbours(beside) >= 0.9 * on_true_neighbours(alone)
    listings = np.bincount(beside.obsp["distances"].indices).max()
    assert listings == beside.uns["neighbors"]["ds"]["largest_in_degree"] <= 5 * 15


def far_group(points):
    points[:5] += 1e3


def one_outlier(points):
    points[7, 0] = 1e6


def two_scales(points):
    points[::2] = points[::2] / 1000 + 10


@pytest.mark.parametrize("spoil", [far_group, one_outlier, two_scales])
def test_just_above_the_default_threshold(spoil):
    spoil(points := np.random.default_rng(2).normal(size=(5001, 4)))
    adata = graph_of(points.astype(np.float32))
    assert_doubly_stochastic(adata)
    near = KDTree(points).query(points, NEAREST + 1)[1]
    on_near = adata.obsp["connectivities"][np.repeat(np.arange(5001), NEAREST + 1), near.ravel()]
    assert on_near.sum() / 5001 > 0.97
    assert np.bincount(adata.obsp["distances"].indices).max() <= 5 * 15


@pytest.mark.parametrize("width", [256, 257])
def test_a_group_too_far_for_double_precision_is_named(width):
    generator = np.random.default_rng(0)
    points = generator.normal(size=(300, 5)) @ generator.normal(size=(5, width))
    assert graph_of(np.vstack([points, points + 1e6])).uns["neighbors"]["ds"]["converged"]
    with pytest.warns(ds.ConvergenceWarning) as caught:
        adata = graph_of(np.vstack([points, points[:200] + 1e8]))
    assert any("200 cell" in str(warning.message) for warning in caught)
    assert not adata.uns["neighbors"]["ds"]["converged"]


@plan.forced(**LISTS | {"most_scanned": 2000})
def test_tight_groups_that_share_a_list_with_far_cells_need_double_precision():
    generator = np.random.default_rng(0)
    points = np.repeat(generator.normal(size=(40, 5)), 30, axis=0)
    points += 1e-5 * generator.normal(size=points.shape)
    assert graph_of(points, n_neighbors=5).uns["neighbors"]["ds"]["recall"] > 0.98
