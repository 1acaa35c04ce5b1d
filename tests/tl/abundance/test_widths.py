"""A large type is found as a whole, and a small state without its cluster."""

import numpy as np

import dsscanpy as ds

from support import makers
from support.abundances import by_type, sizes_with, study
from support.small import graph_of


def test_a_weak_change_of_a_large_type_needs_the_wide_regions():
    sizes = np.random.default_rng(0).poisson(sizes_with([1] * 4 + [0.75] * 4, 500, types=4))
    adata = study(sizes)
    assert by_type(adata, steps=1)["depleted"][0] < 0.05
    table = by_type(adata)
    assert table["depleted"][0] > 0.95
    assert table[["enriched", "depleted"]][1:].to_numpy().max() < 0.05


def test_a_small_state_is_found_without_the_rest_of_its_cluster():
    generator = np.random.default_rng(0)
    points = generator.random((20_000, 2))
    apart = np.linalg.norm(points - 0.3, axis=1)
    adata = graph_of(points)
    treated = generator.random(20_000) < np.where(apart < 0.07, 0.9, 0.5)
    adata.obs["treated"], adata.obs["sample"] = treated, 4 * treated + np.arange(20_000) % 4
    ds.tl.abundance(adata, "treated", sample_key="sample")
    called = adata.obs["ds_abundance_qvalue"] < 0.1
    assert called[apart < 0.07].mean() > 0.7
    assert np.mean(apart[called] > 0.07) < 0.1


def test_a_rare_type_needs_no_more_evidence_than_a_common_one():
    sizes = sizes_with([1] * 4 + [2] * 4, 10, types=4) * [1, 20, 20, 20]
    by_type(adata := study(sizes))
    rare = adata.obs[adata.obs["label"] == 0].median(numeric_only=True)
    # By cells the factor would be 41.
    assert 3 < rare["ds_abundance_qvalue"] / rare["ds_abundance_pvalue"] < 7


def test_a_type_that_one_side_lacks_is_no_part_of_the_background():
    sizes = sizes_with([1] * 4 + [0] * 4, 50, types=4)
    table = by_type(study(sizes))
    assert table["depleted"][0] == 1
    assert table["lfc"][1:].abs().max() < 0.05  # Plain shares would rise by 0.42.


def test_the_doubt_of_depth_lowers_no_p_value(monkeypatch):
    cells = ds.datasets.simulated_counts(3000, 300)
    cells = makers.with_conditions(cells, ("cluster_0", "cluster_1"), kept=0.25)
    ds.pp.neighbors(cells)
    doubted = ds.tl.abundance(cells, "condition", sample_key="sample", copy=True)
    monkeypatch.setattr("dsscanpy._core.abundance.widths._NOTICED", np.inf)
    ds.tl.abundance(cells, "condition", sample_key="sample")
    ratio = doubted.obs["ds_abundance_pvalue"] / cells.obs["ds_abundance_pvalue"]
    assert ratio.min() > 1 - 1e-6
    assert ratio.max() > 2


def test_the_middle_and_the_rim_of_a_large_type_are_no_change_by_depth():
    cells = ds.datasets.simulated_counts(16_000, 300, n_clusters=2, trajectory_share=0)
    generator = np.random.default_rng(0)
    sample = generator.integers(8, size=cells.n_obs)
    cells.obs["sample"], cells.obs["shallow"] = sample, sample > 3
    cells.X = makers.sampled(cells.X, np.where(sample > 3, 0.25, 1), generator)
    ds.pp.neighbors(cells)
    ds.tl.abundance(cells, "shallow", sample_key="sample")
    assert np.mean(cells.obs["ds_abundance_qvalue"] < 0.1) < 0.01
