"""The mixing of batches, group by group."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy import tl
from dsscanpy._store.call import lazy
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes


@lazy.accepted
def mixing(
    adata: AnnData,
    batch_key: str | Sequence[str],
    *,
    groupby: str,
    neighbors_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the result of :func:`~dsscanpy.tl.mixing`, with the least mixed group at the top.

    A bar gives a group's mixing, and a dot the share of its cells that its largest batch holds.

    Parameters
    ----------
    adata
        Cells with a neighbour graph, ours or scanpy's.
    batch_key
        The column of ``obs``, or several, that names each cell's batch.
    groupby
        The column of ``obs`` with the groups.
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
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> adata.obs["lane"] = [k % 2 for k in range(700)]
    >>> ds.pp.neighbors(adata)
    >>> ax = ds.pl.mixing(adata, "lane", groupby="bulk_labels", show=False)
    """
    table = tl.mixing(adata, batch_key, groupby=groupby, neighbors_key=neighbors_key)
    table, places = table.sort_values("mixing", kind="stable"), np.arange(len(table))
    own_figure, ax = ax is None, _style.axes(ax, least_height=1 + 0.25 * len(table))
    bars = ax.barh(places, table["mixing"], 0.7, color=_style.COLORS[4])
    dots = ax.scatter(table["largest_share"], places, s=20, color="black", zorder=3)
    ax.axvline(1, color="black", linewidth=0.6, linestyle=":")
    names = [f"{group} ({n:,})" for group, n in table["n_cells"].items()]
    ax.set_yticks(places, names, parse_math=False)
    ax.set(xlabel="mixing (1 is as by chance), or share of cells", ylim=(len(table) - 0.4, -0.6))
    ax.set_ylabel(f"{table.index.name} (cells)", parse_math=False)
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "fontsize": "small"}
    _style.legend(ax, [bars, dots], ["mixing", "share of the largest batch"], **above)
    if own_figure:
        _style.make_room(ax)
    return _style.finish(ax, show=show)
