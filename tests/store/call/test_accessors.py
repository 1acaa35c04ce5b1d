"""Scanpy 1.13's `use=` and `out=`."""

import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

from support.checks import raises, refused, snapshot, weights
from support.environment import uses_umap
from support.small import cloud, counts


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
    ("options", "kind", "facts"),
    [
        ({"use": "b"}, ds.InputError, ["`use`", "'obsm.KEY'"]),
        ({"use": "obsp.b"}, ds.InputError, ["`use`", "'obsm.KEY'"]),
        ({"use": "X", "layer": "a"}, TypeError, ["`use`", "`layer`"]),
        ({"out": "obsm.k"}, ds.InputError, ["`out`", "'obsp.KEY'"]),
        ({"out": "obsp.k", "key_added": "k"}, TypeError, ["`out`", "`key_added`"]),
        ({"out": {"distances": "obsp.d"}}, ds.InputError, ["`out`", "'connectivities'"]),
        (
            {"out": {"connectivities": "obsp.d", "distances": "obsp.d"}},
            ds.InputError,
            ["`out`", "'distances'"],
        ),
    ],
)
def test_refusals(adata, options, kind, facts):
    with refused(adata, kind, *facts):
        ds.pp.neighbors(adata, **options)


def test_pca_use_mask_and_out(spelled):
    adata = counts()
    adata.layers["half"], adata.var["keep"] = (
        adata.X.multiply(0.5).ceil().tocsr(),
        np.arange(200) < 150,
    )
    expected = ds.pp.pca(adata, layer="half", mask_var="keep", key_added="k", copy=True)
    options = {"use": spelled("layers.half"), "mask": spelled("var.keep"), "svd_solver": "arpack"}
    before, result = snapshot(adata), ds.pp.pca(adata, **options, out=True)
    assert snapshot(adata) == before
    ds.pp.pca(adata, **options, out=spelled("obsm.k"))
    ds.pp.pca(adata, **options, out={"embedding": spelled("obsm.e"), "loadings": spelled("varm.l")})
    for embedding, loadings in (
        result,
        (adata.obsm["k"], adata.varm["k"]),
        (adata.obsm["e"], adata.varm["l"]),
    ):
        np.testing.assert_array_equal(embedding, expected.obsm["k"])
        np.testing.assert_array_equal(loadings, expected.varm["k"])
    with refused(adata, ds.InputError, "`out`", "'embedding'"):
        ds.pp.pca(adata, out={"loadings": "varm.l"})


def test_normalize_use_and_out(spelled):
    adata = counts()
    adata.layers["umis"], adata.X = adata.X, None
    totals = np.ravel(adata.layers["umis"].sum(axis=1))
    expected, use = adata.layers["umis"].toarray() / totals[:, None], spelled("layers.umis")
    ds.pp.normalize(
        adata, use=use, out={"normalized": spelled("layers.p"), "norm_factor": spelled("obs.t")}
    )
    ds.pp.normalize(adata, use=use, out=spelled("X"))
    returned = ds.pp.normalize(adata, use=use, out=True)
    for found in (adata.layers["p"], adata.X, returned.normalized):
        np.testing.assert_allclose(found.toarray(), expected, rtol=1e-6)
    np.testing.assert_array_equal([adata.obs["t"], returned.norm_factor], [totals, totals])


def test_diffmap_use_and_out(adata, spelled):
    ds.pp.neighbors(adata, use="obsm.b")
    ds.pp.neighbors(adata, out="obsp.nn")
    expected = ds.tl.diffmap(adata, 4, neighbors_key="nn", key_added="k", copy=True)
    before, returned = snapshot(adata), ds.tl.diffmap(adata, 4, use=spelled("obsp.nn"), out=True)
    assert snapshot(adata) == before
    ds.tl.diffmap(adata, 4, use=spelled("obsp.nn"), out=spelled("obsm.k"))
    np.testing.assert_array_equal([returned, adata.obsm["k"]], [expected.obsm["k"]] * 2)
    np.testing.assert_array_equal(adata.uns["k"]["evals"], expected.uns["k"]["evals"])
    with refused(adata, ds.InputError, "`use`", "'nn'"):
        ds.tl.diffmap(adata, use="obsp.nn_distances")


def test_a_list_as_rng(adata):
    seeds = [
        ds.pp.neighbors(adata, rng=[1, k], copy=True).uns["neighbors"]["ds"]["seed"]
        for k in (2, 2, 3)
    ]
    assert seeds[0] == seeds[1] != seeds[2]


@pytest.mark.skipif(not hasattr(sc.pp, "NeighborsResult"), reason="needs scanpy 1.13")
@uses_umap
def test_scanpy_finds_the_representation_again(adata):
    from scanpy.get._uns import _use_from_uns

    ds.pp.neighbors(adata, layer="a")
    assert _use_from_uns(adata.uns["neighbors"]["params"]).k == "a"
    wide = AnnData(cloud(60, 60), obsm={"pca": adata.obsm["b"], "X_pca": adata.X})
    ds.pp.neighbors(wide, depth=False)
    theirs, ours = sc.pp.neighbors(wide, out=True).distances, wide.obsp["distances"]
    assert (theirs > 0).multiply(ours > 0).sum() > 0.6 * ours.nnz


@pytest.mark.skipif(not hasattr(sc.pp, "NeighborsResult"), reason="needs scanpy 1.13")
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_the_v2_preset(monkeypatch):
    usual = ds.datasets.pbmc68k_counts()
    monkeypatch.setattr(sc.settings, "preset", sc.Preset.ScanpyV2Preview)
    reference = ds.datasets.pbmc68k_counts()
    assert (reference.X != usual.X).nnz == 0
    ds.pp.neighbors(reference)
    ds.tl.diffmap(reference)
    assert len(reference.uns["diffmap"]["evals"]) == 15
    reference.obsm["umap"] = reference.obsm["X_ds_pca"][:, :2]
    ds.tl.ingest(usual, reference)
    for key in ("umap", "diffmap"):
        assert np.corrcoef(usual.obsm[key][:, 1], reference.obsm[key][:, 1])[0, 1] > 0.9
    assert len(ds.pl.diffmap(reference, show=False).collections[0].get_offsets()) == 700


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::dsscanpy.GraphWarning")
def test_mudata():
    mudata = pytest.importorskip("mudata")
    rna = counts()
    rna.obsm["X_joint"] = sc.pp.pca(rna.X.log1p().toarray(), 12)
    both = mudata.MuData({"rna": rna, "protein": AnnData(cloud(300), obs=rna.obs[[]])})
    both.obsm["X_joint"] = rna.obsm["X_joint"]
    for cells in (both, rna):
        ds.pp.neighbors(cells, use_rep="X_joint")
        ds.tl.noise(cells)
        ds.tl.diffmap(cells, 3)
    np.testing.assert_array_equal(weights(both), weights(rna))
    np.testing.assert_array_equal(both.obs["ds_noise"], rna.obs["ds_noise"])
    for call in (ds.pp.pca, ds.pp.normalize):
        with raises(ds.InputError, "'protein'"):
            call(both)
