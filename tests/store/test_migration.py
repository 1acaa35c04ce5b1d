"""Saved work opens whole, in a new process and in later releases."""

from contextlib import nullcontext
from pathlib import Path

import anndata
import numpy as np
import pytest
from sklearn.neighbors import kneighbors_graph

import dsscanpy as ds

from support.checks import (
    any_warnings,
    assert_doubly_stochastic,
    assert_same_results,
    one_warning,
    refused,
    snapshot,
)
from support.environment import python
from support.small import analysed, counts, tools

FORMAT_1, FORMAT_2 = (Path(__file__).parents[2] / "data" / f"format_{k}.h5ad" for k in (1, 2))
RELEASED = FORMAT_2.with_stem("format_2_released")
each_format = pytest.mark.parametrize("path", [FORMAT_1, FORMAT_2, RELEASED], ids=lambda p: p.stem)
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


@each_format
@pytest.mark.parametrize("key", KEYS)
def test_saved_results_come_out_again(path, key):
    """Each file holds its release's results, with the graph's key as their prefix."""
    saved = anndata.read_h5ad(path)
    adata, prefix = saved.copy(), key or "ds"
    with any_warnings():
        tools(adata, neighbors_key=key)
    for name in ("noise", "density"):
        np.testing.assert_allclose(
            adata.obs[f"ds_{name}"], saved.obs[f"{prefix}_{name}"], rtol=1e-6
        )
    values = saved.uns[f"{key}_diffmap"]["evals"] if key else saved.uns["diffmap_evals"]
    np.testing.assert_allclose(adata.uns["diffmap_evals"], values, atol=1e-5)


@each_format
@pytest.mark.parametrize("key", KEYS[:3])
def test_a_saved_file_serves_as_a_reference(path, key, tmp_path):
    saved = anndata.read_h5ad(path)
    cells = anndata.AnnData(saved.X, var=saved.var)
    for _ in range(2):  # as it was saved, and after this release has added to it
        new = ds.tl.ingest(cells, saved, neighbors_key=key, key_added="new", copy=True)
        np.testing.assert_allclose(new.obsm["X_ds_pca"], saved.obsm["X_ds_pca"], atol=1e-5)
        np.testing.assert_allclose(
            new.obs["new_noise"], saved.obs[f"{key or 'ds'}_noise"], rtol=1e-3
        )
        ds.tl.noise(saved, neighbors_key=key)
        saved.write_h5ad(tmp_path / "again.h5ad")
        saved = anndata.read_h5ad(tmp_path / "again.h5ad")
    assert saved.uns[key or "neighbors"]["ds"]["format"] == 3


@pytest.mark.parametrize("key", [None, "theirs"])
def test_saved_compression_and_corrections_place_new_cells_as_they_did(key):
    saved = anndata.read_h5ad(FORMAT_2.with_stem("format_2_corrections"))
    new = anndata.AnnData(saved.X, var=saved.var, obsm={"X_pca": saved.obsm["X_pca"]})
    ds.tl.ingest(new, saved, obs="value", neighbors_key=key)
    np.testing.assert_allclose(new.obs["value"], saved.obs[f"{key or 'ds'}_mapped"], atol=1e-3)


