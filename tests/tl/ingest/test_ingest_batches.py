"""Mapping new cells that have a batch effect of their own."""

from functools import cache

import anndata
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import dsscanpy as ds
from dsscanpy._core import plan

from support import makers, studies
from support.checks import one_warning, refused, snapshot
from support.environment import public
from support.scores import offset
from support.small import cloud, graph_of, with_rep


@cache
def lab(number):
    """Lab 0 has no batch effect against lab 1, and all others have."""
    cells = ds.datasets.simulated_counts(2000, 600, trajectory_share=0, median_depth=3000)
    part = cells[400 * number : 400 * (number + 1)]
    return makers.with_batches(part, np.zeros(400, int), 0.7, seed=max(number, 1))


def labs(*numbers):
    return anndata.concat({str(number): lab(number) for number in numbers}, label="batch")


@cache
def built(*numbers, without=None):
    cells = labs(*numbers)
    return studies.with_graph(
        cells[cells.obs["label"] != without], "batch" if numbers[1:] else None
    )


def mapped(new, reference, **options):
    return ds.tl.ingest(new, reference, obs="label", copy=True, **options)


def assert_well_placed(result, new, reference):
    assert (result.obs["label"] == new.obs["label"]).mean() > 0.99
    assert offset(result, reference) < 0.2
    assert (result.obs["ds_novelty"] > studies.UNKNOWN).mean() < 0.05


@pytest.mark.parametrize("numbers", [(0,), (0, 3)], ids=["plain", "corrected"])
def test_a_batch_effect_is_removed_and_the_reference_stays(numbers, tmp_path):
    reference = built(*numbers)
    before = snapshot(reference)
    result = mapped(lab(2), reference)
    assert snapshot(reference) == before
    assert_well_placed(result, lab(2), reference)
    left_in = mapped(lab(2), reference, align=False)
    assert offset(left_in, reference) > 2 * offset(result, reference)
    assert left_in.obs["ds_novelty"].median() > studies.UNKNOWN
    reference[:, :3].copy().write_h5ad(tmp_path / "reference.h5ad")
    saved = anndata.read_h5ad(tmp_path / "reference.h5ad", backed="r")
    np.testing.assert_array_equal(mapped(lab(2), saved).obsm["X_ds_pca"], result.obsm["X_ds_pca"])


@plan.forced(round_trip_cells=150, block_entries=50_000)
def test_each_batch_is_aligned_by_itself():
    new = labs(2, 1, 4)
    result = mapped(new, built(0), batch_key="batch")
    for rows in (slice(400), slice(800, None)):
        assert_well_placed(result[rows], new[rows], built(0))
    order = np.arange(1200).reshape(3, -1).T.ravel()
    mixed = mapped(new[order], built(0), batch_key="batch")
    np.testing.assert_allclose(mixed.obsm["X_ds_pca"], result.obsm["X_ds_pca"][order], atol=1e-5)
    np.testing.assert_allclose(mixed.obs["ds_novelty"], result.obs["ds_novelty"].iloc[order], 1e-3)
    plain = mapped(lab(1), built(0), align=False)
    np.testing.assert_allclose(result.obsm["X_ds_pca"][400:800], plain.obsm["X_ds_pca"], atol=1e-6)


@pytest.mark.filterwarnings("ignore::dsscanpy.MappingWarning")
@pytest.mark.parametrize("which", ["one cell", "ten cells", "one type", "the same batch"])
def test_what_shows_no_batch_effect_is_not_moved(which):
    new = {
        "one cell": lab(2)[:1],
        "ten cells": lab(2)[:10],
        "one type": lab(2)[lab(2).obs["label"] == "cluster_0"],
        "the same batch": lab(1),
    }[which]
    found, plain = (mapped(new, built(0), align=align).obsm["X_ds_pca"] for align in (True, False))
    np.testing.assert_array_equal(found, plain)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_type_that_the_reference_lacks_is_unknown_alone_or_among_others(metric):
    reference = ds.pp.neighbors(built(0, without="cluster_0"), metric=metric, copy=True)
    lacking = lab(2).obs["label"] == "cluster_0"
    unknown = mapped(lab(2), reference).obs["ds_novelty"] > studies.UNKNOWN
    assert (unknown == lacking).mean() > 0.95
    with one_warning(ds.MappingWarning, "reference's types", "align=False"):
        assert mapped(lab(2)[lacking], reference).obs["ds_novelty"].min() > studies.UNKNOWN


