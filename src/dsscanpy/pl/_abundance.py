"""Changes in abundance, group by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dsscanpy._store.call import lazy
from dsscanpy.pl import _style
from dsscanpy.tl._abundance import summaries

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# A swarm's outline is measured in this many bins.
_BINS = 120
# A swarm reaches this far to each side, where groups are 1 apart.
_HALF_HEIGHT = 0.42


@lazy.accepted
def abundance(
    adata: AnnData,
    groupby: str,
    *,
    alpha: float = 0.1,
    level: Any = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the fold changes of :func:`~dsscanpy.tl.abundance` as a swarm of cells for each group.

    Called cells are coloured and the others grey. A black bar marks a group's mean.

    Parameters
    ----------
    adata
        Cells on which that function has run.
    groupby
        The column of ``obs`` with the groups.
    alpha
        A cell is called if its q-value is below this.
    level
        With more than two levels, the one to set against the baseline. By default each group
        shows the level in which it differs most, and names it.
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
    >>> adata.obs["mouse"] = [k % 6 for k in range(700)]
    >>> adata.obs["treated"] = adata.obs["mouse"] >= 3
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.abundance(adata, "treated", sample_key="mouse")
    >>> ax = ds.pl.abundance(adata, "bulk_labels", show=False)
    """
    cells, compared, levels = summaries.read_by_group(adata, key, level, groupby)
    table = summaries.by_group(cells, groupby, alpha)
    folds, q = (cells[name].to_numpy(float) for name in ("lfc", "qvalue"))
    heights = _swarms(folds, cells["group"].cat.codes.to_numpy())
    # A fold change per unit of a number may be tiny, so only levels get a least range.
    reach = max(np.abs(folds).max(), 1 if levels else 0)
    names = [str(name) for name in table.index]
    if "level" in table:
        names = [f"{name}, in {one}" for name, one in zip(names, table["level"], strict=True)]
    own_figure, ax = ax is None, _style.axes(ax, least_height=1 + 0.25 * len(table))
    kinds = {
        "not tested" if np.isnan(q).all() else "not called": (~(q < alpha), _style.GREY),
        f"depleted, q < {alpha:g}": ((q < alpha) & (folds < 0), _style.COLORS[0]),
        f"enriched, q < {alpha:g}": ((q < alpha) & (folds >= 0), _style.COLORS[5]),
    }
    dots = _style.dots(len(folds))
    handles = [ax.scatter(folds[at], heights[at], color=c, **dots) for at, c in kinds.values()]
    places = np.arange(len(table))
    ax.vlines(table["lfc"], places - _HALF_HEIGHT, places + _HALF_HEIGHT, color="black")
    ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    ax.set_yticks(places, names, parse_math=False)
    # The limits are not fixed, because shared axes would take them over.
    ax.update_datalim([(-reach, 0), (reach, 0)])
    ax.autoscale_view()
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel(f"log2 fold change, {compared}", parse_math=False)
    _style.legend(
        ax,
        handles,
        list(kinds),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        fontsize="small",
        handletextpad=0,
        columnspacing=0.5,
        markerscale=np.sqrt(30 / dots["s"]),
    )
    if own_figure:
        _style.make_room(ax)
    return _style.finish(ax, show=show)


def _swarms(values: Array, group: Array) -> Array:
    """Heights that spread each group's cells as widely as they are dense."""
    place = np.digitize(values, np.linspace(values.min(), values.max(), _BINS)[1:])
    density = np.zeros((group.max() + 1, _BINS))
    np.add.at(density, (group, place), 1)
    density = gaussian_filter1d(density, 1.5, axis=1)
    width = _HALF_HEIGHT * density / density.max(axis=1, keepdims=True)
    turn = np.argsort(np.lexsort((values, group)))
    return group + width[group, place] * (2 * (turn * _style.GOLDEN % 1) - 1)
