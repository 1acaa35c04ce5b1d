"""Transition errors, group by group."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy import tl
from dsscanpy._errors import InputError
from dsscanpy._store.call import lazy
from dsscanpy.pl import _style

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes


@lazy.accepted
def transition_error(
    adata: AnnData,
    groupby: str,
    *,
    transitions: Any = None,
    neighbors_key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
) -> Axes | None:
    """Plot, for each group, the chance that one step of the walk leaves it.

    Parameters
    ----------
    adata
        Labelled cells.
    groupby
        The column of ``obs`` with the labels.
    transitions
        A matrix, or a dict of named matrices to set side by side. By default the stored graph.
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
    >>> ds.pp.neighbors(adata)
    >>> ax = ds.pl.transition_error(adata, "bulk_labels", show=False)
    """
    named = isinstance(transitions, Mapping) and not hasattr(transitions, "shape")
    matrices = dict(transitions) if named else {"": transitions}
    if not matrices:
        msg = "`transitions` is empty. Name at least one matrix, or leave it out."
        raise InputError(msg)
    tables = [
        tl.transition_error(adata, groupby, transitions=matrix, neighbors_key=neighbors_key)
        for matrix in matrices.values()
    ]
    ax = _style.axes(ax)
    places, height = np.arange(len(tables[0])), 0.8 / len(tables)
    bars = [
        ax.barh(places - 0.4 + (k + 0.5) * height, table["error"], height, color=shade)
        for k, (table, shade) in enumerate(zip(tables, _style.colors(len(tables)), strict=True))
    ]
    ax.set_yticks(places, [str(group) for group in tables[0].index], parse_math=False)
    ax.set(xlabel="transition error (chance of leaving the group)", ylim=(len(places) - 0.5, -0.5))
    ax.set_ylabel(tables[0].index.name, parse_math=False)
    if named:
        _style.legend(ax, bars, [str(name) for name in matrices])
    return _style.finish(ax, show=show)
