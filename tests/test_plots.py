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


def test_loadings_name_the_genes_at_both_ends():
    adata = counts()[:, ::-1].copy()
    adata.var["symbol"] = "$" + adata.var_names
    ds.pp.pca(adata, 5)
    first, second = ds.pl.loadings(adata, "2, 4", n_genes=3, gene_symbols="symbol", show=False)
    ranked = adata.var["symbol"].to_numpy()[np.argsort(adata.varm["ds_loadings"][:, 3])]
    assert [label.get_text() for label in second.get_yticklabels()] == [*ranked[:3], *ranked[-3:]]
    assert first.patches[-1].get_width() == adata.varm["ds_loadings"][:, 1].max()
    with pytest.raises(ValueError, match=r"components.*from 1 to 5"):
        ds.pl.loadings(adata, 0)


def test_spectrum_parts_signal_from_noise():
    adata = counts()
    with pytest.raises(ValueError, match=r"Run `ds\.pp\.pca` first"):
        ds.pl.spectrum(adata)
    ds.pp.pca(adata, key_added="k")
    above, within, edge = (
        line.get_ydata() for line in ds.pl.spectrum(adata, key="k", show=False).lines
    )
    np.testing.assert_array_equal([*above, *within], adata.uns["k"]["variance"])
    assert above.min() > edge[0] == adata.uns["k"]["noise_edge"] > within.max()