def test_cells_are_aligned_to_someone_elses_correction_of_our_components():
    reference = built(0).copy()
    components = reference.obsm["X_ds_pca"]
    reference.obsm["X_ds_pca_harmony"] = components + 0.3 * components[0]
    ds.pp.neighbors(reference, use_rep="X_ds_pca_harmony")
    result = mapped(lab(2), reference)
    again = mapped(result, reference)
    np.testing.assert_array_equal(again.obs["ds_novelty"], result.obs["ds_novelty"])
    reference.obsm["X_ds_pca"] = reference.obsm["X_ds_pca_harmony"]
    assert_well_placed(result, lab(2), reference)
    np.testing.assert_array_equal(result.obsm["X_ds_pca_harmony"], result.obsm["X_ds_pca"])

    reference = built(0).copy()
    reference.obsm["X_ds_pca_turned"] = components[:, ::-1].copy()
    ds.pp.neighbors(reference, use_rep="X_ds_pca_turned")
    with refused(new := lab(2).copy(), ds.InputError, "obsm['X_ds_pca_turned']"):
        ds.tl.ingest(new, reference)


def test_refusals():
    new = labs(2, 4)
    with refused(new, ds.InputError, "lane", "adata.obs"):
        ds.tl.ingest(new, built(0), batch_key="lane")
    with refused(new, ds.InputError, "`batch_key`", "align=False"):
        ds.tl.ingest(new, built(0), batch_key="batch", align=False)
    with refused(new, ds.InputError, "'batch'"):
        ds.tl.ingest(new, built(0), obs="batch", batch_key="batch")
    with one_warning(ds.MappingWarning, "20 cells", "align=False"):
        ds.tl.ingest(new[:10], built(0), copy=True)
    new = with_rep(cloud(seed=1))
    new.obs["batch"] = np.arange(200) % 2
    with refused(new, ds.InputError, "`batch_key`", "obsm['rep']"):
        ds.tl.ingest(new, graph_of(cloud()), batch_key="batch")


def test_stimulated_cells_on_controls_without_nk_cells():
    new, reference = (cells[::2].copy() for cells in studies.held_out(public("kang"), "stim"))
    found = studies.mapped(new, reference[reference.obs["label"] != "NK cells"])
    lacking = new.obs["label"] == "NK cells"
    assert (found["label"].astype(str) == new.obs["label"].astype(str))[~lacking].mean() > 0.92
    assert roc_auc_score(lacking, found["ds_novelty"]) > 0.85


def test_another_type_is_not_drawn_onto_a_reference_of_one_type():
    cells = public("kang")
    cells = cells[cells.obs["condition"] == "ctrl"]
    reference, new = (cells[cells.obs["label"] == f"CD{k}+ Monocytes"][:500] for k in (14, 16))
    with one_warning(ds.MappingWarning, "reference's types", "align=False"):
        found = mapped(new[:200], ds.pp.neighbors(reference, copy=True))
    assert found.obs["ds_novelty"].median() > studies.UNKNOWN


def test_align_must_be_true_or_false():
    with pytest.raises(TypeError, match="`align` must be True or False, not 'no'"):
        mapped(lab(2), built(0), align="no")


@pytest.mark.parametrize("seed", range(3))
def test_a_small_query_that_is_mostly_a_new_type_is_not_taken_for_a_batch(seed):
    cells, draw = public("zheng"), np.random.default_rng(seed)
    cells = cells[:, np.argsort(-np.ravel(cells.X.sum(axis=0)))[:2000]]
    lacking = (cells.obs["label"] == "b_cells").to_numpy()
    known, new = (draw.permutation(np.flatnonzero(mask)) for mask in (~lacking, lacking))
    reference = studies.with_graph(cells[known[:1200]].copy(), None)
    found = mapped(cells[np.r_[new[:35], known[1200:1215]]].copy(), reference).obs["ds_novelty"]
    assert (found[:35] > studies.UNKNOWN).mean() > 0.8
