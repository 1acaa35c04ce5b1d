"""The plots draw the right numbers, with labels as typed."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import dsscanpy as ds

from support import dense
from support.checks import raises, refused
from support.small import analysed, cloud, counts, graph_of

NAMES = ["_hidden", r"$\broken$", "a", "b", "c"]


@pytest.fixture(scope="module")
def adata():
    adata = analysed(counts())
    adata.obs["label"] = adata.obs["label"].cat.rename_categories(NAMES)
    return adata


def test_noise(adata):
    ax = plt.subplots()[1]
    assert ds.pl.noise(adata, ax=ax, size=3, show=False) is ax
    assert ax.collections[0].get_sizes() == [3]
    expected = np.column_stack([1 / adata.obs["ds_total_counts"], adata.obs["ds_noise"]])
    np.testing.assert_allclose(ax.collections[0].get_offsets(), expected)


def by_position(points):
    """The positions and values of the dots, in an order that does not depend on the drawing."""
    order = np.lexsort(np.asarray(points.get_offsets()).T)
    return np.asarray(points.get_offsets())[order], np.asarray(points.get_array())[order]


def assert_shows(ax, adata, values, columns=(1, 2)):
    places = adata.obsm["X_diffmap"][:, columns]
    order, (found_places, found) = np.lexsort(places.T), by_position(ax.collections[0])
    np.testing.assert_allclose(found_places, places[order])
    np.testing.assert_allclose(found, np.asarray(values).ravel()[order], rtol=1e-6)


def dot_colors(ax):
    return [to_hex(color) for color in ax.collections[0].get_facecolors()]


def test_the_poisson_line_of_proportions_is_one_over_depth():
    adata = counts(200, 2000)
    ds.pp.normalize(adata)
    ds.pp.neighbors(adata, layer="proportions")
    ds.tl.noise(adata)
    ax = ds.pl.noise(adata, color="label", show=False)
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, x, rtol=0.03)
    assert x.max() == pytest.approx(1 / adata.X.sum(axis=1).min())
    legends = [one for one in ax.get_children() if type(one) is type(ax.get_legend())]
    texts = {text.get_text() for legend in legends for text in legend.get_texts()}
    assert texts == {"Poisson sampling", *adata.obs["label"]}


def test_the_poisson_line_is_the_prediction_and_no_fit_of_the_noise(adata):
    noisier = adata.copy()
    noisier.obs[["ds_noise", "ds_noise_ratio"]] *= 3
    x, y = ds.pl.noise(noisier, show=False).lines[0].get_data()
    predicted = np.interp(1 / adata.obs["ds_total_counts"], x, y) / adata.obs["ds_poisson_noise"]
    assert predicted.median() == pytest.approx(1, abs=0.05)
    del noisier.obs["ds_noise_ratio"]  # as on someone else's representation
    assert not ds.pl.noise(noisier, show=False).lines


def test_diffmap_skips_the_trivial_component(adata):
    assert_shows(ds.pl.diffmap(adata, color="gene3", show=False), adata, adata.X[:, 3].toarray())
    with refused(adata, ds.InputError, "components", "1 to 14"):
        ds.pl.diffmap(adata, components=(0, 1))


def test_diffmap_takes_lists_of_colors_and_components(adata):
    axes = ds.pl.diffmap(
        adata, color=["ds_noise", "gene3"], components=["1,2", "3,2"], size=7, show=False
    )
    assert [ax.get_title() for ax in axes] == ["ds_noise", "ds_noise", "gene3", "gene3"]
    assert_shows(axes[1], adata, adata.obs["ds_noise"], (3, 2))
    assert_shows(axes[2], adata, adata.X[:, 3].toarray())
    assert axes[0].collections[0].get_sizes() == [7]
    assert (axes[1].get_xlabel(), axes[1].get_ylabel()) == ("DC3", "DC2")
    with refused(adata, ds.InputError, "`ax`", "2"):
        ds.pl.diffmap(adata, color=["label", "gene3"], ax=axes[0])


def test_diffmap_takes_genes_from_raw_as_scanpy_does(adata):
    cut = adata.copy()
    cut.raw, cut.layers["twice"] = cut, 2 * cut.X
    cut = cut[:, :10].copy()
    cut.X, genes = cut.X.log1p(), adata.X.toarray()
    assert_shows(ds.pl.diffmap(cut, color="gene50", show=False), cut, genes[:, 50])
    assert_shows(ds.pl.diffmap(cut, color="gene3", show=False), cut, genes[:, 3])
    logged = ds.pl.diffmap(cut, color="gene3", use_raw=False, show=False)
    assert_shows(logged, cut, np.log1p(genes[:, 3]))
    assert_shows(ds.pl.diffmap(cut, color="gene3", layer="twice", show=False), cut, 2 * genes[:, 3])
    with refused(cut, ds.InputError, "gene50", "`raw`"):
        ds.pl.diffmap(cut, color="gene50", use_raw=False)


def test_diffmap_shares_its_colors_with_scanpy():
    adata = analysed(counts())
    mine = ["#110000", "#002200", "#000033", "#444400", "#005555"]
    adata.uns["label_colors"] = mine
    drawn = dot_colors(ds.pl.diffmap(adata, color="label", show=False))
    assert drawn == [mine[code] for code in adata.obs["label"].cat.codes]
    del adata.uns["label_colors"]
    drawn = dot_colors(ds.pl.diffmap(adata, color="label", palette="Set2", show=False))
    assert drawn == dot_colors(sc.pl.embedding(adata, "diffmap", color="label", show=False))


def test_colors_that_are_stored_as_numbers_are_used_and_left_alone(adata):
    adata = adata.copy()
    adata.uns["label_colors"] = stored = np.random.default_rng(0).random((5, 3))
    drawn = dot_colors(ds.pl.noise(adata, color="label", show=False))
    assert drawn == [to_hex(stored[code]) for code in adata.obs["label"].cat.codes]
    assert adata.uns["label_colors"] is stored


def test_edges_join_the_cells_where_they_are_drawn(adata):
    lines = ds.pl.diffmap(adata, color="ds_noise", edges=True, show=False).collections[1]
    assert len(lines.get_segments()) == adata.obsp["connectivities"].nnz // 2
    assert np.isin(np.ravel(lines.get_segments()), adata.obsm["X_diffmap"][:, 1:3]).all()
    with refused(adata, ds.InputError, "`edges`"):
        ds.pl.diffmap(adata, components=(2, 3), edges=True)


def test_a_column_may_be_both_mask_and_color(adata):
    adata = adata.copy()
    adata.obs["chosen"] = np.arange(adata.n_obs) < 40
    colors = dot_colors(ds.pl.diffmap(adata, color="chosen", mask_obs="chosen", show=False))
    assert colors.count(to_hex("lightgray")) == adata.n_obs - 40


@pytest.mark.parametrize("n", [9, 30, 102, 150])
def test_no_two_categories_share_a_color(adata, n):
    adata = adata.copy()
    adata.obs["many"] = [f"type {i % n}" for i in range(adata.n_obs)]
    for plot in (ds.pl.diffmap, ds.pl.noise):
        colors = dot_colors(plot(adata, color="many", show=False))
        assert len(set(colors)) == len(set(zip(colors, adata.obs["many"], strict=True))) == n
    walks = dict.fromkeys(map(str, range(n)), adata.obsp["connectivities"])
    bars = ds.pl.transition_error(adata, "label", transitions=walks, show=False).patches
    assert len({bar.get_facecolor() for bar in bars}) == n


def test_plots_draw_on_a_figure_that_pyplot_does_not_know(adata):
    figure = Figure()
    for plot, ax in zip((ds.pl.diffmap, ds.pl.noise), figure.subplots(2), strict=True):
        plot(adata, color="ds_density", ax=ax, show=False)
    assert len(figure.axes) == 4  # each has its colour bar
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("options", "fact"),
    [
        ({"color": ["label", "nothing"]}, "color='nothing'"),
        ({"color": "label", "arrows": True}, "`arrows`"),
        ({"color": "gene3", "use_raw": True}, "`adata.raw`"),
        ({"color": "label", "components": "1"}, "`components`"),
    ],
)
def test_a_refused_plot_changes_nothing(options, fact):
    with refused(adata := analysed(counts()), ds.InputError, fact):
        ds.pl.diffmap(adata, **options)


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
    with raises(ds.InputError, "components", "1 to 5"):
        ds.pl.loadings(adata, 0)


def test_spectrum_parts_signal_from_noise():
    adata = counts()
    with raises(ds.InputError, "ds.pp.pca"):
        ds.pl.spectrum(adata)
    ds.pp.pca(adata, key_added="k")
    above, within, edge = (
        line.get_ydata() for line in ds.pl.spectrum(adata, key="k", show=False).lines
    )
    np.testing.assert_array_equal([*above, *within], adata.uns["k"]["variance"])
    assert above.min() > edge[0] == adata.uns["k"]["noise_edge"] > within.max()


@pytest.mark.parametrize("plot", [ds.pl.diffmap, ds.pl.noise])
def test_a_panel_has_the_size_that_is_set_whatever_its_legend(adata, plot):
    named = adata.copy()
    named.obs["kind"] = np.resize(["a", "a cell type with a very long name"], adata.n_obs)
    with plt.rc_context({"figure.figsize": (3, 5)}):
        plain, beside = (plot(named, color=color, show=False) for color in (None, "kind"))
    np.testing.assert_allclose(plain.figure.get_size_inches(), (3, 5))
    for ax in (plain, beside):
        ax.figure.draw_without_rendering()
    assert beside.bbox.width == pytest.approx(plain.bbox.width, rel=0.1)


LARGE_LETTERS = {"figure.figsize": (4, 4), "font.size": 14}  # as `sc.set_figure_params` has them


def with_long_names(adata, n):
    named, cells = adata.copy(), np.arange(adata.n_obs)
    named.obs["kind"] = pd.Categorical([f"CD4+/CD45RO+ Memory {k}" for k in cells // 6 % n])
    named.obs["mouse"], named.obs["time"] = cells % 6, cells / adata.n_obs
    named.obs["treatment"] = np.resize(["control", "interferon 6h", "interferon 24h"], adata.n_obs)
    return named


@pytest.mark.parametrize("settings", [{}, LARGE_LETTERS])
@pytest.mark.parametrize("plot", ["abundance", "trend"])
def test_long_names_leave_a_readable_panel_and_are_not_cut_off(adata, plot, settings):
    named = with_long_names(adata, 12)
    with plt.rc_context(settings):
        if plot == "trend":
            ax = ds.pl.trend(named, named.var_names[:3], "time", groupby="kind", show=False)
        else:
            ds.tl.abundance(named, "treatment", sample_key="mouse", relative_to="all")
            ax = ds.pl.abundance(named, "kind", show=False)
        ax.figure.draw_without_rendering()
    assert (ax.bbox.size / ax.figure.dpi > (3, 2)).all()
    on_the_left = [ax.yaxis.label] if plot == "trend" else ax.get_yticklabels()
    for part in (ax.get_legend(), ax.xaxis.label, *on_the_left):
        assert all(ax.figure.bbox.contains(*at) for at in part.get_window_extent().corners())


@pytest.mark.parametrize("settings", [{}, LARGE_LETTERS])
@pytest.mark.parametrize("n", [3, 16, 35])
def test_a_legend_ends_before_the_next_panel(adata, n, settings):
    with plt.rc_context(settings):
        first, second = ds.pl.diffmap(with_long_names(adata, n), color=["kind", "time"], show=False)
        first.figure.draw_without_rendering()
    assert first.get_legend().get_window_extent().x1 < second.yaxis.label.get_window_extent().x0
    assert first.bbox.width / first.figure.dpi > 2


def test_noise_is_drawn_against_scanpys_totals_where_ours_are_missing(adata):
    theirs = adata.copy()
    theirs.obs["total_counts"] = totals = 2 * theirs.obs.pop("ds_total_counts")
    dots = ds.pl.noise(theirs, show=False).collections[0].get_offsets()
    np.testing.assert_allclose(np.sort(dots[:, 0]), np.sort(1 / totals), rtol=1e-6)
