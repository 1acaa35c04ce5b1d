"""The adaptive kernel's term for depth, which keeps cells of like depth from pairing up."""

import numpy as np
import pytest

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support.checks import (
    weights,
)
from support.small import LISTS, cloud, graph_of


@pytest.mark.parametrize("forced", [{}, LISTS | {"most_scanned": 800}], ids=["plain", "lists"])
def test_the_depth_term_keeps_shallow_cells_from_choosing_each_other(forced):
    adata = ds.datasets.simulated_counts(
        800, 500, trajectory_share=0, n_clusters=2, median_depth=1000
    )
    depth = np.log(adata.obs["depth"].to_numpy())
    with plan.forced(**forced):
        ds.pp.neighbors(adata)
    plain = ds.pp.neighbors(adata, depth=False, copy=True)
    with_term, without = (np.corrcoef(depth, weights(a) @ depth)[0, 1] for a in (adata, plain))
    assert abs(with_term) < 0.2 < 0.35 < without
    assert adata.uns["neighbors"]["ds"]["depth_repulsion"] > 0


def test_depth_that_a_direction_or_a_region_explains_is_no_contrast():
    draw = np.random.default_rng(0)
    points, own = cloud(600, 2), draw.normal(0, 0.1, 600)
    along = depth_term.unexplained(np.exp(own + points @ [2, -1]), points)
    assert np.corrcoef(along, own)[0, 1] > 0.99
    points[:300] += 100
    walk = graph_of(points).obsp["connectivities"]
    contrast = depth_term.local_contrast(own + (np.arange(600) < 300), walk)
    assert np.corrcoef(contrast, own)[0, 1] > 0.97
