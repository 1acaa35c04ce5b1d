"""Pseudotime against known times and lengths, its roots, and what it refuses."""

from functools import cache

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan

from support import makers, trajectories
from support.checks import any_warnings, one_warning, refused
from support.environment import public
from support.small import graph_of, with_rep


def agreement(adata, root):
    with any_warnings():
        ds.tl.pseudotime(adata, root)
    return spearmanr(adata.obs["time"], adata.obs["ds_pseudotime"])[0]


def arc(along, noise=0.02, seed=0):
    """Points on nine tenths of a circle, whose ends are thus close."""
    angle, points = 1.8 * np.pi * along, np.zeros((len(along), 8))
    points[:, 0], points[:, 1] = np.cos(angle), np.sin(angle)
    return points + np.random.default_rng(seed).normal(0, noise, points.shape)


@cache
def _line():
    adata = graph_of(arc(time := np.linspace(0, 1, 600)))
    adata.obs = adata.obs.assign(time=time, stage=pd.Categorical((3 * time).astype(int)))
    return adata


def line():
    return _line().copy()


@pytest.mark.parametrize("landmarks", [2000, 250])
def test_it_is_the_length_of_the_way_however_dense_the_cells_are(landmarks):
    time = np.linspace(0, 1, 2000) ** 1.5
    adata = graph_of(arc(time))
    with plan.forced(landmarks=landmarks, reorder_cells=landmarks):
        ds.tl.pseudotime(adata, 0)
    assert adata.uns["ds_pseudotime"]["root"] == "0"
    found = adata.obs["ds_pseudotime"]
    assert (found.iloc[0], found.min(), found.max()) == (0, 0, 1)
    np.testing.assert_allclose(found, time, atol=0.04)
    assert found.is_unique


@pytest.mark.parametrize(
    "design",
    [
        {"width": 0.06},
        {"n": 200},
        {"depth": 150},
        {"depth_gain": 8, "states": 0.5},
        {"points": 8, "width": 0.12, "states": 0.2, "depth_gain": 4, "seed": 14},
        {"tree": True, "depth_gain": 8},
        {"tree": True, "points": 6, "width": 0.3, "states": 0.3},
    ],
    ids=str,
)
def test_lines_and_trees_from_any_early_root(design):
    adata = ds.pp.neighbors(trajectories.simulated(**{"n": 700} | design), copy=True)
    found = [agreement(adata, root) for root in trajectories.early_roots(adata, 2)]
    assert min(found) > 0.93
    assert np.ptp(found) < 0.01


def test_much_noise_does_not_cut_across_a_bend():
    time = np.linspace(0, 1, 1000)
    noise = np.random.default_rng(0).normal(0, 0.15, (1000, 42))
    adata = graph_of(np.c_[arc(time), noise])
    adata.obs["time"] = time
    assert agreement(adata, 0) > 0.99


def test_two_stages_that_the_walk_shrinks_to_points():
    is_late = np.arange(300) >= 150
    adata = graph_of(np.random.default_rng(0).normal(size=(300, 30)) + 4 * is_late[:, None])
    with one_warning(ds.GraphWarning, "150 cell(s)"):
        ds.tl.pseudotime(adata, 0)
    np.testing.assert_allclose(adata.obs["ds_pseudotime"], is_late, atol=0.02)


def test_doublets_are_no_stepping_stones():
    stage = np.repeat(np.arange(5), 100)
    centres = 10 * np.eye(6)[:5] + 8 * np.eye(6)[1:]
    doublets = np.tile((centres[0] + centres[4]) / 2, (4, 1))
    points = np.vstack([centres[stage], doublets])
    adata = graph_of(points + np.random.default_rng(0).normal(0, 0.5, points.shape))
    with any_warnings():
        ds.tl.pseudotime(adata, 0)
    found = adata.obs["ds_pseudotime"].iloc[:500].groupby(stage).median()
    np.testing.assert_allclose(found, [0, 0.25, 0.5, 0.75, 1], atol=0.1)


@pytest.mark.parametrize(("name", "least"), [("worm", 0.78), ("lps", 0.7), ("rna_mix", 0.88)])
def test_real_time_courses(name, least):
    public(name)
    adata = ds.pp.neighbors(makers.thinned(trajectories.timed(name)), copy=True)
    assert min(agreement(adata, root) for root in trajectories.early_roots(adata, 2)) > least


def test_every_way_to_name_a_root():
    adata = line()
    adata.uns["iroot"], is_it = np.int64(7), np.arange(600) == 7
    adata.obs["kind"] = np.where(is_it, "stem", "other")
    expected = ds.tl.pseudotime(adata, "7", copy=True).obs["ds_pseudotime"]
    assert expected.idxmin() == "7"
    masks = is_it, list(is_it), adata.obs["kind"].astype("string") == "stem"
    for root in (None, 7, ("kind", "stem"), ["obs.kind", "stem"], *masks):
        found = ds.tl.pseudotime(adata, root, key_added="mine", copy=True)
        np.testing.assert_array_equal(found.obs["mine_pseudotime"], expected)
        assert found.uns["mine_pseudotime"]["root"] == "7"
    assert "ds_pseudotime" not in adata.obs


