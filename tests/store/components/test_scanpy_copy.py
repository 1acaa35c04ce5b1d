"""The copy of our components that scanpy's tools find, and whose it is."""

import anndata
import numpy as np
import pytest
import scanpy as sc

import dsscanpy as ds
from dsscanpy._store.graph import fits

from support.checks import snapshot, weights
from support.environment import needs_zarr_3
from support.small import cloud, counts

pytestmark = pytest.mark.filterwarnings(
    "ignore:Observation names", "ignore::dsscanpy.MappingWarning"
)


def fitted(n_obs=300, **options):
    adata = counts(n_obs)
    adata.obs["lane"] = np.where(np.arange(n_obs) < n_obs / 2, "a", "b")
    ds.pp.pca(adata, 20, **options)
    return adata


def has_copy(adata, key="X_pca"):
    return np.array_equal(adata.obsm.get(key, 0), adata.obsm["X_ds_pca"])


def scanpys_parts(adata):
    state = snapshot(adata)
    return state["obsm"].get("X_pca"), state["varm"].get("PCs"), state["uns"].get("pca")


def test_scanpys_tools_use_it():
    adata = fitted()
    sc.tl.dendrogram(adata, "label")
    assert has_copy(adata)
    means = [part.obsm["X_ds_pca"].mean(axis=0) for part in groups_of(adata)]
    found = adata.uns["dendrogram_label"]["correlation_matrix"]
    np.testing.assert_allclose(found, np.corrcoef(means), atol=1e-5)
    depth, squares = adata.obs["ds_total_counts"], adata.obsm["X_pca"] ** 2
    variance = np.average(squares, axis=0, weights=depth)
    total = variance.sum() + np.average(adata.obs["ds_left_out"], weights=depth)
    np.testing.assert_allclose(adata.uns["pca"]["variance"], variance, rtol=0.3)
    np.testing.assert_allclose(adata.uns["pca"]["variance_ratio"], variance / total, rtol=0.3)


def groups_of(adata):
    return [adata[adata.obs["label"] == one] for one in adata.obs["label"].cat.categories]


def test_only_the_default_run_writes_it():
    assert "X_pca" not in fitted(key_added="mine").obsm
    adata = counts()
    ds.pp.neighbors(adata)
    assert has_copy(adata)


def saved(adata, folder):
    adata.write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad")


def stored_in_zarr(adata, folder):
    adata.write_zarr(folder / "cells.zarr")
    return anndata.read_zarr(folder / "cells.zarr")


def without(adata, *keys):
    for key in keys:
        del adata.obsm[key]
    return adata


@pytest.mark.parametrize(
    "step",
    [
        lambda adata, _: adata[::-2, 10:],
        lambda adata, _: anndata.concat([adata, fitted(200)]),
        lambda adata, _: anndata.concat([counts(100), adata], join="outer"),
        lambda adata, _: without(adata, "X_ds_pca"),
        lambda adata, _: without(adata, "ds_pca_cells"),
        lambda adata, _: without(adata, "X_pca"),
        saved,
        pytest.param(
            stored_in_zarr, marks=[needs_zarr_3, pytest.mark.filterwarnings("ignore:.*[Zz]arr")]
        ),
    ],
)
def test_a_rerun_renews_it(step, tmp_path):
    adata = step(fitted(), tmp_path)
    ds.pp.pca(adata, 12)
    assert has_copy(adata)
    assert len(adata.uns["pca"]["variance_ratio"]) == 12


def run_scanpys(adata):
    sc.pp.pca(adata, 20)


def correct_the_last_cells(adata):
    adata.obsm["X_pca"][200:] += 0.01


def keep_only_scanpys_loadings(adata):
    sc.pp.pca(adata, 20)
    del adata.obsm["X_pca"], adata.uns["pca"]


