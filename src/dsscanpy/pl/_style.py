"""Colours, labels and showing, shared by all plots."""

from __future__ import annotations

from colorsys import hsv_to_rgb
from typing import TYPE_CHECKING, Any, TypeVar, cast

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.colors import to_hex

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_Drawn = TypeVar("_Drawn")
# This is Okabe and Ito's palette, which is safe for colour-blind readers.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
# Cells that are not picked out have this colour.
GREY = "#BBBBBB"
# A chart needs this many inches, which it shares with its labels and its legend.
_LEAST_WIDTH = 6
# In a panel of fewer inches, the labels of the ticks run into each other.
_LEAST_PANEL = (3.5, 2.2)
# This many inches are added for the margins, and for ticks that appear as a panel grows.
_PADDING = 0.4
# The multiples of the golden ratio fill an interval evenly.
GOLDEN = (5**0.5 - 1) / 2


def colors(n: int) -> list[str]:
    """Give `n` colours: `COLORS`, and then even steps in hue, saturation and value."""
    steps = np.outer(np.arange(n - len(COLORS)), [GOLDEN, 2**0.5, 3**0.5]) % 1
    more = (to_hex(hsv_to_rgb(h, 0.35 + 0.65 * s, 0.45 + 0.5 * v)) for h, s, v in steps)
    return [*COLORS, *more][:n]


def new_axes(least: tuple[float, float] = (0, 0)) -> Axes:
    """Make axes on a figure of the size that scanpy's or matplotlib's settings give."""
    size = np.maximum(plt.rcParams["figure.figsize"], least)
    return plt.subplots(figsize=tuple(size), layout="constrained")[1]


def axes(ax: Axes | None, least_height: float = 0) -> Axes:
    """The given axes, or new ones, without the upper and right edge."""
    ax = new_axes((_LEAST_WIDTH, least_height)) if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(drawn: _Drawn, *, show: bool | None) -> _Drawn | None:
    """Show the figure or return its axes, by scanpy's rule."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return drawn


def legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """Add a legend whose labels show as typed, with `$` or a leading `_` too."""
    box = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def widen_for_legend(ax: Axes) -> None:
    """Add to the figure what the legend takes on the right of `ax`, which would be squeezed."""
    if (box := ax.get_legend()) is not None:
        figure = cast("Figure", ax.figure)
        beyond = box.get_window_extent().x1 - ax.get_window_extent().x1
        figure.set_figwidth(figure.get_figwidth() + max(0, beyond) / figure.dpi)


def make_room(ax: Axes) -> None:
    """Enlarge the figure until its labels and its outer legend leave a readable panel."""
    figure, box = cast("Figure", ax.figure), ax.get_legend()
    assert box is not None
    panel, legend = ax.get_window_extent(), box.get_window_extent()
    labelled = ax.get_tightbbox(bbox_extra_artists=[], for_layout_only=True)
    assert labelled is not None
    x_label, y_label = (axis.label.get_window_extent() for axis in (ax.xaxis, ax.yaxis))
    size = np.maximum(np.multiply(_LEAST_PANEL, figure.dpi), (x_label.width, y_label.height))
    if legend.x0 >= panel.x1:
        size = np.array([size[0] + legend.x1 - panel.x1, max(size[1], legend.height)])
    else:
        size = np.array([max(size[0], legend.width), size[1] + legend.y1 - panel.y1])
    needed = (size + labelled.size - panel.size) / figure.dpi + _PADDING
    figure.set_size_inches(*np.maximum(figure.get_size_inches(), needed))


def dots(n: int) -> dict[str, Any]:
    """The keywords of `scatter` that suit `n` cells."""
    return {"s": float(np.clip(12_000 / n, 0.5, 20)), "linewidths": 0, "rasterized": True}
