"""Results stay tied to the fit that made them, whatever is dropped, copied or joined."""

from contextlib import nullcontext

import anndata
import numpy as np
import pytest
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

from support.checks import one_warning, refused, weights
from support.small import analysed, counts

pytestmark = pytest.mark.filterwarnings("ignore:The graph falls into", "ignore:.*handful of cells")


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
    with refused(joined, "not all from one run of `ds.pp.pca`"):
        ds.pp.neighbors(joined)


def test_samples_of_one_pca_can_be_split_and_joined(whole):
    joined = anndata.concat([whole[:100], whole[100:]])
    del joined.obsm["X_diffmap"]
    assert_same_noise(joined, whole)


def test_a_joined_diffusion_map_without_eigenvalues(whole):
    with one_warning("no eigenvalues.*`paga`"):
        ds.pp.neighbors(anndata.concat([whole[:100], whole[100:]]))


@pytest.mark.parametrize("table_too", [False, True])
def test_dropped_helpers_change_nothing(whole, table_too):
    adata = whole.copy()
    adata.obs = adata.obs[["label"]]
    if table_too:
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
        with one_warning("lacks the values.*ds_pca_cells"):
            step(adata)
    assert "ds_noise_ratio" not in adata.obs


@pytest.mark.parametrize("edit", ["scaled", "dropped"])
def test_a_reference_with_an_edited_late_component_is_refused(whole, edit):
    reference, new = whole.copy(), counts()
    if edit == "scaled":
        reference.obsm["X_ds_pca"][:, 30] *= 2
    else:
        reference.obsm["X_ds_pca"] = np.delete(reference.obsm["X_ds_pca"], 30, axis=1)
    with one_warning("it was edited"):
        ds.pp.neighbors(reference)
    with refused(new, "not what `ds.pp.pca` computed"):
        ds.tl.ingest(new, reference)


def test_corrected_forms_of_two_fits_are_not_one_space():
    reference, new = (ds.pp.pca(counts()[k::2], copy=True) for k in (0, 1))
    for adata in (reference, new):
        adata.obsm["X_ds_pca_harmony"] = adata.obsm["X_ds_pca"] + 1
    ds.pp.neighbors(reference, use_rep="X_ds_pca_harmony")
    with refused(new, "not one space"):
        ds.tl.ingest(new, reference)


@pytest.mark.parametrize("pca_first", [False, True])
@pytest.mark.filterwarnings("ignore:.*not gene expression")
def test_antibodies_give_the_pca_and_the_proportions_totals_of_their_own(pca_first):
    adata = counts()
    raw = adata.X.toarray()
    raw[:, :5] = np.random.default_rng(0).poisson(300, (300, 5))
    adata.X = raw
    adata.var["feature_types"] = ["Antibody Capture"] * 5 + ["Gene Expression"] * 195
    expected = ds.pp.normalize(adata, copy=True)
    first, second = (ds.pp.pca, ds.pp.normalize)[:: 1 if pca_first else -1]
    first(adata)
    with pytest.warns(UserWarning, match="their totals differ"):
        second(adata)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], raw[:, 5:].sum(axis=1))
    np.testing.assert_array_equal(adata.obs["proportions_total_counts"], raw.sum(axis=1))
    for cells in (adata, expected):
        ds.pp.neighbors(cells, layer="proportions")
        ds.tl.noise(cells)
    np.testing.assert_allclose(adata.obs["ds_noise_ratio"], expected.obs["ds_noise_ratio"])


@pytest.mark.parametrize(
    ("call", "options"),
    [
        (ds.tl.diffmap, {"key_added": "neighbors"}),
        (ds.tl.diffmap, {"key_added": "ds_pca"}),
        (ds.tl.diffmap, {"key_added": "X_ds_pca"}),
        (ds.tl.diffmap, {"key_added": "ds_pca_cells"}),
        (ds.pp.pca, {"key_added": "neighbors"}),
        (ds.pp.pca, {"key_added": "ds_pca"}),
        (ds.pp.pca, {"key_added": "X_diffmap"}),
        (ds.pp.neighbors, {"key_added": "ds_pca"}),
        (ds.pp.neighbors, {"key_added": "diffmap_evals"}),
        (ds.tl.corrected_distances, {"key_added": "connectivities"}),
        (ds.tl.density, {"key_added": "ds_left_out"}),
    ],
)
def test_a_key_that_would_destroy_a_record_is_refused(whole, call, options):
    adata = whole.copy()
    with refused(adata, "would destroy.*`key_added`"):
        call(adata, **options)


def test_a_diffusion_map_that_overwrites_its_graphs_coordinates(whole):
    adata = ds.pp.neighbors(whole, use_rep="X_diffmap", copy=True)
    ds.tl.diffmap(adata, key_added="second")
    with pytest.warns(UserWarning, match=r"overwrites `obsm\['X_diffmap'\]`"):
        ds.tl.diffmap(adata)


