"""The cells and the picture of `dsscanpy demo`: one sample at uneven depth, in both graphs."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from dsscanpy import datasets, pl, pp, tl
from dsscanpy._store import keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# A shallow cell keeps this share of its molecules, which is a common gap between two runs.
_KEPT = 0.25
# Cells of each depth have this colour.
_COLORS = {"deep": "#0072B2", "shallow": "#E69F00"}
# These types shade into each other. On a map of all cells, each distinct type is one spot.
_KIN = {
    "CD4+/CD45RA+/CD25- Naive T": "limegreen",
    "CD4+/CD45RO+ Memory": "olive",
    "CD4+/CD25 T Reg": "green",
    "CD8+/CD45RA+ Naive Cytotoxic": "plum",
    "CD8+ Cytotoxic T": "purple",
    "CD56+ NK": "firebrick",
}
# A dot grows by this many square points, so that a typical cell is small and a hub stands out.
_AREA_PER_LISTING = 1.6


def uneven_cells() -> AnnData:
    """The bundled cells, of which a random half loses most of its molecules."""
    adata, generator = datasets.pbmc68k_counts(), np.random.default_rng(0)
    shallow = generator.permutation(adata.n_obs) < adata.n_obs // 2
    adata.obs["depth"] = pd.Categorical(np.where(shallow, "shallow", "deep"))
    kept = np.repeat(np.where(shallow, _KEPT, 1), np.diff(adata.X.indptr))
    adata.X.data[:] = generator.binomial(adata.X.data.astype(int), kept)
    adata.X.eliminate_zeros()
    adata.uns["depth_colors"] = list(_COLORS.values())
    return adata


def by_scanpy(counts: AnnData) -> AnnData:
    """Scanpy's usual neighbours, and a t-SNE to draw both graphs on."""
    adata = AnnData(counts.X.copy())
    with warnings.catch_warnings():
        # Scanpy warns of keywords that differ between its versions.
        warnings.simplefilter("ignore", FutureWarning)
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.pca(adata)
        # The method changes only the weights. The default imports UMAP, which compiles for long.
        sc.pp.neighbors(adata, method="gauss")
        # This perplexity spreads the cells of a type out. Scanpy 1.11 warns of more than one job.
        sc.tl.tsne(adata, perplexity=10, n_jobs=1)
    return adata


def picture(ours: AnnData) -> Figure:
    """Draw who is picked as a neighbour in each graph, and below that what else we compute."""
    theirs, figure = by_scanpy(ours), Figure(figsize=(11, 7.6), layout="constrained")
    top, bottom = np.ravel(np.asarray(figure.subfigures(2, height_ratios=[3, 2])))
    top.suptitle(
        f"The same {ours.n_obs} blood cells, half of them thinned to {_KEPT:.0%} of their depth",
        fontsize="x-large",
    )
    places, graphs = theirs.obsm["X_tsne"], {"scanpy": theirs, "dsscanpy": ours}
    for ax, (name, adata) in zip(top.subplots(1, 2), graphs.items(), strict=True):
        listed = np.ravel((adata.obsp["distances"] > 0).sum(axis=0))
        _draw_listings(ax, name, places, listed, ours.obs["depth"].to_numpy(str))
    top.legend(handles=_legend(), loc="outside lower center", ncols=4, frameon=False)
    types, noise, density = bottom.subplots(1, 3)
    pl.diffmap(
        _kin_alone(ours),
        color="bulk_labels",
        size=60,
        palette=_KIN,
        title="",
        legend_fontsize="x-small",
        ax=types,
        show=False,
    )
    pl.noise(ours, color="depth", ax=noise, show=False)
    noise.tick_params(axis="x", labelsize="small")
    dots = density.scatter(*places.T, c=ours.obs[keys.column("density")], s=8)
    bottom.colorbar(dots, ax=density)
    density.set_axis_off()
    types.set_title("Diffusion map of T and NK cells", loc="left")
    noise.set_title("Noise of each cell")
    density.set_title("Density")
    return figure


def _kin_alone(ours: AnnData) -> AnnData:
    kin = ours[ours.obs["bulk_labels"].isin(list(_KIN))].copy()
    kin.obs["bulk_labels"] = kin.obs["bulk_labels"].cat.set_categories(list(_KIN))
    pp.pca(kin)
    pp.neighbors(kin)
    tl.diffmap(kin)
    return kin


def _draw_listings(ax: Axes, name: str, places: Array, listed: Array, depth: Array) -> None:
    dots = pd.DataFrame(places, columns=["x", "y"]).assign(area=_AREA_PER_LISTING * listed)
    dots = dots.assign(color=[_COLORS[one] for one in depth]).sort_values("area", ascending=False)
    ax.scatter("x", "y", "area", "color", data=dots, edgecolors="white", linewidths=0.3)
    ax.scatter("x", "y", 12, "color", data=dots[dots["area"] == 0], marker="x", linewidths=0.8)
    deep = listed[depth == "deep"].sum() / listed.sum()
    ax.set_title(
        f"{name}: {deep:.0%} of all listed neighbours are deep cells,\n"
        f"and {(listed == 0).sum()} cells are listed by no other"
    )
    ax.set_axis_off()


def _legend() -> list[Line2D]:
    entries = [(f"{name} cell", "o", color, 6) for name, color in _COLORS.items()]
    entries += [("larger: listed more often", "o", "grey", 11), ("never", "x", "grey", 6)]
    return [
        Line2D([], [], label=label, marker=marker, color=color, markersize=size, linestyle="")
        for label, marker, color, size in entries
    ]
