"""Plots with one point per cell."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from dsscanpy._store import arguments, keys, lazy, results
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes


@lazy.accepted
def noise(
    adata: AnnData,
    *,
    color: str | None = None,
    depth: str | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot each cell's noise against 1 / depth. Sampling alone would put the cells on a line.

    Parameters
    ----------
    adata
        Cells after :func:`~dsscanpy.tl.noise`.
    color
        A column of ``obs``, or a gene.
    depth
        The column with each cell's total counts; by default ``ds_total_counts``.
    key
        The ``key_added`` of :func:`~dsscanpy.tl.noise`.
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
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.noise(adata)
    >>> ax = ds.pl.noise(adata, color="bulk_labels", show=False)
    """
    column, depth = keys.column("noise", key), depth or keys.column("total_counts")
    arguments.check_present("key", column, "adata.obs", adata.obs, "Run `ds.tl.noise` first.")
    remedy = "Name the column with each cell's total counts."
    arguments.check_present("depth", depth, "adata.obs", adata.obs, remedy)
    x, y = 1 / adata.obs[depth].to_numpy(float), adata.obs[column].to_numpy(float)
    values = _color(adata, color)
    ax = _style.axes(ax)
    _style.scatter(ax, x, y, values)
    ax.set(xlabel="1 / depth (total counts)", ylabel="noise (squared length)")
    if (y > 0).all():
        ax.set(xscale="log", yscale="log")
        for axis, data in ((ax.xaxis, x), (ax.yaxis, y)):
            if 2.5 < data.max() / data.min() < 100:
                axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter(NullFormatter())
    return _style.finish(ax, show=show)


@lazy.accepted
def diffmap(
    adata: AnnData,
    *,
    color: str | None = None,
    components: Sequence[int] | str = (1, 2),
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot two diffusion components, skipping the trivial one.

    Parameters
    ----------
    adata
        Cells after :func:`~dsscanpy.tl.diffmap`.
    color
        A column of ``obs``, or a gene.
    components
        Two numbers, as a pair or as ``"1,2"``. 1 is the first component that is not constant.
    key
        The ``key_added`` of :func:`~dsscanpy.tl.diffmap`.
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
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.diffmap(adata)
    >>> ax = ds.pl.diffmap(adata, color="bulk_labels", show=False)
    """
    by_preset = keys.DIFFMAP not in adata.obsm and keys.PRESET_DIFFMAP in adata.obsm
    name = key or (keys.PRESET_DIFFMAP if by_preset else keys.DIFFMAP)
    arguments.check_present("key", name, "adata.obsm", adata.obsm, "Run `ds.tl.diffmap` first.")
    vectors = np.asarray(adata.obsm[name])
    if isinstance(components, str):
        components = [int(c) for c in components.split(",") if c.strip().isdigit()]
    if np.shape(components) != (2,):
        msg = "`components` must be two numbers, such as (1, 2)."
        raise ValueError(msg)
    for number in components:
        arguments.check_integer("components", number, low=1, high=vectors.shape[1] - 1)
    values = _color(adata, color)
    ax = _style.axes(ax)
    _style.scatter(ax, vectors[:, components[0]], vectors[:, components[1]], values)
    ax.set(xlabel=f"DC{components[0]}", ylabel=f"DC{components[1]}")
    return _style.finish(ax, show=show)


def _color(adata: AnnData, color: str | None) -> pd.Series | None:
    return None if color is None else results.read_column(adata, color, "color")
