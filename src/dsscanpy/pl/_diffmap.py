"""The cells on their diffusion components."""

from __future__ import annotations

from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.call import arguments, lazy
from dsscanpy.pl import _embedding, _style

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from matplotlib.axes import Axes

# These components are drawn by default.
_FIRST_TWO = (1, 2)


@lazy.accepted
def diffmap(
    adata: AnnData,
    *,
    color: str | Sequence[str] | None = None,
    components: Sequence[int] | str | Sequence[str] | Sequence[Sequence[int]] = _FIRST_TWO,
    key: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    **kwargs: Any,
) -> Any:
    """Plot the diffusion map, in place of :func:`scanpy.pl.diffmap`.

    Unlike that function, it skips the constant component. Categories take their colours from
    ``uns["{color}_colors"]``. If there are none, each gets its own, and they are stored there.

    Parameters
    ----------
    adata
        Cells after :func:`~dsscanpy.tl.diffmap`.
    color
        A column of ``obs`` or a gene, or a list of them for one panel each. A gene is taken from
        ``raw`` if that has it, unless you pass ``use_raw=False`` or a ``layer``.
    components
        Two numbers, as a pair or as ``"1,2"``; a list of those; or ``"all"``. The first component
        that is not constant has the number 1.
    key
        The ``key_added`` of :func:`~dsscanpy.tl.diffmap`.
    ax
        The axes to draw on, if there is one panel.
    show
        Whether to show the figure; by default ``scanpy.settings.autoshow``.
    **kwargs
        Keywords of :func:`scanpy.pl.embedding`, such as ``size``, ``palette``, ``groups``,
        ``legend_loc``, ``gene_symbols`` or ``return_fig``. ``arrows`` is not supported, and
        ``edges`` only on the first two components.

    Returns
    -------
    The axes, as a list if there are several, unless they are shown.

    Examples
    --------
    >>> import dsscanpy as ds
    >>> adata = ds.datasets.pbmc68k_counts()
    >>> ds.pp.neighbors(adata)
    >>> ds.tl.diffmap(adata)
    >>> axes = ds.pl.diffmap(adata, color=["bulk_labels", "CD79A"], size=30, show=False)
    """
    by_preset = keys.DIFFMAP not in adata.obsm and keys.PRESET_DIFFMAP in adata.obsm
    name = key or (keys.PRESET_DIFFMAP if by_preset else keys.DIFFMAP)
    arguments.check_present("key", name, "adata.obsm", adata.obsm, "Run `ds.tl.diffmap` first.")
    if kwargs.get("arrows"):
        msg = "`arrows` is not supported. scVelo's `velocity_embedding` draws velocities."
        raise InputError(msg)
    vectors = np.asarray(adata.obsm[name])[:, 1:]
    n_axes = 3 if kwargs.get("projection") == "3d" else 2
    # Scanpy counts its `dimensions` from 0.
    if (dimensions := kwargs.pop("dimensions", None)) is not None:
        components = (np.asarray(dimensions) + 1).tolist()
    elif components is _FIRST_TWO or components is None:
        components = range(1, n_axes + 1)
    chosen, return_fig = _chosen(components, n_axes, vectors.shape[1]), kwargs.pop("return_fig", 0)
    panels = _embedding.draw(adata, "diffmap", vectors, color, chosen, ax, kwargs)
    if return_fig:
        return panels[0].figure
    return _style.finish(panels if len(panels) > 1 else panels[0], show=show)


def _chosen(components: Any, n_axes: int, most: int) -> list[tuple[int, ...]]:
    """The columns of each panel, counted from 0."""
    if isinstance(components, str) and components == "all":
        return list(combinations(range(most), n_axes))
    several = not isinstance(components, str) and np.iterable(components)
    several = several and len(components) > 0 and all(map(np.iterable, components))
    chosen = []
    for one in components if several else [components]:
        numbers = (
            [int(c) for c in one.split(",") if c.strip().isdigit()] if isinstance(one, str) else one
        )
        if np.shape(numbers) != (n_axes,):
            msg = f"`components` must be {n_axes} numbers, such as {tuple(range(1, n_axes + 1))}."
            raise InputError(msg)
        for number in numbers:
            arguments.check_integer("components", number, low=1, high=most)
        chosen.append(tuple(int(number) - 1 for number in numbers))
    return chosen
