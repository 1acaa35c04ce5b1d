"""Saved work opens whole, in a new process and in later releases."""

from pathlib import Path

import anndata
import numpy as np
import pytest
from helpers import (
    analysed,
    any_warnings,
    assert_doubly_stochastic,
    assert_same_results,
    counts,
    python,
    refused,
    tools,
)
from sklearn.neighbors import kneighbors_graph

import dsscanpy as ds

FORMAT_1 = Path(__file__).parent.parent / "data" / "format_1.h5ad"
KEYS = [None, "global", "exact", "given"]


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.filterwarnings("ignore:Writing zarr v2")
def test_going_on_in_a_new_process(tmp_path, kind):
    adata = analysed(counts())
    ds.pp.neighbors(adata, bandwidth="global", key_added="global")
    ds.pp.neighbors(adata, bandwidth="global", exact=True, key_added="exact")
    with any_warnings():
        ds.pp.neighbors(
            adata,
            distances=kneighbors_graph(adata.obsm["X_ds_pca"], 30, mode="distance"),
            key_added="given",
        )
    getattr(adata, f"write_{kind}")(tmp_path / "saved")
    code = f"""
import sys, anndata, dsscanpy as ds
adata = anndata.read_{kind}(sys.argv[1])
for key in {KEYS}:
    ds.tl.corrected_distances(adata, neighbors_key=key)
    walk = ds.tl.transition_matrix(adata, neighbors_key=key)
    ds.tl.transition_error(adata, "label", transitions=walk)
    ds.tl.noise(adata, s=1, neighbors_key=key, key_added=key)
ds.tl.laplacian(adata, neighbors_key="global")
ds.tl.ingest(adata[:5], adata, obs="label", copy=True)
ds.tl.density(adata, s=1)
ds.tl.diffmap(adata, alpha=1)
adata.write_h5ad(sys.argv[2])
"""
    python(code, tmp_path / "saved", tmp_path / "again.h5ad")
    again = anndata.read_h5ad(tmp_path / "again.h5ad")
    ds.tl.diffmap(tools(adata, s=1), alpha=1)
    assert_doubly_stochastic(again)
    assert_same_results(again, adata, tolerance=1e-6)


@pytest.mark.parametrize("key", KEYS)
def test_format_1(key):
    """The file holds the first release's results, with the graph's key as their prefix."""
    saved = anndata.read_h5ad(FORMAT_1)
    adata, prefix = saved.copy(), key or "ds"
    with any_warnings():
        tools(adata, neighbors_key=key)
    for name in ("noise", "density"):
        np.testing.assert_allclose(
            adata.obs[f"ds_{name}"], saved.obs[f"{prefix}_{name}"], rtol=1e-6
        )
    values = saved.uns[f"{key}_diffmap"]["evals"] if key else saved.uns["diffmap_evals"]
    np.testing.assert_allclose(adata.uns["diffmap_evals"], values, atol=1e-5)


def test_format_1_serves_as_a_reference():
    saved = anndata.read_h5ad(FORMAT_1)
    new = ds.tl.ingest(anndata.AnnData(saved.X, var=saved.var), saved, copy=True)
    np.testing.assert_allclose(new.obsm["X_ds_pca"], saved.obsm["X_ds_pca"], atol=1e-5)
    np.testing.assert_allclose(new.obs["ds_noise"], saved.obs["ds_noise"], rtol=1e-3)


def test_a_newer_format_says_to_upgrade():
    adata = anndata.read_h5ad(FORMAT_1)
    adata.uns["ds_pca"]["format"] = 2
    with refused(adata, "format 2.*upgrade"):
        ds.tl.ingest(counts(), adata)
    adata.uns["neighbors"]["ds"] = {"format": 2}
    with refused(adata, "format 2.*upgrade"):
        ds.tl.noise(adata)
