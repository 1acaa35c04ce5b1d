"""The test of whole types, and the plots that show it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dsscanpy as ds

from support.abundances import by_type, sizes_with, study
from support.checks import refused


def test_it_agrees_with_a_t_test_of_large_counts():
    generator, treated = np.random.default_rng(0), np.arange(24) >= 12
    sizes = np.rint(generator.lognormal(0, 0.4, (24, 6)) * sizes_with(1 + treated, 100))
    adata = study(sizes, condition=treated)
    table = by_type(adata, relative_to="all")
    logs = np.log2(sizes / sizes.sum(axis=1, keepdims=True))
    peer = stats.ttest_ind(logs[treated], logs[~treated])
    np.testing.assert_allclose(
        table[["lfc_low", "lfc_high"]].T, peer.confidence_interval(), atol=0.1
    )
    np.testing.assert_allclose(
        stats.norm.isf(table["pvalue"] / 2), stats.norm.isf(peer.pvalue / 2), atol=0.4
    )
    np.testing.assert_allclose(table["qvalue"], stats.false_discovery_control(table["pvalue"]))
    assert list(table["n_cells"]) == list(sizes.sum(axis=0))


def test_a_type_that_one_side_lacks_has_an_open_interval():
    first = by_type(adata := study(sizes_with([1] * 4 + [0] * 4))).loc[0]
    assert first["lfc_low"] == -np.inf < first["lfc"] < first["lfc_high"] < -3
    lines = ds.pl.abundance(adata, "label", show=False).lines
    assert [(line.get_marker(), list(line.get_ydata())) for line in lines[:2]] == [
        ("<", [0]),
        (">", []),
    ]


def test_a_chosen_level_pays_for_the_choice():
    adata = study(sizes_with(np.repeat([1, 1, 1, 2], 3)), condition=list("aaabbbcccddd"))
    chosen, named = by_type(adata).loc[0], ds.tl.abundance_by(adata, "label", level="d").loc[0]
    assert chosen["pvalue"] == pytest.approx(3 * named["pvalue"])
    assert chosen["lfc_low"] < named["lfc_low"] < named["lfc"] == chosen["lfc"]


def test_cells_without_a_group_count_in_the_sizes():
    adata = study(sizes_with([1] * 4 + [4] * 4))
    by_type(adata)
    adata.obs["grown"] = np.where(adata.obs["label"] == 0, "grown", None)
    table = ds.tl.abundance_by(adata, "grown")
    assert list(table.index) == ["grown"]
    assert table["lfc"].iloc[0] == pytest.approx(2, abs=0.1)


def test_a_group_that_holds_most_cells_can_be_the_one_that_changed():
    by_type(adata := study([[50] * 10] * 4 + [[150] * 2 + [50] * 8] * 4))
    adata.obs["lineage"] = np.where(adata.obs["label"] < 6, "T", "other")
    folds = ds.tl.abundance_by(adata, "lineage")["lfc"]
    np.testing.assert_allclose(folds[["T", "other"]], [np.log2(10 / 6), 0], atol=0.05)


def test_a_subset_is_tested_as_it_is_and_another_design_is_refused():
    adata = study(sizes_with([1, 1, 1, 1, 4, 4, 4, 32], 30))
    by_type(adata)
    without = ds.tl.abundance_by(adata[adata.obs["sample"] < 7], "label")
    assert without["lfc"][0] == pytest.approx(2, abs=0.1)
    adata.obs["condition"] = adata.obs["condition"].replace("b", "c")
    with refused(adata, ds.DesignError, "'c'", "again"):
        ds.tl.abundance_by(adata, "label")
    del adata.obs["sample"]
    with refused(adata, ds.DesignError, "sample", "again"):
        ds.tl.abundance_by(adata, "label")


def test_the_swarm_shows_the_interval():
    table = by_type(adata := study(sizes_with([1] * 4 + [4] * 4)))
    lines = ds.pl.abundance(adata, "label", show=False).collections[-1].get_segments()
    np.testing.assert_allclose(np.array(lines)[:, :, 0], table[["lfc_low", "lfc_high"]])


@pytest.mark.parametrize(
    ("condition", "names"),
    [
        (list("aaaabbbb"), ["a", "b"]),
        (np.arange(8), ["condition up to 3", "condition from 4"]),
    ],
)
def test_the_plot_shows_each_sample_s_share(condition, names):
    sizes = np.random.default_rng(0).integers(30, 40, (8, 6))
    by_type(adata := study(sizes, condition=condition))
    ax = ds.pl.abundance(adata, "label", shares=True, show=False)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == names
    shares = pd.crosstab(adata.obs["sample"], adata.obs["label"], normalize="index").to_numpy()
    for dots, expected in zip(ax.collections, np.split(shares, 2), strict=True):
        share, row = np.asarray(dots.get_offsets()).T
        np.testing.assert_allclose(share, expected.T.ravel())
        np.testing.assert_array_equal(np.rint(row), np.arange(24) // 4)
