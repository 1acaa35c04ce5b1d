"""Scanpy 1.13's `use=` and `out=`."""

import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from helpers import cloud, refused, snapshot, uses_umap, weights

import dsscanpy as ds


@pytest.fixture
def adata():
    points = cloud(60)
    return AnnData(points, layers={"a": cloud(60, seed=1)}, obsm={"b": cloud(60, seed=2)})


@pytest.fixture(params=["string", "accessor"])
def spelled(request):
    if request.param == "string":
        return lambda text: text
    return pytest.importorskip("anndata.acc").A.resolve


@pytest.mark.parametrize(
    ("use", "older"),
    [("X", {"use_rep": "X"}), ("layers.a", {"layer": "a"}), ("obsm.b", {"use_rep": "b"})],
)
def test_use_means_what_the_older_keywords_do(adata, spelled, use, older):
    found, expected = (
        ds.pp.neighbors(adata, **o, copy=True) for o in ({"use": spelled(use)}, older)
    )
    np.testing.assert_array_equal(weights(found), weights(expected))


def test_out_names_the_graph_for_later_tools(adata, spelled):
    ds.pp.neighbors(adata, out=spelled("obsp.nn"))
    assert (set(adata.obsp), set(adata.uns)) == ({"nn", "nn_distances"}, {"nn"})
    assert abs(ds.tl.transition_matrix(adata, neighbors_key="nn") - adata.obsp["nn"]).max() < 1e-5


@pytest.mark.skipif(not hasattr(sc.pp, "NeighborsResult"), reason="needs scanpy 1.13")
@pytest.mark.parametrize(
    "out",
    [
        "obsp.nn",
        "obsp.connectivities",
        {"connectivities": "obsp.c"},
        {"connectivities": "obsp.connectivities", "distances": "obsp.d"},
    ],
)
@uses_umap
def test_out_writes_scanpys_keys(adata, out):
    def written(package):
        package.pp.neighbors(result := adata.copy(), out=out)
        ((name, entry),) = result.uns.items()
        return name, set(result.obsp), entry["connectivities_key"], entry.get("distances_key")

    assert written(ds) == written(sc)


def test_out_true_returns_the_matrices_and_writes_nothing(adata):
    before, result = snapshot(adata), ds.pp.neighbors(adata, out=True)
    assert snapshot(adata) == before
    ds.pp.neighbors(adata)
    for name in ("connectivities", "distances"):
        assert (getattr(result, name) != adata.obsp[name]).nnz == 0


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"use": "b"}, "'obsm.KEY'"),
        ({"use": "obsp.b"}, "'obsm.KEY'"),
        ({"use": "X", "layer": "a"}, "not both"),
        ({"out": "obsm.k"}, "'obsp.KEY'"),
        ({"out": "obsp.k", "key_added": "k"}, "not both"),
        ({"out": {"distances": "obsp.d"}}, "must name 'connectivities'"),
        ({"out": {"connectivities": "obsp.d", "distances": "obsp.d"}}, "another place"),
    ],
)
def test_refusals(adata, options, match):
    with refused(adata, match):
        ds.pp.neighbors(adata, **options)
