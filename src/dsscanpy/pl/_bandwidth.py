"""How wide the rows are, against the bandwidth."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity.one_bandwidth.estimators import Estimates
from dsscanpy._store.call import arguments, execution, lazy
from dsscanpy._store.graph import paper_solves, stored_graph
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from matplotlib.axes import Axes


@lazy.accepted
def bandwidth(
    adata: AnnData,
    bandwidths: Iterable[float] | None = None,
    *,
    neighbors_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot row perplexity, the effective number of neighbours, against the bandwidth ε.

    Choose an ε at which the lower edge of the band is well above 1, where cells close into pairs,
    and the median is well below the size of the groups that you want to tell apart.

    Parameters
    ----------
    adata
        Cells with a graph from :func:`~dsscanpy.pp.neighbors`.
    bandwidths
        The values to solve at; by default from an eighth to eight times the current one.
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
    >>> adata = ds.datasets.circle(300)
    >>> ds.pp.neighbors(adata, use_rep="X", bandwidth=0.1)
    >>> ax = ds.pl.bandwidth(adata, show=False)
    """
    chosen = [] if bandwidths is None else list(bandwidths)
    for value in chosen:
        arguments.check_positive("bandwidths", value)
    with execution.computing("row perplexities", adata):
        stored = stored_graph.read(adata, neighbors_key)
        current = paper_solves.scaling_of(stored).bandwidth
        x = np.sort(chosen) if chosen else current * 2.0 ** np.arange(-3, 4)
        solves = (paper_solves.scaling_of(stored, float(value), trial=True) for value in x)
        rows = np.exp([Estimates.of_solved(stored.cells, one, 1).entropy for one in solves])
    low, middle, high = np.quantile(rows, [0.05, 0.5, 0.95], axis=1)
    ax = _style.axes(ax)
    ax.plot(x, middle, "o-", color=_style.COLORS[0], label="median")
    ax.fill_between(x, low, high, color=_style.COLORS[0], alpha=0.2, lw=0, label="90% of cells")
    ax.axvline(current, color=_style.COLORS[1], ls="--", label=f"current ε = {current:.3g}")
    ax.set(xscale="log", yscale="log", xlabel="bandwidth ε", ylabel="row perplexity (cells)")
    ax.legend(frameon=False)
    return _style.finish(ax, show=show)
