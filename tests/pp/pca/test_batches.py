"""Correcting batches in `pp.pca`."""

from contextlib import nullcontext
from functools import cache

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.batches import gene_weights

from support import designs, makers, scores, studies
from support.checks import one_warning, refused
from support.environment import public


@cache
def types(n=900):
    return ds.datasets.simulated_counts(n, 600, trajectory_share=0, median_depth=3000)


def study(batch=2, n=900, spread=0.5):
    batch = np.random.default_rng(0).integers(batch, size=n) if np.isscalar(batch) else batch
    return makers.with_batches(types(n), batch, spread)


def corrected(adata, **options):
    return ds.pp.pca(adata, **{"batch_key": "batch"} | options, out=True).embedding


def assert_mixed_by_type(adata, least=0.9):
    assert scores.batch_mixing(adata) > least
    assert scores.transition_error(adata) < 0.02


@pytest.mark.parametrize(("n_batches", "spread"), [(2, 0.5), (3, 0.5), (12, 0.5), (60, 0.3)])
def test_batches_mix_and_types_do_not(n_batches, spread):
    adata = study(n_batches, spread=spread)
    plain = studies.with_graph(adata, None)
    with one_warning(ds.DesignWarning, "`batch_key`") if n_batches == 60 else nullcontext():
        result = studies.with_graph(adata)
    assert scores.batch_mixing(plain) < (0.1 if n_batches < 60 else 0.95)
    assert scores.batch_mixing(result) > 0.95
    assert scores.transition_error(result) < scores.transition_error(plain) + 0.03


def test_an_effect_far_larger_than_the_types_differences_needs_the_users_word():
    adata = study(3, spread=0.8)
    with one_warning(ds.DesignWarning, "`same_cells=True`"):
        corrected(adata)
    ds.pp.pca(adata, batch_key="batch", same_cells=True)
    ds.pp.neighbors(adata)
    assert scores.batch_mixing(adata) > 0.95
    plain = studies.with_graph(adata, None)
    assert scores.transition_error(adata) < scores.transition_error(plain) + 0.03


@pytest.mark.parametrize(("spread", "same_cells"), [(0.2, False), (0.5, True)])
def test_types_of_one_batch_stay_apart(spread, same_cells):
    adata = study(n=1200, spread=spread)
    first, label = adata.obs["batch"] == "0", adata.obs["label"]
    adata = adata[~(first & (label == "cluster_0")) & ~(~first & (label == "cluster_1"))].copy()
    ds.pp.pca(adata, batch_key="batch", same_cells=same_cells)
    ds.pp.neighbors(adata)
    assert_mixed_by_type(adata)
    assert scores.own_weight(adata, ("cluster_0", "cluster_1")) > 0.98


def test_a_batch_of_one_type_of_its_own_stays_apart_and_is_named():
    own = (types().obs["label"] == "cluster_0").to_numpy()
    adata = study(np.where(own, 2, np.arange(900) % 2), spread=0.3)
    with one_warning(ds.DesignWarning, "batches '2'"):
        assert_mixed_by_type(studies.with_graph(adata))


def test_batches_of_one_type_mix_only_on_the_users_word():
    cells = types()[types().obs["label"] == "cluster_0"]
    adata = makers.with_batches(cells, np.arange(cells.n_obs) % 2)
    with one_warning(ds.DesignWarning, "`same_cells=True`"):
        np.testing.assert_allclose(corrected(adata), corrected(adata, batch_key=None), atol=1e-4)
    ds.pp.pca(adata, batch_key="batch", same_cells=True)
    ds.pp.neighbors(adata)
    assert scores.batch_mixing(adata) > 0.9


@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning")
@pytest.mark.parametrize("size", [1, 4, 40])
def test_a_small_batch_joins_its_types(size):
    small = np.arange(900) < size
    result = studies.with_graph(study(small.astype(int), spread=0.3))
    label = result.obs["label"].to_numpy()
    kin = (label[small, None] == label) & ~small
    assert scores.walk(result)[small].multiply(kin).sum() / size > 0.7


def test_noise_and_density_keep_their_meaning_at_unequal_depth():
    plain = makers.half_quartered(types())
    adata = makers.with_batches(plain, plain.obs["shallow"].to_numpy(int), 0.3)
    adata, plain = studies.with_graph(adata), studies.with_graph(plain, None)
    assert_mixed_by_type(adata, 0.85)
    for one in (adata, plain):
        ds.tl.noise(one)
        ds.tl.density(one)
    assert spearmanr(adata.obs["ds_noise"], 1 / adata.obs["ds_total_counts"])[0] > 0.97
    found, expected = (
        one.obs.groupby("shallow")[["ds_noise_ratio", "ds_density"]].median()
        for one in (adata, plain)
    )
    np.testing.assert_allclose(found["ds_noise_ratio"], expected["ds_noise_ratio"], rtol=0.1)
    np.testing.assert_allclose(found["ds_density"], expected["ds_density"], rtol=0.4)
    assert spearmanr(adata.obs["ds_density"], plain.obs["ds_density"])[0] > 0.8