def test_a_graph_with_other_weights_is_stale(whole):
    adata = whole.copy()
    adata.obsp["connectivities"].data[:5] *= 1.01
    with refused(adata, "stale.*was changed"):
        ds.tl.diffmap(adata)


def test_the_noise_of_a_second_fit_is_not_mixed_in_silence(whole):
    adata = whole.copy()
    adata.obsm["X_ds_pca_harmony"] = adata.obsm["X_ds_pca"] + 1
    ds.pp.neighbors(adata, use_rep="X_ds_pca_harmony")
    ds.pp.pca(adata, 10)
    with one_warning("ran again after the graph was built"):
        ds.tl.noise(adata)


def test_someone_elses_pca_of_the_new_cells_is_noticed():
    cells = counts(900, 400, 5000)
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    reference, new = cells[:600].copy(), cells[600:].copy()
    sc.pp.pca(reference, 20)
    ds.pp.neighbors(reference)
    projected = (new.X.toarray() - reference.X.toarray().mean(axis=0)) @ reference.varm["PCs"]
    new.obsm["X_pca"] = projected
    ds.tl.ingest(new, reference, copy=True)
    signs = {
        "only a PCA of these very cells": sc.pp.pca(new, 20, copy=True).obsm["X_pca"],
        "most lie far": projected + 30,
        "their genes are not like": projected[::-1].copy(),
    }
    for sign, new.obsm["X_pca"] in signs.items():
        with one_warning(f"not seem to be in the reference's space: .*{sign}"):
            ds.tl.ingest(new, reference, copy=True)


def test_raw_counts_against_a_reference_on_logs():
    reference = sc.pp.log1p(counts(), copy=True)
    ds.pp.neighbors(reference, use_rep="X")
    with pytest.warns(UserWarning, match="holds raw counts, and the reference's .* normalised"):
        ds.tl.ingest(counts(), reference)


@pytest.mark.parametrize(
    ("reference", "new", "message"),
    [(1e4, None, "values of about .* a cell"), (1e4, 1e6, "1e.06 a cell"), (1e4, 1e4, None)],
)
def test_logs_with_another_total(reference, new, message):
    cells = [counts()[k::2].copy() for k in (0, 1)]
    for adata, total in zip(cells, (reference, new), strict=True):
        sc.pp.normalize_total(adata, target_sum=total)
        sc.pp.log1p(adata)
    ds.pp.neighbors(cells[0], use_rep="X")
    with pytest.warns(UserWarning, match=message) if message else nullcontext():
        ds.tl.ingest(cells[1], cells[0])


def test_a_pca_of_all_cells_is_no_pca_of_the_new_ones():
    cells = sc.pp.log1p(counts(), copy=True)
    sc.pp.pca(cells, 10)
    ds.tl.ingest(cells, ds.pp.neighbors(cells[:200], copy=True))
    assert cells.obs["ds_novelty"].median() < 1.5


def test_the_first_components_under_another_name(whole):
    adata, expected = whole.copy(), ds.pp.neighbors(whole, n_pcs=20, copy=True)
    ds.tl.noise(expected)
    adata.obsm["first"] = adata.obsm["X_ds_pca"][:, :20].copy()
    assert_same_noise(adata, expected, use_rep="first")


def test_forms_of_separate_fits_are_named_before_and_after_a_joint_fit():
    joined = anndata.concat([ds.pp.pca(counts()[k::2], copy=True) for k in (0, 1)])
    joined.obsm["first"] = joined.obsm["X_ds_pca"][:, :20].copy()
    with refused(joined, "not all from one run"):
        ds.pp.neighbors(joined, use_rep="first")
    with one_warning("'first'.*separate runs"):
        ds.pp.pca(joined)


def test_a_sample_without_a_pca_in_an_outer_join():
    joined = anndata.concat([ds.pp.pca(counts()[::2], copy=True), counts()[1::2]], join="outer")
    with refused(joined, "Run `ds.pp.pca` on the joined counts"):
        ds.pp.neighbors(joined)


def test_samples_with_scanpys_pca_of_their_own():
    parts = [sc.pp.log1p(part, copy=True) for part in (counts()[:130], counts()[130:])]
    for part in parts:
        sc.pp.pca(part, 10)
    with one_warning("first 130 cells .* a PCA of their own"):
        ds.pp.neighbors(anndata.concat(parts))


def test_a_layer_is_not_taken_for_proportions_by_a_columns_name():
    reference = counts()
    reference.layers["logs"] = reference.X.log1p()
    new = reference.copy()
    expected = ds.tl.ingest(new, ds.pp.neighbors(reference, layer="logs", copy=True), copy=True)
    reference.obs["logs_total_counts"] = np.ravel(reference.X.sum(axis=1))
    ds.tl.ingest(new, ds.pp.neighbors(reference, layer="logs", copy=True))
    np.testing.assert_allclose(new.obs["ds_noise"], expected.obs["ds_noise"])


def test_a_density_that_overwrites_labels(whole):
    with one_warning(r"overwrites `obs\['label'\]`"):
        ds.tl.density(whole.copy(), key_added="label")
