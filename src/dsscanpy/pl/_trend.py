"""Smoothed genes along a pseudotime."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.stats import rankdata

from dsscanpy import tl
from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments, lazy, obs_columns
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# Expression is shown per this many molecules, the usual unit.
_PER = 10_000
# A curve has this many points, each for equally many cells.
_POINTS = 40
# This many entries of a legend fit beside a panel of the usual height.
_LEGEND_ROWS = 18


@lazy.accepted
def trend(
    adata: AnnData,
    genes: str | Iterable[str],
    pseudotime: str = "dpt_pseudotime",
    *,
    groupby: str | None = None,
    layer: str | None = None,
    steps: int | None = None,
    neighbors_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot genes along a pseudotime, as :func:`~dsscanpy.tl.smooth` pools them.

    Each cell is a dot, and a curve gives their running mean. Over a few shared times, such as days,
    it joins the mean of each. The scale is logarithmic above 1.

    Parameters
    ----------
    adata
        Cells with a neighbour graph and counts.
    genes
        The genes' names.
    pseudotime
        A numeric column of ``obs``. Cells in which it is missing or infinite are left out.
    groupby
        A column with branches or types, each of which gets its own curve. Groups that mix on the
        graph are smoothed together, so their curves look more alike than they are. Batches that
        were corrected are never smoothed together.
    layer
        The layer with the counts. By default they are looked for.
    steps
        How far to pool; by default it is chosen from the data.
    neighbors_key
        The graph to use, if not the default one.
    ax
        The axes to draw on.
    show
        Whether to show the figure; by default ``scanpy.settings.autoshow``.

    Returns
    -------
    The axes, unless they are shown.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> import scanpy as sc
    >>> adata = ds.datasets.simulated_counts(500, trajectory_share=1)
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.diffmap(adata)
    >>> adata.uns["iroot"] = 0
    >>> sc.tl.dpt(adata)
    >>> ax = ds.pl.trend(adata, adata.var_names[:2], show=False)
    """
    arguments.check_adata(adata)
    time = _times(adata, pseudotime)
    labels = (
        pd.Categorical(np.zeros(len(time)))
        if groupby is None
        else obs_columns.groups(adata, groupby)
    )
    shown = np.flatnonzero(np.isfinite(time))
    groups = pd.Series(shown).groupby(labels[shown], observed=True)
    pooled = tl.smooth(
        adata, genes, layer=layer, steps=steps, target_sum=_PER, neighbors_key=neighbors_key
    )
    own_figure, ax, handles, names = ax is None, _style.axes(ax), [], []
    shades = iter(_style.colors(pooled.shape[1] * groups.ngroups))
    for gene in pooled:
        for (group, rows), shade in zip(groups, shades, strict=False):
            x, y = time[rows], pooled[gene].to_numpy()[rows]
            ax.scatter(x, y, color=shade, alpha=0.2, **_style.dots(len(shown)))
            handles += ax.plot(*_curve(x, y), color=shade, linewidth=2, zorder=3)
            names.append(gene if groupby is None else f"{gene}, {group}")
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(0, 1.2 * max(pooled.to_numpy()[shown].max(), 1))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.set_xlabel(pseudotime, parse_math=False)
    ax.set_ylabel(f"smoothed molecules per {_PER:,}")
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small"}
    _style.legend(ax, handles, names, ncols=math.ceil(len(names) / _LEGEND_ROWS), **beside)
    if own_figure:
        _style.make_room(ax)
    return _style.finish(ax, show=show)


def _times(adata: AnnData, name: str) -> Array:
    remedy = "Run `sc.tl.dpt`, or name another column."
    arguments.check_present("pseudotime", name, "adata.obs", adata.obs.columns, remedy)
    if obs_columns.holds_numbers(adata.obs[name]):
        time = adata.obs[name].to_numpy(float, na_value=np.nan)
        if np.isfinite(time).any():
            return time
    msg = f"`obs[{name!r}]` holds no finite numbers, so it is no pseudotime. {remedy}"
    raise InputError(msg)


def _curve(x: Array, y: Array) -> tuple[Array, Array]:
    """Average over bins of ranks. Cells of one time share a bin, and empty those around it."""
    times, of_cell, n = np.unique(x, return_inverse=True, return_counts=True)
    # A few shared times, such as days, must not be blended.
    if len(times) <= min(_POINTS, len(x) / 2):
        return times, np.bincount(of_cell, y) / n
    bins = ((rankdata(x) - 0.5) * min(_POINTS, len(x)) / len(x)).astype(int)
    sums = np.array([np.bincount(bins, values) for values in (np.ones(len(x)), x, y)])
    n, x, y = gaussian_filter1d(sums, 1, mode="constant")[:, sums[0] > 0]
    return x / n, y / n
