"""The tree of the three levels of clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D

from dsscanpy._store import cluster_record, keys
from dsscanpy._store.call import lazy
from dsscanpy.pl import _colorings, _style

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from matplotlib.axes import Axes

# Each fine cluster has a row of this many inches.
_ROW = 0.22
# A branch starts this far to the left of its cluster, in units of one level.
_BRANCH = 0.4
_GAP: dict[str, Any] = {"color": "black", "lw": 1.2}
_CUT = {**_GAP, "ls": (0, (1.5, 1.5))}
_PLAIN = {**_GAP, "color": _style.GREY}
_TEXT: dict[str, Any] = {"textcoords": "offset points", "fontsize": 8, "va": "bottom"}


@lazy.accepted
def clusters(
    adata: AnnData, *, key: str | None = None, ax: Axes | None = None, show: bool | None = None
) -> Axes | None:
    """Plot the tree of the coarse, default and fine clusters of :func:`~dsscanpy.tl.clusters`.

    A dot is a cluster, with its name and its number of cells. The number on a branch is the support
    of the cluster's weakest border with another part of its parent. Gaps part the coarse clusters,
    whose branches are solid. The dotted branches are cuts through a continuum.

    Parameters
    ----------
    adata
        Cells on which that function has run.
    key
        The ``key_added`` of that run.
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
    >>> ds.tl.clusters(adata)
    >>> ax = ds.pl.clusters(adata, show=False)
    """
    levels = _placed(cluster_record.read(adata, key))
    ax = _style.axes(ax, least_height=1 + _ROW * len(levels[-1]))
    for x, (level, ending) in enumerate(zip(levels, cluster_record.ENDINGS.values(), strict=True)):
        colors = _colorings.palette(adata, keys.clusters(key) + ending, len(level))
        sizes = 15 + 250 * level["n_cells"] / adata.n_obs
        ax.scatter([x] * len(level), level["y"], sizes, colors or _style.COLORS[0], zorder=3)
        for _, parts in level.groupby("parent"):
            ax.plot([x - _BRANCH] * 2, [parts["y"].min(), parts["y"].max()], **_PLAIN)
        for cluster in level.itertuples():
            _draw(ax, x, cluster)
    ax.set_xticks(range(len(levels)), list(cluster_record.ENDINGS))
    ax.set(xlim=(-0.5, 2.55), ylim=(len(levels[-1]) - 0.4, -1), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.grid(visible=False)
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 2, "fontsize": "small"}
    lines = [Line2D([], [], **style) for style in (_GAP, _CUT)]
    _style.legend(ax, lines, ["gap, with its support", "cut through a continuum"], **above)
    return _style.finish(ax, show=show)


def _placed(tree: pd.DataFrame) -> list[pd.DataFrame]:
    """Each level's clusters with a height `y`: the middle of the rows of their fine clusters."""
    tree = tree.astype({"cluster": str, "parent": str}).set_index("cluster")
    coarse, default, fine = (tree[tree["level"] == level] for level in cluster_record.ENDINGS)
    parents, grandparents = fine["parent"], fine["parent"].map(default["parent"])
    fine = fine.assign(y=np.argsort(np.lexsort((parents.astype(int), grandparents.astype(int)))))
    default = default.assign(y=fine["y"].groupby(parents).mean())
    return [coarse.assign(y=fine["y"].groupby(grandparents).mean()), default, fine]


def _draw(ax: Axes, x: int, cluster: pd.Series) -> None:
    """The branch to a cluster, its name, and the line on to its parts."""
    y, is_split = cluster.y, not np.isnan(cluster.support)
    ax.plot([x - _BRANCH, x], [y, y], **((_CUT if x else _GAP) if is_split else _PLAIN))
    if is_split:
        ax.annotate(f"{cluster.support:.1f}", (x - _BRANCH, y), (4, 1), **_TEXT)
    if x < len(cluster_record.ENDINGS) - 1:
        ax.plot([x, x + 1 - _BRANCH], [y, y], **_PLAIN)
    ax.annotate(f"{cluster.Index} ({cluster.n_cells:,})", (x, y), (9, 1), **_TEXT)
