"""A graph that no longer describes its cells is refused by every tool."""

import pytest
import scanpy as sc

import dsscanpy as ds

from support.checks import refused
from support.environment import uses_umap
from support.small import analysed, counts


@pytest.fixture(scope="module")
def finished():
    return analysed(counts())


TOOLS = [
    ds.tl.noise,
    ds.tl.density,
    ds.tl.diffmap,
    ds.tl.transition_matrix,
    ds.tl.corrected_distances,
]


def changed_representation(adata):
    adata.obsm["X_ds_pca"][3, 3] += 0.01
    return adata


def scanpy_graph(adata):
    sc.pp.neighbors(adata, use_rep="X_ds_pca")
    return adata


def scaled_graph(adata):
    adata.obsp["connectivities"] = adata.obsp["connectivities"] * 2
    return adata


@pytest.mark.parametrize(
    "spoil",
    [
        lambda a: a[::2].copy(),
        lambda a: a[::-1].copy(),
        changed_representation,
        pytest.param(scanpy_graph, marks=uses_umap),
        scaled_graph,
    ],
)
def test_a_stale_graph(finished, spoil):
    adata = spoil(finished.copy())
    for tool in TOOLS:
        with refused(adata, ds.StaleGraphError, "pp.neighbors"):
            tool(adata)