@pytest.mark.parametrize(("stage", "start"), [(0, 0), (1, 0.5), ([1, 2, 3], 1)])
def test_a_group_starts_far_from_the_other_cells_despite_wrong_labels(stage, start):
    adata = line()
    adata.obs.loc[["3", "580"], "stage"] = [2, 0]
    ds.tl.pseudotime(adata, ("stage", stage))
    assert adata.obs["time"][adata.uns["ds_pseudotime"]["root"]] == pytest.approx(start, abs=0.05)


@pytest.mark.parametrize("n_odd", [5, 30])
def test_odd_cells_in_a_group_do_not_become_its_start(n_odd):
    time = np.linspace(0, 1, 600)
    points, odd = arc(0.8 * time), slice(60, 60 + n_odd)
    points[odd] = arc(np.full(n_odd, 0.6)) + np.eye(8)[5]
    adata = graph_of(points)
    with any_warnings():
        ds.tl.pseudotime(adata, time < 0.25)
    assert int(adata.uns["ds_pseudotime"]["root"]) < 40


def test_a_gap_is_crossed_with_a_warning_and_a_huge_one_is_not():
    time = np.r_[np.linspace(0, 0.45, 200), np.linspace(0.52, 1, 200)]
    far = np.random.default_rng(1).normal(0, 0.02, (65, 8)) + np.repeat([[99], [-9999]], [60, 5], 0)
    with any_warnings():
        adata = graph_of(np.vstack([arc(time, 0.01), far]))
    with one_warning(ds.GraphWarning, "200 cell(s)", "65 cell(s)", "NaN"):
        ds.tl.pseudotime(adata, 0)
    np.testing.assert_allclose(adata.obs["ds_pseudotime"], np.r_[time, [np.nan] * 65], atol=0.08)


@pytest.mark.parametrize("n", [4, 12, 40])
def test_a_few_cells(n):
    with any_warnings():
        adata = graph_of(np.c_[np.arange(n), np.zeros(n)] * 1.0)
    adata.obs["time"] = np.arange(n)
    assert agreement(adata, 0) > 0.9


def test_new_cells_get_it_from_a_saved_reference(tmp_path):
    reference, time = line(), np.linspace(0.05, 0.95, 50)
    ds.tl.pseudotime(reference, 0)
    ds.tl.pseudotime(reference, 599, key_added="back")
    reference.write_h5ad(tmp_path / "reference.h5ad")
    new = with_rep(arc(time, seed=1))
    ds.tl.ingest(new, anndata.read_h5ad(tmp_path / "reference.h5ad"))
    np.testing.assert_allclose(new.obs["ds_pseudotime"], time, atol=0.06)
    np.testing.assert_allclose(new.obs["back_pseudotime"], 1 - time, atol=0.06)


@pytest.mark.parametrize(
    ("root", "facts"),
    [
        (None, ["`root`", "iroot"]),
        ("nobody", ["'nobody'", "'0'"]),
        (600, ["`root`", "599"]),
        (("kind", 0), ["'kind'", "stage"]),
        (("stage", 9), ["9", "'stage'", "[0, 1, 2, 3]"]),
        (np.zeros(600, bool), ["0 of the 600"]),
        (np.ones(600, bool), ["600 of the 600"]),
        (np.arange(600), ["boolean"]),
        (np.ones(5, bool), ["600"]),
        (np.ones((600, 2), bool), ["boolean"]),
        ([[1], [1, 2], 3], ["boolean"]),
        (pd.Series(np.arange(600) < 9, np.arange(600)[::-1].astype(str)), ["order"]),
    ],
)
def test_roots_that_do_not_exist(root, facts):
    with refused(adata := line(), ds.InputError, *facts):
        ds.tl.pseudotime(adata, root)


def test_graphs_that_will_not_do():
    with refused(part := line()[:300].copy(), ds.StaleGraphError, "600"):
        ds.tl.pseudotime(part, 0)
    ds.pp.neighbors(part, distances=cdist(part.obsm["rep"], part.obsm["rep"]))
    with refused(part, ds.InputError, "`use_rep`", "`sc.tl.dpt`"):
        ds.tl.pseudotime(part, 0)


@pytest.mark.parametrize(("n", "seed"), [(600, 0), (300, 7), (600, 8), (1000, 9)])
def test_branches_of_few_cells_keep_their_lengths(n, seed):
    adata = ds.datasets.simulated_counts(n, trajectory_share=1, random_state=seed)
    ds.pp.neighbors(adata)
    ds.tl.pseudotime(adata, ("label", "trunk"))
    assert adata.obs["ds_pseudotime"].corr(adata.obs["pseudotime"]) > 0.9
