"""Results stay tied to the fit that made them, whatever is dropped, copied or joined."""

import anndata
import numpy as np
import pytest
from anndata import AnnData

import dsscanpy as ds

from support.checks import one_warning, refused, weights
from support.small import analysed, counts

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.fixture(scope="module")
def whole():
    return analysed(counts())


def assert_same_noise(adata, whole, **options):
    ds.pp.neighbors(adata, **options)
    ds.tl.noise(adata)
    np.testing.assert_allclose(weights(adata), weights(whole), atol=1e-5)
    for name in ("ds_noise", "ds_noise_ratio"):
        np.testing.assert_allclose(adata.obs[name], whole.obs[name], rtol=1e-4)


def test_samples_with_their_own_pca_are_refused_once_joined():
    joined = anndata.concat([ds.pp.pca(counts()[k::2], copy=True) for k in (0, 1)])
    with refused(joined, ds.ProvenanceError, "X_ds_pca"):
        ds.pp.neighbors(joined)


def test_samples_of_one_pca_can_be_split_and_joined(whole):
    joined = anndata.concat([whole[:100], whole[100:]])
    del joined.obsm["X_diffmap"]
    assert_same_noise(joined, whole)


def test_a_joined_diffusion_map_without_eigenvalues(whole):
    with one_warning(ds.ProvenanceWarning, "X_diffmap"):
        ds.pp.neighbors(anndata.concat([whole[:100], whole[100:]]))


@pytest.mark.parametrize("dropped", ["columns", "table"])
def test_either_copy_of_the_cells_values_may_be_dropped(whole, dropped):
    adata = whole.copy()
    if dropped == "columns":
        adata.obs = adata.obs[["label"]]
    else:
        del adata.obsm["ds_pca_cells"]
    assert_same_noise(adata, whole)


def test_edited_columns_change_nothing(whole):
    adata = whole.copy()
    adata.obs["ds_left_out"] = adata.obs["ds_total_counts"] = 1.0
    assert_same_noise(adata, whole)


@pytest.mark.parametrize("key", ["X_ds_pca", "X_ds_pca_harmony", "under_another_name"])
def test_components_copied_with_their_table(whole, key):
    table = {key: whole.obsm["X_ds_pca"], "ds_pca_cells": whole.obsm["ds_pca_cells"]}
    assert_same_noise(AnnData(obs=whole.obs[[]], obsm=table), whole, use_rep=key)


def test_a_corrected_form_is_known_by_its_name(whole):
    adata = whole.copy()
    adata.obsm["X_ds_pca_harmony"] = adata.obsm["X_ds_pca"].astype(float) + 1
    assert_same_noise(adata, whole, use_rep="X_ds_pca_harmony")


def test_components_copied_alone_are_named(whole):
    adata = AnnData(obs=whole.obs[[]], obsm={"X_ds_pca": whole.obsm["X_ds_pca"]})
    for step in (ds.pp.neighbors, ds.tl.noise):
        with one_warning(ds.ProvenanceWarning, "ds_pca_cells"):
            step(adata)
    assert "ds_noise_ratio" not in adata.obs


@pytest.mark.parametrize("edit", ["scaled", "dropped"])
def test_a_reference_with_an_edited_late_component_is_refused(whole, edit):
    reference, new = whole.copy(), counts()
    if edit == "scaled":
        reference.obsm["X_ds_pca"][:, 30] *= 2
    else:
        reference.obsm["X_ds_pca"] = np.delete(reference.obsm["X_ds_pca"], 30, axis=1)
    with one_warning(ds.ProvenanceWarning, "X_ds_pca_harmony"):
        ds.pp.neighbors(reference)
    with refused(new, ds.ProvenanceError):
        ds.tl.ingest(new, reference)


def test_corrected_forms_of_two_fits_are_not_one_space():
    reference, new = (ds.pp.pca(counts()[k::2], copy=True) for k in (0, 1))
    for adata in (reference, new):
        adata.obsm["X_ds_pca_harmony"] = adata.obsm["X_ds_pca"] + 1
    ds.pp.neighbors(reference, use_rep="X_ds_pca_harmony")
    with refused(new, ds.ProvenanceError, "X_ds_pca_harmony"):
        ds.tl.ingest(new, reference)


def test_a_graph_with_other_weights_is_stale(whole):
    adata = whole.copy()
    adata.obsp["connectivities"].data[:5] *= 1.01
    with refused(adata, ds.StaleGraphError, "connectivities"):
        ds.tl.diffmap(adata)


def test_the_noise_of_a_second_fit_is_not_mixed_in_silence(whole):
    adata = whole.copy()
    adata.obsm["X_ds_pca_harmony"] = adata.obsm["X_ds_pca"] + 1
    ds.pp.neighbors(adata, use_rep="X_ds_pca_harmony")
    ds.pp.pca(adata, 10)
    with one_warning(ds.ProvenanceWarning, "X_ds_pca_harmony"):
        ds.tl.noise(adata)


def test_the_first_components_under_another_name(whole):
    adata, expected = whole.copy(), ds.pp.neighbors(whole, n_pcs=20, copy=True)
    ds.tl.noise(expected)
    adata.obsm["first"] = adata.obsm["X_ds_pca"][:, :20].copy()
    assert_same_noise(adata, expected, use_rep="first")


def test_forms_of_separate_fits_are_named_before_and_after_a_joint_fit():
    joined = anndata.concat([ds.pp.pca(counts()[k::2], copy=True) for k in (0, 1)])
    joined.obsm["first"] = joined.obsm["X_ds_pca"][:, :20].copy()
    with refused(joined, ds.ProvenanceError, "first"):
        ds.pp.neighbors(joined, use_rep="first")
    with one_warning(ds.ProvenanceWarning, "'first'"):
        ds.pp.pca(joined)


def test_a_sample_without_a_pca_in_an_outer_join():
    joined = anndata.concat([ds.pp.pca(counts()[::2], copy=True), counts()[1::2]], join="outer")
    with refused(joined, ds.ProvenanceError):
        ds.pp.neighbors(joined)


def test_a_copy_is_still_known_after_the_components_were_cut(whole):
    adata = whole.copy()
    adata.obsm["first"] = adata.obsm["X_ds_pca"][:, :3].copy()
    adata.obsm["X_ds_pca"] = adata.obsm["X_ds_pca"][:, :5].copy()
    ds.pp.neighbors(adata, use_rep="first")
    ds.tl.noise(adata)
    assert (adata.obs["ds_noise"] / whole.obs["ds_noise"]).median() > 0.8
