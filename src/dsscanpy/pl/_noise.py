"""Each cell's noise against its depth."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from dsscanpy._store import keys
from dsscanpy._store.call import accessors, arguments, lazy, obs_columns
from dsscanpy._store.counts import cut_genes
from dsscanpy.pl import _embedding, _style

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# The Poisson line has enough knots for its slight bend, and too few to follow single cells.
_KNOTS = 12


@lazy.accepted
def noise(
    adata: AnnData,
    *,
    color: str | None = None,
    depth: str | None = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Axes | None:
    """Plot each cell's noise against 1 / depth, with the line that Poisson sampling predicts.

    The line is the median prediction at each depth. A cell's own prediction also depends on its
    genes, so colour by ``ds_noise_ratio`` to see which cells exceed theirs. There is a prediction
    only on ``X_ds_pca`` and on proportions, so on other representations no line is drawn.

    Parameters
    ----------
    adata
        Cells after :func:`~dsscanpy.tl.noise`.
    color
        A column of ``obs``, or a gene, which is taken from ``raw`` if that has it. Categories
        take their colours from ``uns``, and store them there, as in :func:`diffmap`.
    depth
        The column with each cell's total counts; by default ``ds_total_counts``, or else one of
        the usual ones, such as ``total_counts``.
    key
        The ``key_added`` of :func:`~dsscanpy.tl.noise`.
    ax
        The axes to draw on.
    show
        Whether to show the figure; by default ``scanpy.settings.autoshow``.
    **kwargs
        Keywords of :func:`scanpy.pl.embedding` for the dots, such as ``size``, ``palette``,
        ``vmax``, ``use_raw`` or ``layer``. To save the figure, take it from the returned axes.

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
    column, depth = keys.column("noise", key), depth or _depth_column(adata)
    arguments.check_present("key", column, "adata.obs", adata.obs, "Run `ds.tl.noise` first.")
    remedy = "Name the column with each cell's total counts."
    depth = obs_columns.named_column(adata, "depth", depth, remedy)
    color = accessors.column(adata, "color", color)
    if not isinstance(color, str | None):
        msg = f"`color` must be one column of `adata.obs` or one gene, not {color!r}."
        raise TypeError(msg)
    if unfit := [name for name in ("save", "return_fig", "projection") if name in kwargs]:
        msg = f"`{unfit[0]}` is not supported here. Pass `show=False`, and use the axes' `figure`."
        raise TypeError(msg)
    x, y = 1 / adata.obs[depth].to_numpy(float), adata.obs[column].to_numpy(float)
    look = {"frameon": True, "na_color": _style.GREY if color else _style.COLORS[0]}
    (ax,) = _embedding.draw(
        adata, "noise", np.column_stack([x, y]), color, [(0, 1)], ax, look | kwargs
    )
    _label_axes(_style.axes(ax), x, y)
    if (ratio := adata.obs.get(keys.column("noise_ratio", key))) is not None:
        _poisson_line(ax, x, y, ratio.to_numpy(float))
    return _style.finish(ax, show=show)


def _depth_column(adata: AnnData) -> str:
    ours = keys.column("total_counts")
    listed = None if ours in adata.obs else cut_genes.listed_totals(adata)
    return listed[0] if listed else ours


def _label_axes(ax: Axes, x: Array, y: Array) -> None:
    # Setting the scale also brings back the ticks.
    scale = "log" if (y > 0).all() else "linear"
    ax.set(xscale=scale, yscale=scale)
    ax.set(xlabel="1 / depth (total counts)", ylabel="noise (squared length)")
    for axis, data in ((ax.xaxis, x), (ax.yaxis, y)):
        # Such a range has too few powers of ten for its ticks.
        if scale == "log" and 2.5 < data.max() / data.min() < 100:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def _poisson_line(ax: Axes, x: Array, y: Array, ratio: Array) -> None:
    known = np.flatnonzero(np.isfinite(x * ratio) & (ratio != 0))
    if not known.size:
        return
    parts = np.array_split(known[np.argsort(x[known])], min(_KNOTS, known.size))
    knots = [(np.median(x[rows]), np.median(y[rows] / ratio[rows] / x[rows])) for rows in parts]
    # Beyond the outer knots the line goes on in proportion to 1 / depth.
    along = np.geomspace(x[known].min(), x[known].max())
    (line,) = ax.plot(along, along * np.interp(along, *np.transpose(knots)), "k--", linewidth=1.2)
    line.set_label("Poisson sampling")
    if (categories := ax.get_legend()) is not None:
        # Otherwise the next legend would replace this one.
        ax.add_artist(categories).set_clip_on(False)
    ax.legend(handles=[line], frameon=False, loc="lower right")
