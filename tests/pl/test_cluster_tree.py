"""`pl.clusters` draws what the cells' columns and the record say."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

import dsscanpy as ds

from support import studies
from support.checks import raises


@pytest.fixture(scope="module")
def blood():
    yield ds.tl.clusters(studies.with_graph(ds.datasets.pbmc68k_counts(), None), copy=True)
    plt.close("all")


def test_each_cluster_is_named_and_lies_amid_its_fine_clusters(blood):
    ax = ds.pl.clusters(blood, show=False)
    heights = {(text.xy[0], text.get_text()): text.xy[1] for text in ax.texts}
    cells = blood.obs.copy()
    for x, column in enumerate(["ds_clusters_coarse", "ds_clusters", "ds_clusters_fine"]):
        sizes = cells[column].value_counts()
        cells[x] = [heights[x, f"{name} ({sizes[name]})"] for name in cells[column]]
    rows = cells[[0, 1, 2]].drop_duplicates().sort_values(2)
    assert rows[2].tolist() == list(range(cells["ds_clusters_fine"].nunique()))
    for x in (0, 1):
        assert rows[x].is_monotonic_increasing
        np.testing.assert_allclose(rows.groupby(x)[2].transform("mean"), rows[x])


def test_each_split_shows_its_support_and_whether_it_is_a_gap(blood):
    ax = ds.pl.clusters(blood, show=False)
    splits = blood.uns["ds_clusters"]["tree"].dropna()
    numbers = [text.get_text() for text in ax.texts if "(" not in text.get_text()]
    assert numbers == [f"{support:.1f}" for support in splits["support"]]
    is_solid = [not line.is_dashed() for line in ax.lines if line.get_color() == "black"]
    assert is_solid == (splits["level"] == "coarse").tolist()
    assert set(is_solid) == {True, False}


def test_the_dots_have_the_colours_of_scanpys_plots(blood):
    adata = blood.copy()
    colors = [f"#0000{k:02x}" for k in range(adata.obs["ds_clusters"].nunique())]
    adata.uns["ds_clusters_colors"] = colors
    dots = ds.pl.clusters(adata, show=False).collections[1]
    assert [to_hex(color) for color in dots.get_facecolors()] == colors


def test_a_missing_or_outdated_record_is_refused(blood):
    with raises(ds.InputError, "other_clusters", "['ds']"):
        ds.pl.clusters(blood, key="other")
    edited = blood.copy()
    edited.obs["ds_clusters"] = edited.obs["ds_clusters_fine"]
    for adata in (blood[:100], edited):
        with raises(ds.InputError, "changed", "ds.tl.clusters"):
            ds.pl.clusters(adata)