@pytest.mark.parametrize("step", [run_scanpys, correct_the_last_cells, keep_only_scanpys_loadings])
def test_someone_elses_stays(step):
    adata, original = fitted(), fitted().obsm["X_ds_pca"]
    step(adata)
    np.testing.assert_array_equal(adata.obsm["X_ds_pca"], original)
    if "X_pca" in adata.obsm:
        ds.pp.neighbors(adata, use_rep="X_pca")
        assert adata.uns["neighbors"]["ds"]["origin"] == ""
    before = scanpys_parts(adata)
    ds.pp.pca(adata, 12)
    assert scanpys_parts(adata) == before


def test_a_run_of_ours_under_scanpys_key_stays():
    adata = fitted(key_added="X_pca")
    for n_comps in (20, 12):
        ds.pp.pca(adata, n_comps)
    assert adata.obsm["X_pca"].shape[1] == 20


def test_nothing_can_be_projected_on_it():
    adata = counts()
    sc.pp.pca(adata, 20)
    ds.pp.pca(adata, 20)
    adata.obsm["X_pca"] = adata.obsm["X_ds_pca"].copy()
    ds.pp.pca(adata, 20)
    for product in (np.dot, np.matmul):
        with pytest.raises(ValueError, match="dim"):
            product(adata.X.toarray(), adata.varm["PCs"])


def test_a_graph_on_it_is_the_graph_on_the_original():
    results = []
    for key in ("X_ds_pca", "X_pca"):
        reference, new = fitted(), counts(100)
        ds.pp.neighbors(reference, use_rep=key)
        sc.pp.pca(reference, 20)
        ds.tl.noise(reference)
        ds.tl.ingest(new, reference, obs="label")
        assert "X_pca" not in new.obsm  # a join would mix it with scanpy's
        results.append((weights(reference), reference.obs["ds_noise"], new.obs["ds_noise"]))
    for found, expected in zip(*results, strict=True):
        np.testing.assert_array_equal(found, expected)


def test_a_correction_of_it_is_ours_and_an_older_one_is_not():
    adata = fitted()
    corrected = adata.obsm["X_pca"] + cloud(300, 20).astype(np.float32) / 1000
    adata.obsm["X_pca_harmony"] = adata.obsm["X_ds_pca_harmony"] = corrected
    found, expected = (
        ds.pp.neighbors(adata, use_rep=key, copy=True)
        for key in ("X_pca_harmony", "X_ds_pca_harmony")
    )
    np.testing.assert_array_equal(weights(found), weights(expected))
    assert "X_pca_harmony" in ds.tl.ingest(counts(100), found, copy=True).obsm
    adata.obsm["X_pca_harmony"] = sc.pp.pca(adata.X.log1p().toarray(), 20)
    ds.pp.neighbors(adata, use_rep="X_pca_harmony")
    assert "depth" in adata.uns["neighbors"]["ds"]["corrections"]


def test_scanpys_graph_on_it_knows_the_batches():
    adata = fitted(batch_key="lane", same_cells=True)
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "params": {}}
    adata.obsp["connectivities"] = ds.pp.neighbors(adata, out=True).connectivities
    assert fits.behind(adata, None)[0].removed.batch_columns == ("lane",)
    sc.pp.pca(adata, 20)
    assert not any(fit.removed.batch_columns for fit in fits.behind(adata, None))


@pytest.mark.filterwarnings("ignore::dsscanpy.OverwriteWarning")
def test_new_cells_get_it_in_place_of_their_own():
    reference, new = fitted(), fitted(100)
    ds.pp.neighbors(reference)
    ds.tl.ingest(new, reference)
    assert has_copy(anndata.concat([reference, new]))
    assert scanpys_parts(new)[1:] == (None, None)


@pytest.mark.skipif(not hasattr(sc.pp, "NeighborsResult"), reason="needs scanpy 1.13")
def test_the_v2_preset_moves_it(monkeypatch):
    adata = fitted()
    monkeypatch.setattr(sc.settings, "preset", sc.Preset.ScanpyV2Preview)
    ds.pp.pca(adata, 12)
    assert "X_pca" not in adata.obsm
    np.testing.assert_array_equal(sc.get.pca(adata).X, adata.obsm["X_ds_pca"])
