"""Genes along a pseudotime: the dots, the curve, its band, and the lineages."""

from functools import cache

import numpy as np
import pytest
import scanpy as sc
from scipy import stats

import dsscanpy as ds
from dsscanpy._core.pseudotime import curves, lineages

from support import trajectories
from support.checks import any_warnings, refused
from support.environment import public
from support.small import counts, graph_of


@cache
def _built():
    return ds.pp.neighbors(counts(400, 200, 1000), copy=True)


def built():
    return _built().copy()


def test_each_gene_and_group_is_drawn_without_unreachable_cells():
    adata = built()
    genes, time = adata.var_names[:2], np.where(np.arange(400) < 10, np.inf, np.arange(400.0))
    adata.obs = adata.obs.assign(time=time, late=np.arange(400) >= 200)
    ax = ds.pl.trend(adata, genes, "obs.time", groupby="late", steps=2, show=False)
    pooled = ds.tl.smooth(adata, genes, steps=2, target_sum=1e4).to_numpy()
    for place, (rows, gene) in {0: (slice(10, 200), 0), 3: (slice(200, None), 1)}.items():
        expected = np.column_stack([time, pooled[:, gene]])[rows]
        np.testing.assert_allclose(ax.collections[place].get_offsets(), expected)
        np.testing.assert_allclose(ax.lines[place].get_xydata().mean(0), expected.mean(0), 0.05)
    assert ax.get_legend().get_texts()[3].get_text() == f"{genes[1]}, True"


@pytest.mark.parametrize("shares", [None, (0.02, 0.03, 0.95)])
def test_a_few_days_get_their_means_and_students_intervals(shares):
    adata = built()
    gene = adata.var_names[np.argmax(adata.X.sum(axis=0))]
    pooled = ds.tl.smooth(adata, gene, steps=2, target_sum=1e4)[gene]
    adata.obs["day"] = days = np.random.default_rng(0).choice([0, 2, 7], adata.n_obs, p=shares)
    ax = ds.pl.trend(adata, gene, "day", steps=2, show=False)
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), pooled.groupby(days).mean().reset_index(), 1e-5
    )
    band = ax.collections[1].get_paths()[0].vertices
    own = 1e4 * adata[:, gene].X.toarray().ravel() / np.ravel(adata.X.sum(axis=1))
    for day, mean in pooled.groupby(days).mean().items():
        ends = [*stats.ttest_1samp(own[days == day], 0).confidence_interval(), mean]
        drawn = band[np.isclose(band[:, 0], day), 1]
        np.testing.assert_allclose([drawn.min(), drawn.max()], [min(ends), max(ends)], 1e-4)


def test_the_band_holds_the_true_mean_nineteen_times_in_twenty():
    generator, time, held = np.random.default_rng(0), np.linspace(0, 1, 1000), []
    for _ in range(100):
        own = generator.poisson(1 + 3 * time).astype(float)
        curve = curves.along(time, own, own)
        held.append((curve.low <= 1 + 3 * curve.time) & (1 + 3 * curve.time <= curve.high))
    assert np.mean(held) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("design", [{}, {"points": 6, "states": 0.3, "seed": 4}], ids=str)
@pytest.mark.parametrize("package", [ds, sc])
def test_each_lineage_of_a_tree_gets_its_own_curve(design, package):
    adata = ds.pp.neighbors(trajectories.simulated(tree=True, width=0.3, **design), copy=True)
    with any_warnings():
        ds.tl.pseudotime(adata, adata.obs["time"].idxmin())
    if package is sc:
        sc.pp.neighbors(adata, use_rep="X_ds_pca")
    ax = ds.pl.trend(adata, "0", steps=1, show=False)
    by_time, ends = adata.obs.set_index("ds_pseudotime"), []
    for dots in ax.collections[: len(ax.lines)]:
        cells = by_time.loc[np.asarray(dots.get_offsets()[:, 0])]
        assert (cells["stretch"] == "trunk").sum() > 0.9 * (by_time["stretch"] == "trunk").sum()
        ends.append(set(cells["stretch"][cells["time"] > 0.9]))
    assert sorted(ends, key=min) == [{"a1"}, {"a2"}, {"b1"}]
    assert ax.get_legend().get_texts()[2].get_text() == "0, lineage 3"


def test_a_small_time_point_is_not_blended_with_large_ones():
    generator, day = np.random.default_rng(0), np.repeat(np.arange(5), [1500, 1500, 60, 1500, 900])
    own = generator.poisson(np.where(day == 2, 50, 5)).astype(float)
    curve = curves.along(day + generator.normal(0, 0.02, len(day)), own, own)
    drawn = np.interp(np.arange(5), curve.time, curve.mean)
    np.testing.assert_allclose(drawn, [5, 5, 50, 5, 5], rtol=0.1)


def test_branches_of_a_few_cells_beside_many_progenitors():
    generator = np.random.default_rng(0)
    time, side = generator.beta(1, 4, 3000), np.resize([-1, 1], 3000)
    points = np.c_[time, side * np.maximum(time - 0.45, 0), np.zeros((3000, 6))]
    points += generator.normal(0, 0.01, points.shape)
    found = lineages.find(graph_of(points).obsp["connectivities"], points, time)
    assert sorted(side[rows[time[rows] > 0.6]].mean() for rows in found) == [-1, 1]


def test_a_branch_does_not_follow_its_sibling_of_the_same_day():
    adata = trajectories.simulated(
        900, tree=True, points=4, width=0.3, states=0.2, depth_gain=4, seed=20
    )
    ds.pp.neighbors(adata)
    assert len(ds.pl.trend(adata, "0", "time", steps=1, show=False).lines) == 3


def test_a_line_with_holes_gets_one_curve():
    adata = trajectories.simulated(2000, seed=9)
    time = adata.obs["time"]
    adata = ds.pp.neighbors(adata[(abs(time - 0.3) > 0.07) & (abs(time - 0.65) > 0.1)], copy=True)
    ax = ds.pl.trend(adata, "0", "time", steps=1, show=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0"]


def test_each_of_the_worms_neurons_rules_a_lineage():
    adata = ds.pp.neighbors(public("worm"), copy=True)
    ds.tl.pseudotime(adata, ("label", "ADL_parent"))
    time, late = (
        adata.obs["ds_pseudotime"].to_numpy(),
        adata.obs["label"].where(adata.obs["time"] > 430),
    )
    found = lineages.find(adata.obsp["connectivities"], adata.obsm["X_ds_pca"], time)
    shares = [late.iloc[cells].value_counts(normalize=True) for cells in found]
    assert {one.idxmax() for one in shares if one.max() > 0.55} == {
        "ADL",
        "ASG",
        "AWA",
        "AWB",
        "AWC",
    }


def test_the_default_is_dpt_or_else_ours():
    adata = built()
    with refused(adata, ds.InputError, "`ds.tl.pseudotime`"):
        ds.pl.trend(adata, adata.var_names[5])
    for name in ("ds_pseudotime", "dpt_pseudotime"):
        adata.obs[name] = adata.obs["pseudotime"]
        assert ds.pl.trend(adata, adata.var_names[5], steps=1, show=False).get_xlabel() == name
