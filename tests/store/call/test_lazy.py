"""Every function takes what `read_lazy` gives, and leaves on disk what it does not change."""

import numpy as np
import pandas as pd
import pytest
from anndata.experimental import read_lazy

import dsscanpy as ds

from support.checks import assert_same_results, raises
from support.environment import needs_zarr_3
from support.small import analysed, counts

pytestmark = pytest.mark.filterwarnings("ignore:Writing zarr v2")


def cells():
    adata = counts(120, 60)
    adata.obs = adata.obs.assign(mouse=np.arange(120) % 6, treated=np.arange(120) % 6 > 2)
    adata.var["feature_types"] = pd.Categorical(["Gene Expression"] * 60)
    adata.raw = adata
    return adata


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    adata = analysed(cells())
    ds.pp.neighbors(adata, bandwidth="global", key_added="one")
    ds.tl.abundance(adata, "treated", sample_key="mouse")
    adata.write_h5ad(path := tmp_path_factory.mktemp("lazy") / "done.h5ad")
    return adata, path


@pytest.mark.parametrize("kind", [pytest.param("zarr", marks=needs_zarr_3), "h5ad"])
def test_the_five_calls(tmp_path, saved, kind):
    getattr(cells(), f"write_{kind}")(path := tmp_path / f"cells.{kind}")
    adata = read_lazy(path)
    with raises(ds.InputError, "layer", "absent"):
        ds.pp.pca(adata, layer="absent")
    assert not isinstance(adata.obs, pd.DataFrame)
    assert_same_results(analysed(adata), saved[0])
    assert hasattr(adata.X, "dask")
    assert "diffmap" in adata.uns["neighbors"]["ds"]["tools"]
    assert_same_results(analysed(read_lazy(path)[:100]), analysed(cells()[:100].copy()))


CALLS = {
    "pp.normalize": lambda f, a: (f(a), a.obs["ds_total_counts"])[1],
    "pp.pca": lambda f, a: f(a, 2, use_raw=True, out=True).embedding,
    "pp.neighbors": lambda f, a: f(a, 9, out=True).connectivities,
    "tl.noise": lambda f, a: f(a, s=3, copy=True).obs["ds_noise"],
    "tl.density": lambda f, a: (f(a, s=3), a.obs["ds_density"])[1],
    "tl.clusters": lambda f, a: f(a) or a.obs["ds_clusters_confidence"],
    "tl.diffmap": lambda f, a: (f(a, 3), a.obsm["X_diffmap"])[1],
    "tl.corrected_distances": lambda f, a: (f(a), a.obsp["ds_corrected_sqdist"])[1],
    "tl.transition_matrix": lambda f, a: f(a),
    "tl.laplacian": lambda f, a: f(a, neighbors_key="one"),
    "tl.transition_error": lambda f, a: f(a, "label"),
    "tl.ingest": lambda f, a: f(a, a, copy=True).obs["ds_density"],
    "tl.abundance": lambda f, a: f(a, "treated", sample_key="mouse", copy=True).obs[
        "ds_abundance_lfc"
    ],
    "tl.abundance_by": lambda f, a: f(a, "label"),
    "tl.pseudotime": lambda f, a: f(a, 0) or a.obs["ds_pseudotime"],
    "tl.smooth": lambda f, a: f(a, ["gene1"], steps=2),
    "tl.mixing": lambda f, a: f(a, "mouse", groupby="label")["mixing"],
    "pl.mixing": lambda f, a: f(a, "mouse", groupby="label", show=False),
    "pl.abundance": lambda f, a: f(a, "label", show=False),
    "pl.bandwidth": lambda f, a: f(a, show=False),
    "pl.clusters": lambda f, a: ds.tl.clusters(a) or f(a, show=False),
    "pl.diffmap": lambda f, a: f(a, color="gene1", show=False),
    "pl.loadings": lambda f, a: np.ravel(f(a, show=False))[0],
    "pl.noise": lambda f, a: f(a, show=False),
    "pl.spectrum": lambda f, a: f(a, show=False),
    "pl.transition_error": lambda f, a: f(a, "label", show=False),
    "pl.trend": lambda f, a: f(a, ["gene1"], pseudotime="pseudotime", show=False),
}


def numbers(result):
    if hasattr(result, "dataLim"):
        return result.dataLim.extents
    return result.toarray() if hasattr(result, "toarray") else np.asarray(result, dtype=float)


@pytest.mark.parametrize(
    "name", [f"{m}.{name}" for m in ("pp", "tl", "pl") for name in getattr(ds, m).__all__]
)
def test_every_function_on_a_finished_analysis(saved, name):
    function, lazy = getattr(getattr(ds, name[:2]), name[3:]), read_lazy(saved[1])
    found, expected = (numbers(CALLS[name](function, a)) for a in (lazy, saved[0].copy()))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3 * np.abs(expected).max())
    assert hasattr(lazy.obsp["connectivities"], "dask")