@pytest.mark.parametrize("measure", ["noise", "detected genes"])
def test_what_format_2_took_for_depth_still_moves_new_cells(measure):
    saved = anndata.read_h5ad(FORMAT_2.with_stem("format_2_corrections"))
    corrections, points = saved.uns["theirs"]["ds"]["corrections"], saved.obsm["X_pca"]
    seen = saved.X.toarray() > 0
    later = np.abs(points / corrections["shrinkage"]["spread"])[:, points.shape[1] // 3 :]
    depth = later.mean(axis=1) ** -2.0 if measure == "noise" else (seen > seen.min(0)).sum(axis=1)
    found = []
    for corrections["depth"]["measure"] in (measure, "obs:depth"):
        new = anndata.AnnData(seen - 0.5, {"depth": depth}, obsm={"X_pca": points})
        ds.tl.ingest(new, saved, obs="value", neighbors_key="theirs")
        found.append(new.obs["value"])
    np.testing.assert_allclose(*found, atol=1e-4)


def test_saved_batches_and_covariates_place_new_cells_as_they_did():
    saved = anndata.read_h5ad(FORMAT_2.with_stem("format_2_batches"))
    new = anndata.AnnData(saved.X, saved.obs[["depth"]], saved.var)
    ds.tl.ingest(new, saved, align=False)
    np.testing.assert_allclose(new.obsm["X_ds_pca"], saved.obsm["mapped"], atol=1e-5)


def test_a_saved_test_of_abundance_is_read_by_level():
    saved = anndata.read_h5ad(FORMAT_2.with_stem("format_2_abundance"))
    folds = [ds.tl.abundance_by(saved, "label", level=level)["lfc"] for level in "bc"]
    np.testing.assert_allclose(folds, [[0, 0, 0], [-2, 0, 0]], atol=0.2)  # as it was simulated


def test_a_file_of_the_latest_release_places_new_cells_as_it_did():
    saved = anndata.read_h5ad(RELEASED)
    new = anndata.AnnData(saved.X[:-1] + saved.X[1:], var=saved.var)
    ds.tl.ingest(new, saved, obs="pseudotime", align=False)
    np.testing.assert_allclose(new.obs["pseudotime"], saved.uns["mapped_pseudotime"], atol=1e-3)


@each_format
def test_reading_changes_nothing_that_was_saved(path):
    saved = anndata.read_h5ad(path)
    before = snapshot(saved)
    ds.tl.ingest(anndata.AnnData(saved.X, var=saved.var), saved)
    assert snapshot(saved) == before


def test_format_1_without_its_columns_names_them_and_still_places_cells():
    saved = anndata.read_h5ad(FORMAT_1)
    saved.obs = saved.obs[[]]
    new = ds.tl.ingest(anndata.AnnData(saved.X, var=saved.var), saved, copy=True)
    np.testing.assert_allclose(new.obsm["X_ds_pca"], saved.obsm["X_ds_pca"], atol=1e-5)
    with one_warning(ds.ProvenanceWarning, "ds_pca_cells"):
        ds.tl.noise(saved)


@pytest.mark.parametrize("edit", ["first flipped", "last dropped"])
def test_format_1_with_edited_components_is_no_reference(edit):
    saved = anndata.read_h5ad(FORMAT_1)
    new, components = anndata.AnnData(saved.X, var=saved.var), saved.obsm["X_ds_pca"]
    if edit == "first flipped":
        components[:, 0] *= -1
    else:
        saved.obsm["X_ds_pca"] = components[:, :-1]
    with one_warning(ds.ProvenanceWarning, "X_ds_pca_harmony"):
        ds.pp.neighbors(saved)
    with refused(new, ds.ProvenanceError):
        ds.tl.ingest(new, saved)


@pytest.mark.parametrize("change", ["counts", "genes"])
def test_format_1_stays_a_reference_when_its_counts_change(change):
    saved = anndata.read_h5ad(FORMAT_1)
    new = anndata.AnnData(saved.X.copy(), var=saved.var)
    if change == "counts":
        saved.X.data[::20] += 1
    else:
        saved = saved[:, :-3].copy()
    ds.tl.ingest(new, saved)
    np.testing.assert_allclose(new.obsm["X_ds_pca"], saved.obsm["X_ds_pca"], atol=1e-5)


@pytest.mark.parametrize("join", ["inner", "outer"])
def test_format_1_is_joined_with_cells_that_were_mapped_on_it(join):
    saved = anndata.read_h5ad(FORMAT_1)
    del saved.obsm["X_diffmap"]
    new = anndata.AnnData(saved.X[:-1] + saved.X[1:], var=saved.var)
    new.obs_names = "new" + new.obs_names
    ds.tl.ingest(new, saved)
    joined = anndata.concat([saved, new], join=join, uns_merge="first")
    # An inner join drops the new cells' table, and with it their stamps.
    with one_warning(ds.ProvenanceWarning) if join == "inner" else nullcontext():
        ds.pp.neighbors(joined)
    ds.tl.noise(joined)
    assert 0.3 < joined.obs["ds_noise_ratio"].median() < 3


def test_format_1_is_not_joined_with_another_fit():
    saved = anndata.read_h5ad(FORMAT_1)
    del saved.obsm["X_diffmap"]
    other = anndata.AnnData(saved.X[:-1] + saved.X[1:], var=saved.var)
    other.obs_names = "other" + other.obs_names
    ds.pp.pca(other, saved.obsm["X_ds_pca"].shape[1])
    joined = anndata.concat([saved, other], join="outer", uns_merge="first")
    with refused(joined, ds.ProvenanceError):
        ds.pp.neighbors(joined)


def test_proportions_of_format_1_keep_their_totals():
    """Format 1 wrote neither the table of totals nor the graph's origin."""
    reference = counts()
    ds.pp.normalize(reference)
    ds.pp.neighbors(reference, layer="proportions", bandwidth="global")
    expected = ds.tl.ingest(counts()[:20], reference, copy=True)
    del reference.obsm["ds_proportions_cells"], reference.obs["proportions_total_counts"]
    del (record := reference.uns["neighbors"]["ds"])["origin"]
    record["format"] = 1
    mapped = ds.tl.ingest(counts()[:20], reference, copy=True)
    np.testing.assert_allclose(mapped.obs["ds_noise_ratio"], expected.obs["ds_noise_ratio"])


def test_a_graph_of_format_2_on_components_of_format_1():
    saved = anndata.read_h5ad(FORMAT_1)
    ds.pp.neighbors(saved)
    saved.uns["neighbors"]["ds"]["origin"] = "pca"  # as the release of format 2 wrote it
    expected = saved.obs.pop("ds_noise")
    ds.tl.noise(saved)
    np.testing.assert_allclose(saved.obs["ds_noise"], expected, rtol=0.05)


def test_a_solve_of_format_1_at_an_endless_bandwidth_is_redone():
    adata = anndata.read_h5ad(FORMAT_1)
    solve = adata.uns["given"]["ds"]["scalings"]["automatic"]
    solve["bandwidth"], solve["potential"] = 1e23, solve["potential"] * 1e26
    ds.tl.noise(adata, neighbors_key="given")
    assert np.corrcoef(adata.obs["ds_noise"], adata.obs["given_noise"])[0, 1] > 0.95
    assert adata.obs["ds_noise"].max() < 2 * adata.obs["given_noise"].max()


@pytest.mark.parametrize(
    ("entry", "fact"),
    [({"format": 4}, "format 4"), ({"corrections": {"unheard of": {}}}, "unheard of")],
)
def test_what_a_later_release_wrote_says_to_upgrade(entry, fact):
    adata = anndata.read_h5ad(FORMAT_2)
    adata.uns["ds_pca"] |= entry
    with refused(adata, ds.InputError, fact, "upgrade"):
        ds.tl.ingest(counts(), adata)
    adata.uns["neighbors"]["ds"] |= entry
    with refused(adata, ds.InputError, fact, "upgrade"):
        ds.tl.noise(adata)


def test_a_new_pca_leaves_the_totals_of_format_1_to_their_proportions():
    adata = counts()
    ds.pp.normalize(adata)
    ds.pp.neighbors(adata, layer="proportions")
    expected = ds.tl.noise(adata, copy=True).obs["ds_noise_ratio"]
    del adata.obsm["ds_proportions_cells"], adata.obs["proportions_total_counts"]
    adata.layers["deeper"] = 4 * adata.X
    ds.pp.pca(adata, layer="deeper")
    ds.tl.noise(adata)
    np.testing.assert_allclose(adata.obs["ds_noise_ratio"], expected)
