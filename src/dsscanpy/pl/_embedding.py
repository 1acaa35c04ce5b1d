"""Cells at given coordinates, drawn by `scanpy.pl.embedding`.

Scanpy is handed a stand-in that holds only what is drawn. So genes can be read from disk, and
`adata` gets nothing but the colours of its categories, once the drawing has succeeded.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.font_manager import FontProperties

from dsscanpy._errors import InputError
from dsscanpy._store import keys, scanpy_version
from dsscanpy._store.call import accessors, arguments
from dsscanpy.pl import _colorings, _style

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# Beyond this many categories, scanpy draws all in grey.
_SCANPYS_COLORS = 102
# This goes before a label that starts with "_", which matplotlib would leave out of a legend.
_GUARD = "\N{ZERO WIDTH SPACE}"
# The gap between panels is at least this share of their width, which holds a colour bar.
_LEAST_GAP = 0.2
# A legend's marker is this wide, in font sizes.
_MARKER = 5
# A letter is about this wide, in font sizes.
_LETTER = 0.6
# A panel has this many points for each inch of the figure size that is set.
_PANEL = 0.95 * 72
# Beyond each of these numbers of categories, scanpy adds a column to the legend.
_MOST_ROWS = (14, 30)
# Scanpy gives 1,000 cells dots of this size, and has no limit for fewer cells.
_LARGEST_DOT = 120


def draw(
    adata: AnnData,
    basis: str,
    coordinates: Array,
    color: str | Sequence[str | None] | None,
    dimensions: list[tuple[int, ...]],
    ax: Axes | None,
    options: dict[str, Any],
) -> list[Axes]:
    """Draw a panel for each colour and set of dimensions. `options` are scanpy's keywords."""
    options = dict(options)
    names = [accessors.column(adata, "color", one) for one in accessors.listed(color)] or [None]
    source = {name: options.pop(name, None) for name in ("use_raw", "layer", "gene_symbols")}
    columns = {name: _colorings.read(adata, name, **source) for name in names if name is not None}
    panels = [(name, axes) for name in names for axes in dimensions]
    if ax is not None and len(panels) > 1:
        msg = f"`ax` holds one panel, and {len(panels)} were asked for. Leave it out."
        raise InputError(msg)
    if isinstance(mask := accessors.column(adata, "mask_obs", options.get("mask_obs")), str):
        arguments.check_present("mask_obs", mask, "adata.obs", adata.obs)
        options["mask_obs"] = adata.obs[mask].to_numpy()
    # Scanpy draws edges between whole rows of the coordinates.
    if options.get("edges"):
        if dimensions != [(0, 1)]:
            msg = "`edges` can be drawn only on the first two components. Leave one of the two out."
            raise InputError(msg)
        coordinates = coordinates[:, :2]
    stand_in = _stand_in(adata, columns, {f"X_{basis}": coordinates}, options)
    if own_figure := ax is None and len(panels) == 1 and len(dimensions[0]) == 2:
        ax = _style.new_axes()
    if options.get("size") is None and "s" not in options:
        options["size"] = min(120_000 / adata.n_obs, _LARGEST_DOT)
    if len(panels) > 1 and any(column.dtype == "category" for column in columns.values()):
        before = [columns[name] for name, _ in panels[:-1] if name]
        options.setdefault("wspace", _room_for_legends(before, options.get("legend_fontsize")))
    # Scanpy would put the bar into pyplot's current figure, which need not be that of `ax`.
    bar = options.pop("colorbar_loc", "right")
    own_bar = ax is not None and not options.get("save")
    drawn = scanpy_version.embedding_plot()(
        stand_in,
        basis,
        color=[name for name, _ in panels],
        dimensions=[axes for _, axes in panels],
        ax=ax,
        show=False,
        colorbar_loc=None if own_bar else bar,
        **_with_guarded_names(options),
    )
    if ax is not None and own_bar and bar and (points := _colored_by_numbers(ax)):
        ax.figure.colorbar(points, ax=ax, location=bar, pad=0.01, fraction=0.08, aspect=30)
    drawn = drawn if isinstance(drawn, list) else [drawn]
    for panel in drawn:
        _show_as_typed(panel, title=options.get("title") is None)
    if own_figure:
        _style.widen_for_legend(drawn[0])
    for name in columns:
        if (colors := stand_in.uns.get(f"{name}_colors")) is not None:
            _colorings.keep_palette(adata, name, colors)
    return drawn


def _stand_in(
    adata: AnnData, columns: dict[str, pd.Series], obsm: dict[str, Array], options: dict[str, Any]
) -> AnnData:
    obs, uns = pd.DataFrame(index=pd.RangeIndex(adata.n_obs).astype(str)), {}
    for name, values in columns.items():
        if not isinstance(values.dtype, pd.CategoricalDtype):
            obs[name] = values.to_numpy()
            continue
        obs[name] = values.cat.rename_categories(_guarded).array
        n = len(values.cat.categories)
        if stored := _colorings.palette(adata, name, n):
            uns[f"{name}_colors"] = stored
        elif n > _SCANPYS_COLORS:
            uns[f"{name}_colors"] = _style.colors(n)
    stand_in = AnnData(obs=obs, obsm=obsm, uns=uns)
    if (
        options.get("edges")
        and (key := options.get("neighbors_key") or keys.NEIGHBORS) in adata.uns
    ):
        stand_in.uns[key], stand_in.obsp = adata.uns[key], dict(adata.obsp)
    return stand_in


def _room_for_legends(columns: list[pd.Series], font_size: Any) -> float:
    """The gap between panels, as a share of a panel's width."""
    font = FontProperties(size=font_size or plt.rcParams["legend.fontsize"]).get_size_in_points()
    legends = (c.cat.categories.astype(str) for c in columns if c.dtype == "category")
    widths = (
        (1 + np.searchsorted(_MOST_ROWS, len(names))) * (_MARKER + _LETTER * names.str.len().max())
        for names in legends
        if len(names)
    )
    panel = _PANEL * plt.rcParams["figure.figsize"][0]
    return _LEAST_GAP + float(max(widths, default=0)) * font / panel


def _guarded(name: Any) -> Any:
    return _GUARD + name if isinstance(name, str) and name.startswith("_") else name


def _with_guarded_names(options: dict[str, Any]) -> dict[str, Any]:
    guarded = dict(options)
    if isinstance(palette := options.get("palette"), Mapping):
        guarded["palette"] = {_guarded(name): color for name, color in palette.items()}
    if (groups := options.get("groups")) is not None:
        guarded["groups"] = list(map(_guarded, [groups] if isinstance(groups, str) else groups))
    return guarded


def _colored_by_numbers(ax: Axes) -> Any:
    """The cells that were drawn last, if a colour map applies to them."""
    # The edges lie under the cells, at a negative order.
    points = next(one for one in ax.collections[::-1] if one.get_zorder() >= 0)
    return None if points.get_array() is None else points


def _show_as_typed(ax: Axes, *, title: bool) -> None:
    legend = ax.get_legend()
    for text in (*ax.texts, *(legend.get_texts() if legend else ()), *[ax.title] * title):
        text.set(text=text.get_text().removeprefix(_GUARD), parse_math=False)