def test_random_halves_are_not_corrected_and_a_slight_effect_is():
    for spread, expected in ((0, True), (0.05, False)):
        found = [corrected(study(spread=spread), batch_key=key) for key in (None, "batch")]
        assert np.allclose(*found, atol=1e-4 * found[0].std()) == expected


def test_corrected_components_that_lost_their_values_say_so():
    adata = studies.with_graph(study(n=300))
    del adata.obsm["ds_pca_cells"]
    ds.tl.ingest(adata[:1], adata, copy=True)
    adata.obs = adata.obs[[]]
    with one_warning(ds.ProvenanceWarning, "ds_pca_cells"):
        ds.pp.neighbors(adata)


def test_corrected_components_that_lost_their_values_still_serve_as_a_reference():
    adata = studies.with_graph(study(n=300))
    del adata.obsm["ds_pca_cells"]
    found = ds.tl.ingest(adata[:5], adata, obs="label", copy=True)
    assert found.obs["label"].tolist() == adata.obs["label"][:5].tolist()


@plan.forced(rough_pca_cells=300, block_entries=50_000)
def test_the_paths_of_large_studies():
    assert_mixed_by_type(studies.with_graph(study(3)))


@plan.forced(rough_pca_cells=100)
def test_more_batches_than_the_sample_has_room_for():
    with one_warning(ds.DesignWarning, "`batch_key`"):
        assert np.isfinite(corrected(study(np.arange(900) % 100, spread=0.1), n_comps=5)).all()


def test_sampled_cells_keep_their_batches_and_regions(monkeypatch):
    kept, real = [], gene_weights.kept
    monkeypatch.setattr(gene_weights, "kept", lambda *given: kept.append(given) or real(*given))
    adata = study(3)
    with plan.forced(rough_pca_cells=600):
        corrected(adata, n_comps=5)
    _, depth, region, batch, _ = kept[0]
    assert 550 < len(depth) < 650
    # The sample keeps the cells' order, so their depths show which they are.
    cells = iter(enumerate(np.ravel(adata.X.sum(axis=1))))
    obs = adata.obs.iloc[[next(k for k, total in cells if total == one) for one in depth]]
    for found, name in ((batch, "batch"), (region, "label")):
        table = pd.crosstab(found, obs[name].to_numpy())
        assert table.max(axis=1).sum() > 0.95 * len(depth)


@pytest.mark.parametrize("kind", ["backed", "dask", "dense"])
@plan.forced(block_entries=50_000)
def test_any_storage_gives_the_same(kind, tmp_path):
    adata = study(n=300)
    expected = corrected(adata, n_comps=5)
    if kind == "backed":
        adata.write_h5ad(tmp_path / "study.h5ad")
        adata = anndata.read_h5ad(tmp_path / "study.h5ad", backed="r")
    else:
        dense = adata.X.toarray()
        adata.X = (
            dense if kind == "dense" else pytest.importorskip("dask.array").from_array(dense, 70)
        )
    np.testing.assert_allclose(corrected(adata, n_comps=5), expected, atol=0.02 * expected.std())


