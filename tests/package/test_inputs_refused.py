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
    with refused(adata, "2 cell.*sc.pp.filter_cells"):
        call(adata)


@pytest.mark.parametrize("call", [ds.pp.normalize, ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_not_finite_counts(call, value):
    adata = counts()
    adata.X.data[adata.X.indptr[7]] = value
    with refused(adata, "adata.X.*NaN or infinity.*cell7"):
        call(adata)


def test_not_finite_representation():
    adata = with_rep(cloud())
    adata.obsm["rep"][5, 2] = np.nan
    with refused(adata, r"obsm\['rep'\].*row 5"):
        ds.pp.neighbors(adata, use_rep="rep")


def normalised(adata, **options):
    return sc.pp.log1p(sc.pp.normalize_total(adata, copy=True, **options).X)


TRANSFORMS = {
    "log-normalised": normalised,
    "log-normalised:": lambda a: normalised(a, target_sum=1e4) / np.log(2),
    "log-normalised: its": lambda a: a.X.log1p(),
    "normalised to one total": lambda a: sc.pp.normalize_total(a, target_sum=1e6, copy=True).X,
    "scaled": lambda a: sc.pp.scale(a.X.toarray()),
}


@pytest.mark.parametrize("seen", TRANSFORMS)
def test_values_that_are_not_counts(seen):
    adata = counts()
    adata.layers["umis"], adata.X = adata.X.copy(), TRANSFORMS[seen](adata)
    with refused(adata, f"looks {seen}.*layer='umis'"):
        ds.pp.normalize(adata)


def test_a_subset_of_normalised_genes_is_still_noticed():
    for matrix in (normalised(counts()), sc.pp.normalize_total(counts(), copy=True).X):
        adata = AnnData(matrix[:, :80])
        with refused(adata, "Raw counts are needed.*No layer"):
            ds.pp.normalize(adata)


def test_a_leftover_log1p_note_does_not_mislead():
    adata = counts()
    adata.uns["log1p"] = {}
    assert ds.pp.pca(adata, copy=True).obsm["X_ds_pca"].shape == (300, 50)


@pytest.mark.parametrize("call", [ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: counts()[:2], "At least 3"),
        (lambda: counts()[:0], "At least 3"),
        (lambda: counts()[:, :0], "at least 1 gene"),
        (lambda: AnnData(counts().X[[0] * 80]), "identical"),
    ],
)
def test_too_little(call, make, match):
    adata = make().copy()
    with refused(adata, match):
        call(adata)


@pytest.mark.parametrize(
    ("call", "options", "match"),
    [
        (ds.pp.neighbors, {"use_rep": "X_scvi"}, "X_scvi.*X_ds_pca"),
        (ds.pp.neighbors, {"layer": "proportions"}, "ds.pp.normalize"),
        (ds.pp.neighbors, {"layer": "a", "use_rep": "X"}, "not both"),
        (ds.pp.neighbors, {"depth": "umis"}, "umis.*not in `adata.obs`"),
        (ds.pp.neighbors, {"depth": "label"}, "300 cell.*no number above 0"),
        (ds.pp.neighbors, {"depth": np.ones(300)}, "must name a column"),
        (ds.pp.neighbors, {"depth": "depth", "bandwidth": 1}, "Only the adaptive graph"),
        (ds.pp.pca, {"use_raw": True}, "needs `adata.raw`"),
        (ds.pp.pca, {"zero_center": False}, "always centred"),
        (ds.pp.neighbors, {"n_neighbors": 1}, "n_neighbors.*at least 2"),
        (ds.pp.neighbors, {"n_neighbors": 2.5}, "n_neighbors.*integer"),
        (ds.pp.neighbors, {"n_pcs": 51}, "n_pcs.*1 to 50"),
        (ds.pp.neighbors, {"bandwidth": 0}, "bandwidth.*greater than 0"),
        (ds.pp.neighbors, {"bandwidth": np.nan}, "bandwidth.*greater than 0"),
        (ds.pp.neighbors, {"bandwidth": "auto"}, "'adaptive' or 'global'"),
        (ds.pp.neighbors, {"bandwidth": 1, "perplexity": 9}, "perplexity"),
        (ds.pp.neighbors, {"perplexity": 1}, "perplexity"),
        (ds.pp.neighbors, {"exact": True}, "needs one bandwidth"),
        (ds.pp.neighbors, {"metric": "manhattan"}, "'euclidean' or 'cosine'"),
        (ds.pp.neighbors, {"metric_kwds": {"p": 3}}, "metric_kwds"),
        (ds.pp.neighbors, {"method": "gauss"}, "leave `method` out"),
        (ds.pp.neighbors, {"knn": False}, "exact=True"),
        (ds.pp.neighbors, {"transformer": "rapids"}, "'pynndescent'"),
        (ds.pp.neighbors, {"random_state": 1, "rng": 2}, "not both"),
        (ds.pp.neighbors, {"distances": np.ones((3, 3))}, "300 by 300"),
        (ds.pp.neighbors, {"distances": -np.ones((300, 300))}, "negative"),
        (ds.pp.neighbors, {"distances": np.ones((300, 300)), "n_pcs": 5}, "leave out `n_pcs`"),
        (ds.pp.neighbors, {"key_added": "a/b"}, "key_added"),
        (ds.pp.pca, {"layer": "umis"}, "umis.*adata.layers"),
        (ds.pp.pca, {"n_comps": 0}, "n_comps"),
        (ds.pp.pca, {"mask_var": np.arange(200)}, "200 booleans"),
        (ds.pp.pca, {"mask_var": "variable"}, "adata.var"),
        (ds.tl.noise, {"s": 0}, "`s`.*greater than 0"),
        (ds.tl.noise, {"neighbors_key": "other"}, r"other.*\['neighbors'\]"),
        (ds.tl.density, {"dim": -1}, "dim"),
        (ds.tl.density, {"bandwidth": -1}, "bandwidth"),
        (ds.tl.diffmap, {"alpha": 1.5}, "alpha.*between 0 and 1"),
        (ds.tl.transition_matrix, {"normalization": "plain"}, "'robust' or 'traditional'"),
        (ds.tl.transition_error, {"groupby": "type"}, "type.*label"),
    ],
)
def test_arguments(finished, call, options, match):
    with refused(finished, match):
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
        with refused(adata, "stale.*pp.neighbors"):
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
