"""Bad input gets an error with the cause and the remedy, and `adata` stays as it was."""

import sys

import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

from support.checks import refused
from support.environment import python, uses_umap
from support.small import analysed, cloud, counts, with_rep

TOOLS = [
    ds.tl.noise,
    ds.tl.density,
    ds.tl.diffmap,
    ds.tl.transition_matrix,
    ds.tl.corrected_distances,
]


@pytest.fixture(scope="module")
def finished():
    return analysed(counts())


@pytest.mark.parametrize("call", [ds.pp.normalize, ds.pp.pca, ds.pp.neighbors])
def test_empty_cells(call):
    adata = counts()
    adata.X = sparse.diags(np.r_[0, 0, np.ones(298)]) @ adata.X
    with refused(adata, ds.InputError, "2 cell", "sc.pp.filter_cells"):
        call(adata)


@pytest.mark.parametrize("call", [ds.pp.normalize, ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_not_finite_counts(call, value):
    adata = counts()
    adata.X.data[adata.X.indptr[7]] = value
    with refused(adata, ds.InputError, "adata.X", "NaN", "cell7"):
        call(adata)


def test_not_finite_representation():
    adata = with_rep(cloud())
    adata.obsm["rep"][5, 2] = np.nan
    with refused(adata, ds.InputError, "obsm['rep']", "row 5"):
        ds.pp.neighbors(adata, use_rep="rep")


def normalised(adata, **options):
    return sc.pp.log1p(sc.pp.normalize_total(adata, copy=True, **options).X)


@pytest.mark.parametrize(
    ("transform", "seen"),
    [
        (normalised, "log-normalised"),
        (lambda a: normalised(a, target_sum=1e4) / np.log(2), "log-normalised:"),
        (lambda a: a.X.log1p(), "log-normalised:"),
        (lambda a: sc.pp.normalize_total(a, target_sum=1e6, copy=True).X, "one total"),
        (lambda a: sc.pp.scale(a.X.toarray()), "scaled"),
    ],
)
def test_values_that_are_not_counts(transform, seen):
    adata = counts()
    adata.layers["umis"], adata.X = adata.X.copy(), transform(adata)
    with refused(adata, ds.NotCountsError, seen, "layer='umis'"):
        ds.pp.normalize(adata)


def test_a_subset_of_normalised_genes_is_still_noticed():
    for matrix in (normalised(counts()), sc.pp.normalize_total(counts(), copy=True).X):
        adata = AnnData(matrix[:, :80])
        with refused(adata, ds.NotCountsError, "adata.layers['counts']"):
            ds.pp.normalize(adata)


def test_a_leftover_log1p_note_does_not_mislead():
    adata = counts()
    adata.uns["log1p"] = {}
    assert ds.pp.pca(adata, copy=True).obsm["X_ds_pca"].shape == (300, 50)


@pytest.mark.parametrize("call", [ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize(
    ("make", "fact"),
    [
        (lambda: counts()[:2], "has 2"),
        (lambda: counts()[:0], "has 0"),
        (lambda: counts()[:, :0], "1 gene"),
        (lambda: AnnData(counts().X[[0] * 80]), "80 cells"),
    ],
)
def test_too_little(call, make, fact):
    adata = make().copy()
    with refused(adata, ds.InputError, fact):
        call(adata)


@pytest.mark.parametrize(
    ("call", "options", "kind", "facts"),
    [
        (ds.pp.neighbors, {"use_rep": "X_scvi"}, ds.InputError, ["X_scvi", "X_ds_pca"]),
        (ds.pp.neighbors, {"layer": "proportions"}, ds.InputError, ["ds.pp.normalize"]),
        (ds.pp.neighbors, {"layer": "a", "use_rep": "X"}, ds.InputError, ["`use_rep`", "`layer`"]),
        (ds.pp.neighbors, {"depth": "umis"}, ds.InputError, ["umis", "adata.obs"]),
        (ds.pp.neighbors, {"depth": "label"}, ds.InputError, ["depth='label'", "300 cell"]),
        (ds.pp.neighbors, {"depth": np.ones(300)}, TypeError, ["`depth`", "`obs`"]),
        (
            ds.pp.neighbors,
            {"depth": "depth", "bandwidth": 1},
            ds.InputError,
            ["`depth`", "adaptive"],
        ),
        (ds.pp.pca, {"use_raw": True}, ds.InputError, ["use_raw=True", "adata.raw"]),
        (ds.pp.pca, {"zero_center": False}, ds.InputError, ["zero_center=False"]),
        (ds.pp.neighbors, {"n_neighbors": 1}, ds.InputError, ["n_neighbors", "2"]),
        (ds.pp.neighbors, {"n_neighbors": 2.5}, TypeError, ["n_neighbors", "2.5"]),
        (ds.pp.neighbors, {"n_pcs": 51}, ds.InputError, ["n_pcs", "50", "51"]),
        (ds.pp.neighbors, {"bandwidth": 0}, ds.InputError, ["`bandwidth`", "0"]),
        (ds.pp.neighbors, {"bandwidth": np.nan}, ds.InputError, ["`bandwidth`", "0"]),
        (ds.pp.neighbors, {"bandwidth": "auto"}, ds.InputError, ["'adaptive'", "'global'"]),
        (
            ds.pp.neighbors,
            {"bandwidth": 1, "perplexity": 9},
            ds.InputError,
            ["`perplexity`", "`bandwidth`"],
        ),
        (ds.pp.neighbors, {"perplexity": 1}, ds.InputError, ["`perplexity`"]),
        (ds.pp.neighbors, {"exact": True}, ds.InputError, ["exact=True", "bandwidth='global'"]),
        (ds.pp.neighbors, {"metric": "manhattan"}, ds.InputError, ["'euclidean'", "'cosine'"]),
        (ds.pp.neighbors, {"metric_kwds": {"p": 3}}, ds.InputError, ["metric_kwds"]),
        (ds.pp.neighbors, {"method": "gauss"}, ds.InputError, ["`method`"]),
        (ds.pp.neighbors, {"knn": False}, ds.InputError, ["knn=False", "exact=True"]),
        (ds.pp.neighbors, {"transformer": "rapids"}, ds.InputError, ["'rapids'", "'pynndescent'"]),
        (ds.pp.neighbors, {"random_state": 1, "rng": 2}, TypeError, ["`random_state`", "`rng`"]),
        (
            ds.pp.neighbors,
            {"distances": np.ones((3, 3))},
            ds.InputError,
            ["`distances`", "300", "(3, 3)"],
        ),
        (
            ds.pp.neighbors,
            {"distances": -np.ones((300, 300))},
            ds.InputError,
            ["`distances`", "-1"],
        ),
        (
            ds.pp.neighbors,
            {"distances": np.ones((300, 300)), "n_pcs": 5},
            ds.InputError,
            ["`distances`", "`n_pcs`"],
        ),
        (ds.pp.neighbors, {"key_added": "a/b"}, ds.InputError, ["key_added"]),
        (ds.pp.pca, {"layer": "umis"}, ds.InputError, ["umis", "adata.layers"]),
        (ds.pp.pca, {"n_comps": 0}, ds.InputError, ["n_comps"]),
        (ds.pp.pca, {"mask_var": np.arange(200)}, ds.InputError, ["mask_var", "200"]),
        (ds.pp.pca, {"mask_var": "variable"}, ds.InputError, ["variable", "adata.var"]),
        (ds.tl.noise, {"s": 0}, ds.InputError, ["`s`", "0"]),
        (ds.tl.noise, {"neighbors_key": "other"}, ds.InputError, ["other", "['neighbors']"]),
        (ds.tl.density, {"dim": -1}, ds.InputError, ["`dim`"]),
        (ds.tl.density, {"bandwidth": -1}, ds.InputError, ["`bandwidth`"]),
        (ds.tl.diffmap, {"alpha": 1.5}, ds.InputError, ["alpha", "1.5"]),
        (
            ds.tl.transition_matrix,
            {"normalization": "plain"},
            ds.InputError,
            ["'robust'", "'traditional'"],
        ),
        (ds.tl.transition_error, {"groupby": "type"}, ds.InputError, ["type", "label"]),
    ],
)
def test_arguments(finished, call, options, kind, facts):
    with refused(finished, kind, *facts):
        call(finished, **options)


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


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_size_limits_are_refused_under_a_memory_cap():
    code = """
import resource, anndata, numpy as np, psutil, scipy.sparse, dsscanpy as ds
points = anndata.AnnData(np.random.default_rng(0).random((40_000, 2)))
wide = anndata.AnnData(scipy.sparse.identity(40_000, format="csr"))
ds.pp.neighbors(points[:50].copy())
cap = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for adata, options in [(points, dict(bandwidth=1, exact=True)), (points, dict(n_neighbors=9000)),
                       (wide, dict(use_rep="X"))]:
    try:
        ds.pp.neighbors(adata, **options)
    except ValueError as error:
        print(error)
"""
    exact, crowded, wide = python(code).stdout.splitlines()
    assert "41.7 GiB" in exact
    assert "sparse graph" in exact
    assert "Lower `n_neighbors`" in crowded
    assert "ds.pp.pca" in wide