def test_any_way_of_naming_the_batches_gives_the_same():
    adata = study(4, n=300)
    number = adata.obs["batch"].astype(int)
    adata.obs = adata.obs.assign(whole=7.0 - number, odd=number % 2 == 1, half=number // 2)
    adata.obs["batch"] = adata.obs["batch"].cat.add_categories("unused")
    expected = corrected(adata)
    for options in (
        {"batch_key": "whole"},
        {"batch_key": ["odd", "half"]},
        {"batch_key": None, "batch": "obs.batch"},
    ):
        np.testing.assert_array_equal(corrected(adata, **options), expected)


def test_one_batch_gives_the_plain_components():
    adata = study(1, n=300)
    with one_warning(ds.DesignWarning, "'0'"):
        np.testing.assert_array_equal(corrected(adata), corrected(adata, batch_key=None))


@pytest.mark.parametrize(
    ("options", "kind", "facts"),
    [
        ({"batch_key": "lane"}, ds.InputError, ["lane", "adata.obs", "'batch'"]),
        ({"batch_key": "depth"}, ds.DesignError, ["'depth'", "`covariates`"]),
        ({"batch_key": "number"}, ds.DesignError, ["'number'", "`covariates`"]),
        ({"batch_key": "name"}, ds.DesignError, ["300 batches", "300 cells"]),
        ({"batch_key": "genes"}, ds.DesignError, ["'genes'", "`covariates`"]),
        ({"batch_key": ["batch", "gaps"]}, ds.DesignError, ["'gaps'", "30 cell", "cell0"]),
        ({"batch_key": np.arange(300) % 2}, ds.InputError, ["`batch_key`", "adata.obs"]),
        ({"batch_key": "batch", "batch": "batch"}, TypeError, ["`batch`", "`batch_key`"]),
        ({"covariates": "batch"}, ds.DesignError, ["'batch'", "`batch_key`"]),
        ({"covariates": ["depth", "gaps"]}, ds.DesignError, ["'gaps'", "30 cell"]),
        ({"covariates": "constant"}, ds.DesignError, ["'constant'"]),
        ({"covariates": "mito"}, ds.InputError, ["mito", "adata.obs"]),
    ],
)
def test_refusals(options, kind, facts):
    adata, number = study(n=300), np.arange(300)
    adata.obs = adata.obs.assign(
        number=number,
        name=adata.obs_names,
        genes=adata.obs["depth"] // 100 + 500,
        constant=0.1,
        gaps=np.where(number % 10, number % 2, np.nan),
    )
    with refused(adata, kind, *facts):
        ds.pp.pca(adata, **options)


def test_real_protocols_mix_and_keep_the_mixtures_apart():
    result = studies.with_graph(studies.sample(public("rna_mix_protocols")))
    assert scores.batch_mixing(result) > 0.9  # Harmony's
    assert scores.transition_error(result) < 0.075  # half of Harmony's


def test_stimulated_cells_mix_and_private_types_stay():
    private = ("B", "NK cells")
    result = studies.with_graph(studies.sample(public("kang"), private))
    assert scores.batch_mixing(result) > 0.88
    assert scores.own_weight(result, private) > 0.75


def test_sorted_populations_in_lanes_of_their_own_stay_apart():
    cells = public("kang")
    cells = cells[
        (cells.obs["condition"] == "ctrl") & cells.obs["label"].isin(["B", "CD4+ T cells"])
    ]
    cells = cells[cells.obs.groupby("label").cumcount() < 300]
    with one_warning(ds.DesignWarning, "'B'", "'CD4+ T cells'"):
        assert scores.transition_error(studies.with_graph(cells, "label")) < 0.02
    cells = cells.copy()
    cells.obs["batch"] = np.arange(cells.n_obs) % 2
    with one_warning(ds.DesignWarning, ", 0'", ", 1'"):
        assert_mixed_by_type(studies.with_graph(cells, ["label", "batch"]))


def test_few_cells_of_several_types_are_not_taken_for_one_type():
    cells = public("pancreas")
    cells = cells[np.random.default_rng(0).permutation(cells.n_obs)]
    cells = cells[cells.obs.groupby("technology").cumcount() < 100].copy()
    cells.obs["batch"] = cells.obs["technology"]
    assert scores.batch_mixing(studies.with_graph(cells)) > 0.7


def test_a_shallow_type_mixes_as_the_others_do():
    result = studies.with_graph(designs.blood(public("covid"), 2500))
    assert scores.batch_mixing(result, "platelets") > 0.75
    assert scores.own_weight(result, ("platelets",)) > 0.85


def test_sorted_populations_that_are_close_kin_keep_their_own_neighbours():
    cells = designs.by_column(public("zheng"), "label")
    with one_warning(ds.DesignWarning, "`same_cells=True`"):
        error = scores.transition_error(studies.with_graph(cells))
    assert error < scores.transition_error(studies.with_graph(cells, None)) + 0.03


def test_batches_of_one_type_that_lie_on_each_other_are_not_named():
    cells = types()[types().obs["label"] == "cluster_0"].copy()
    cells.obs["batch"] = np.arange(cells.n_obs) % 3
    np.testing.assert_allclose(corrected(cells), corrected(cells, batch_key=None), atol=1e-4)


@pytest.mark.parametrize("seed", [1, 2])
def test_days_that_share_a_cell_cycle_stay_apart(seed):
    days = designs.cycling_time_course(seed, span=1)
    with one_warning(ds.DesignWarning, "`same_cells=True`"):
        error = scores.transition_error(studies.with_graph(days))
    assert error < scores.transition_error(studies.with_graph(days, None)) + 0.03


@pytest.mark.parametrize("span", [1.3, 2])
def test_days_that_continue_each_other_are_not_moved(span):
    days = designs.cycling_time_course(span=span)
    np.testing.assert_allclose(corrected(days), corrected(days, batch_key=None), atol=1e-4)


def test_lanes_that_each_hold_all_days_mix_and_the_days_keep_their_order():
    adata = designs.in_two_samples(designs.cycling_time_course(span=1.6), 0.2, lanes=True)
    result = studies.with_graph(adata)
    assert ds.tl.mixing(result, "batch", groupby="day")["mixing"].min() > 0.85
    assert (
        scores.transition_error(result)
        < scores.transition_error(studies.with_graph(adata, None)) + 0.05
    )
