"""Smoothed genes along a pseudotime."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy import tl
from dsscanpy._core.diffusion import pooling
from dsscanpy._core.pseudotime import curves, lineages
from dsscanpy._errors import DsscanpyWarning, InputError
from dsscanpy._store import keys
from dsscanpy._store.call import accessors, arguments, execution, lazy, obs_columns
from dsscanpy._store.graph import stored_graph
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# Expression is shown per this many molecules, the usual unit.
_PER = 10_000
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
    it joins the mean of each. The band holds the 95% confidence interval of the mean, from the
    cells' own counts. Where the trajectory forks, each lineage gets its own curve. The scale is
    logarithmic above 1.

    Parameters
    ----------
    adata
        Cells with a neighbour graph and counts.
    genes
        The genes' names.
    pseudotime
        A numeric column of ``obs``. If there is no ``"dpt_pseudotime"``, the default is
        ``"ds_pseudotime"``. Cells in which it is missing or infinite are left out.
    groupby
        A column with branches or types, each of which gets one curve, in place of the lineages
        that the graph shows. Groups that mix on the graph are smoothed together, so their curves
        look more alike than they are. Batches that were corrected are never smoothed together.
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
    >>> adata = ds.datasets.simulated_counts(500, trajectory_share=1)
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.pseudotime(adata, ("label", "trunk"))
    >>> ax = ds.pl.trend(adata, adata.var_names[:2], show=False)
    """
    arguments.check_adata(adata)
    name, time = _times(adata, pseudotime)
    shown = np.flatnonzero(np.isfinite(time))
    if groupby is None:
        groups = _lineages(adata, time, shown, neighbors_key)
    else:
        by_label = pd.Series(shown).groupby(
            obs_columns.groups(adata, groupby)[shown], observed=True
        )
        groups = [(f", {label}", rows.to_numpy()) for label, rows in by_label]
    options: dict[str, Any] = {"layer": layer, "target_sum": _PER, "neighbors_key": neighbors_key}
    pooled = tl.smooth(adata, genes, steps=steps, **options)
    with warnings.catch_warnings(action="ignore", category=DsscanpyWarning):  # just given
        own = tl.smooth(adata, pooled.columns, steps=0, **options)
    own_figure, ax, handles, names, bands = ax is None, _style.axes(ax), [], [], []
    shades = iter(_style.colors(pooled.shape[1] * len(groups)))
    for gene in pooled:
        for (ending, rows), shade in zip(groups, shades, strict=False):
            x, y = time[rows], pooled[gene].to_numpy()[rows]
            curve = curves.along(x, y, own[gene].to_numpy(float)[rows])
            ax.scatter(x, y, color=shade, alpha=0.2, **_style.dots(len(shown)))
            handles += ax.plot(curve.time, curve.mean, color=shade, linewidth=2, zorder=3)
            names.append(gene + ending)
            bands.append((curve, shade))
    for curve, shade in bands:
        ax.fill_between(curve.time, curve.low, curve.high, color=shade, alpha=0.25, linewidth=0)
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    highest = max(pooled.to_numpy()[shown].max(), *(curve.high.max() for curve, _ in bands), 1)
    ax.set_ylim(0, 1.2 * highest)
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(f"smoothed molecules per {_PER:,}")
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "fontsize": "small"}
    _style.legend(ax, handles, names, ncols=math.ceil(len(names) / _LEGEND_ROWS), **beside)
    if own_figure:
        _style.make_room(ax)
    return _style.finish(ax, show=show)


def _times(adata: AnnData, name: str) -> tuple[str, Array]:
    name = accessors.column(adata, "pseudotime", name)
    if name == "dpt_pseudotime" and name not in adata.obs and keys.pseudotime(None) in adata.obs:
        name = keys.pseudotime(None)
    remedy = "Run `ds.tl.pseudotime` or `sc.tl.dpt`, or name another column."
    obs_columns.named_column(adata, "pseudotime", name, remedy)
    if obs_columns.holds_numbers(adata.obs[name]):
        time = adata.obs[name].to_numpy(float, na_value=np.nan)
        if np.isfinite(time).any():
            return name, time
    msg = f"`obs[{name!r}]` holds no finite numbers, so it is no pseudotime. {remedy}"
    raise InputError(msg)


def _lineages(
    adata: AnnData, time: Array, shown: Array, neighbors_key: str | None
) -> list[tuple[str, Array]]:
    """How each lineage's entry in the legend ends, and its cells."""
    with execution.computing("lineages"):
        weights = stored_graph.sparse_weights_of_any(adata, neighbors_key)
        points = stored_graph.points_of_any(adata, neighbors_key)
        walk = pooling.walk_on(weights[shown][:, shown])
        found = lineages.find(walk, None if points is None else points[shown], time[shown])
    if len(found) == 1:
        return [("", shown)]
    return [(f", lineage {number}", shown[rows]) for number, rows in enumerate(found, 1)]
