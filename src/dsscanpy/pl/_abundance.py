"""Changes in abundance, group by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import PercentFormatter
from scipy.ndimage import gaussian_filter1d

from dsscanpy._store.call import arguments, lazy
from dsscanpy.pl import _style
from dsscanpy.tl._abundance import by_group

if TYPE_CHECKING:
    from collections.abc import Callable

    from anndata import AnnData
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array
    from dsscanpy.tl._abundance.by_group import GroupResults

# A swarm's outline is measured in this many bins.
_BINS = 120
# A swarm reaches this far to each side, where groups are 1 apart.
_HALF_HEIGHT = 0.42
# An interval is drawn to at most this many times the largest fold change, and ends in an arrow.
_BEYOND = 1.5
# The area of a sample's dot, in square points.
_SAMPLE_SIZE = 16.0
# These shares are marked on the axis.
_SHARES = 0, 0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 1


@lazy.accepted
def abundance(
    adata: AnnData,
    groupby: str,
    *,
    shares: bool = False,
    alpha: float = 0.1,
    level: Any = None,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot the fold changes of :func:`~dsscanpy.tl.abundance` as a swarm of cells for each group.

    Called cells are coloured and the others grey. A black bar marks the fold change of the
    whole group, and a line its 95% confidence interval, as :func:`~dsscanpy.tl.abundance_by` gives
    them.

    Parameters
    ----------
    adata
        Cells on which that function has run.
    groupby
        The column of ``obs`` with the groups.
    shares
        Whether to show instead each group's share of each sample's cells, coloured by condition.
        The samples of one donor and condition are one dot.
    alpha
        A cell is called if its q-value is below this.
    level
        With more than two levels, the one to set against the baseline. By default each group
        shows the level with its smallest p-value, and names it.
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
    arguments.check_flag("shares", shares)
    results = by_group.tested(adata, groupby, alpha, level, key)
    table = results.table
    names = [str(name) for name in table.index]
    if "level" in table:
        names = [f"{name}, in {one}" for name, one in zip(names, table["level"], strict=True)]
    height = 1 + (0.4 if shares else 0.25) * len(table)
    own_figure, ax = ax is None, _style.axes(ax, least_height=height)
    handles, size = _draw_shares(ax, results) if shares else _draw_cells(ax, results, alpha)
    ax.set_yticks(np.arange(len(table)), names, parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    _style.legend(
        ax,
        list(handles.values()),
        list(handles),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        fontsize="small",
        handletextpad=0,
        columnspacing=0.5,
        markerscale=np.sqrt(30 / size),
    )
    if own_figure:
        _style.make_room(ax)
    return _style.finish(ax, show=show)


def _draw_cells(ax: Axes, results: GroupResults, alpha: float) -> tuple[dict[str, Any], float]:
    """Return the dots of each kind, and their size."""
    table, cells = results.table, results.cells
    folds, q = (cells[name].to_numpy(float) for name in ("lfc", "qvalue"))
    heights = _swarms(folds, cells["group"].cat.codes.to_numpy())
    kinds = {
        "not tested" if np.isnan(q).all() else "not called": (~(q < alpha), _style.GREY),
        f"depleted, q < {alpha:g}": ((q < alpha) & (folds < 0), _style.COLORS[0]),
        f"enriched, q < {alpha:g}": ((q < alpha) & (folds >= 0), _style.COLORS[5]),
    }
    dots, places = _style.dots(len(folds)), np.arange(len(table))
    handles = {
        k: ax.scatter(folds[at], heights[at], color=c, **dots) for k, (at, c) in kinds.items()
    }
    # A fold change per unit of a number may be tiny, so only levels get a least range.
    reach = max(
        np.abs(folds).max(), table["lfc"].abs().max(), 1 if results.conditions.levels else 0
    )
    ax.vlines(table["lfc"], places - _HALF_HEIGHT, places + _HALF_HEIGHT, color="black")
    ends = table[["lfc_low", "lfc_high"]].to_numpy().T
    drawn = ends.clip(-_BEYOND * reach, _BEYOND * reach)
    ax.hlines(places, *drawn, color="black", linewidth=1)
    for end, goes_on, arrow in zip(drawn, np.abs(ends) > np.abs(drawn), "<>", strict=True):
        ax.plot(end[goes_on], places[goes_on], arrow, color="black", markersize=4)
    ax.axvline(0, color="black", linewidth=0.6, linestyle=":")
    # The limits are not fixed, because shared axes would take them over.
    ax.update_datalim([(-reach, 0), (reach, 0)])
    ax.autoscale_view()
    ax.set_xlabel(f"log2 fold change, {results.compared}", parse_math=False)
    return handles, dots["s"]


def _draw_shares(ax: Axes, results: GroupResults) -> tuple[dict[str, Any], float]:
    """In each group's row, the baseline or the lower numbers lie above the level that it shows."""
    conditions, handles = results.conditions, {}
    values, shown = conditions.values, np.unique(results.shown)
    if conditions.levels:
        kinds = {conditions.levels[0]: (values == 0, np.arange(len(results.shown)), -1)}
        for k in shown:
            kinds[conditions.levels[k + 1]] = values == k + 1, np.flatnonzero(results.shown == k), 1
    else:
        low, rows = conditions.experiment.comparisons[0].sides[0], np.arange(len(results.shown))
        kinds = {
            f"{conditions.column} up to {values[low].max():g}": (low, rows, -1),
            f"{conditions.column} from {values[~low].min():g}": (~low, rows, 1),
        }
    for (name, (own, rows, side)), color in zip(
        kinds.items(), _style.colors(len(kinds)), strict=True
    ):
        spread = (np.arange(own.sum()) * _style.GOLDEN + 0.5) % 1
        heights = rows[:, None] + side * _HALF_HEIGHT * (0.2 + 0.5 * spread)
        shares = results.shares[np.ix_(rows, own)]
        handles[name] = ax.scatter(shares, heights, _SAMPLE_SIZE, color=color, linewidths=0)
    for border in np.arange(1, len(results.shown)) - 0.5:
        ax.axhline(border, color=_style.GREY, linewidth=0.5)
    # Square roots show rare and common groups together, and keep a share of 0.
    ax.set_xscale("function", functions=(_signed_power(0.5), _signed_power(2)))
    ax.set_xticks([tick for tick in _SHARES if tick <= results.shares.max()])
    ax.xaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.set_xlabel("share of the sample's cells")
    return handles, _SAMPLE_SIZE


def _signed_power(power: float) -> Callable[[Any], Array]:
    return lambda values: np.sign(values) * np.abs(values) ** power


def _swarms(values: Array, group: Array) -> Array:
    """Heights that spread each group's cells as widely as they are dense."""
    place = np.digitize(values, np.linspace(values.min(), values.max(), _BINS)[1:])
    density = np.zeros((group.max() + 1, _BINS))
    np.add.at(density, (group, place), 1)
    density = gaussian_filter1d(density, 1.5, axis=1)
    width = _HALF_HEIGHT * density / density.max(axis=1, keepdims=True)
    turn = np.argsort(np.lexsort((values, group)))
    return group + width[group, place] * (2 * (turn * _style.GOLDEN % 1) - 1)
