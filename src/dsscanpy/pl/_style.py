"""Colours, labels and showing, shared by all plots."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dsscanpy._core.types import Array

# Okabe and Ito's colour-blind-safe palette; past its eight colours, the marker changes.
COLORS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")
_MARKERS = "o^sDvPX*"
GREY = "#BBBBBB"


def axes(ax: Axes | None, height: float = 4) -> Axes:
    """The given axes, or new ones."""
    if ax is None:
        ax = plt.subplots(figsize=(6, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def finish(ax: Axes, *, show: bool | None) -> Axes | None:
    """Show the figure or return the axes, by scanpy's rule."""
    if sc.settings.autoshow if show is None else show:
        plt.show()
        return None
    return ax


def legend(ax: Axes, handles: list[Any], labels: list[str], **options: Any) -> None:
    """A legend whose labels show as typed, with `$` or a leading `_` too."""
    box = ax.legend(handles, ["label"] * len(labels), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def dots(n: int) -> dict[str, Any]:
    """How to draw `n` cells."""
    return {"s": float(np.clip(12_000 / n, 0.5, 20)), "linewidths": 0, "rasterized": True}


def scatter(ax: Axes, x: Array, y: Array, color: pd.Series | None) -> None:
    """Draw cells, coloured by labels or by numbers."""
    style = dots(len(x))
    if color is None:
        ax.scatter(x, y, color=COLORS[0], **style)
    elif pd.api.types.is_numeric_dtype(color) and not pd.api.types.is_bool_dtype(color):
        cmap = plt.get_cmap("viridis").with_extremes(bad=GREY)
        values = color.to_numpy(float, na_value=np.nan)
        points = ax.scatter(x, y, c=values, cmap=cmap, plotnonfinite=True, **style)
        ax.figure.colorbar(points, ax=ax).set_label(str(color.name), parse_math=False)
    else:
        labels = pd.Categorical(color).remove_unused_categories()
        ax.scatter(x[labels.codes < 0], y[labels.codes < 0], color=GREY, **style)
        looks = cycle((shade, marker) for marker in _MARKERS for shade in COLORS)
        handles = [
            ax.scatter(x[labels.codes == k], y[labels.codes == k], color=c, marker=m, **style)
            for k, (c, m) in zip(range(len(labels.categories)), looks, strict=False)
        ]
        legend(
            ax,
            handles,
            [str(name) for name in labels.categories],
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            fontsize="small",
            markerscale=np.sqrt(40 / style["s"]),
            ncols=1 + len(handles) // 20,
        )
