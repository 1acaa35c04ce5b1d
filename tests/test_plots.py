"""The plots draw the right numbers, with labels as typed."""

import dense
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import analysed, cloud, counts, graph_of, refused

import dsscanpy as ds

NAMES = ["_hidden", r"$\broken$", "a", "b", "c"]


@pytest.fixture(scope="module")
def adata():
    adata = analysed(counts())
    adata.obs["label"] = adata.obs["label"].cat.rename_categories(NAMES)
    return adata


def test_noise(adata):
    ax = plt.subplots()[1]
    assert ds.pl.noise(adata, ax=ax, show=False) is ax
    expected = np.column_stack([1 / adata.obs["ds_total_counts"], adata.obs["ds_noise"]])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)


def test_diffmap_skips_the_trivial_component(adata):
    points = ds.pl.diffmap(adata, color="gene3", show=False).collections[0]
    np.testing.assert_allclose(points.get_offsets(), adata.obsm["X_diffmap"][:, 1:3])
    np.testing.assert_allclose(points.get_array(), adata.X[:, 3].toarray().ravel())
    with refused(adata, "from 1 to 14"):
        ds.pl.diffmap(adata, components=(0, 1))


def test_labels_show_as_typed(adata):
    ax = ds.pl.diffmap(adata, color="label", show=False)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES
    ax = ds.pl.transition_error(
        adata, "label", transitions={"_W": adata.obsp["connectivities"]}, show=False
    )
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_yticklabels()] == NAMES
    np.testing.assert_allclose(
        [bar.get_width() for bar in ax.patches], ds.tl.transition_error(adata, "label")["error"]
    )


def test_bandwidth():
    points = cloud()
    line = ds.pl.bandwidth(graph_of(points), [3, 6], show=False).lines[0]
    expected = [np.median(dense.density(dense.scaled(points, e)[0], 1)) * 199 for e in (3, 6)]
    np.testing.assert_allclose(line.get_ydata(), expected, rtol=1e-5)


def test_show(adata, monkeypatch):
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert ds.pl.noise(adata) is None
    assert shown
