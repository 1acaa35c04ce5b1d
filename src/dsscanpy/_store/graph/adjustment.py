"""How someone else's representation is adjusted for the adaptive graph, and for new cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from dsscanpy._core.depth import depth_shift, pca_signs
from dsscanpy._core.depth.depth_shift import DepthShift
from dsscanpy._errors import CountsWarning, MappingWarning
from dsscanpy._store.call import messages
from dsscanpy._store.counts import depth_search
from dsscanpy._store.counts.depth_search import Depth

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.graph.representation import Representation

Wanted: TypeAlias = str | Literal[False] | None  # the argument `depth` of `pp.neighbors`
# So few columns are places in a tissue or in a picture, which depth does not move.
_MOST_AXES = 3


@dataclass(frozen=True)
class DepthCorrection:
    """The model, the contrast that it gave each cell, and what their depth measured."""

    model: DepthShift
    contrast: Array
    measure: str


@dataclass(frozen=True)
class Adjustment:
    """A correction for depth, and the spreads by which a PCA is shrunk. Either may be missing."""

    by_depth: DepthCorrection | None = None
    spread: Array | None = None

    def __bool__(self) -> bool:
        return self.by_depth is not None or self.spread is not None

    @classmethod
    def fit(
        cls, adata: AnnData, given: Representation, wanted: Wanted
    ) -> tuple[Adjustment, Array | None]:
        """Learn the adjustment from the cells, and also return the depth that was used."""
        points, key = given.points, given.source.key.lower()
        positions = "spatial" in key or (points.shape[1] <= _MOST_AXES and "pca" not in key)
        wanted = False if positions and wanted is None else wanted
        cells = None if wanted is False else depth_search.find(adata, wanted)
        spread = _spread_of_a_pca(given, of_counts=cells is not None)
        if cells is not None:
            messages.note(f"discounting sequencing depth, from {cells.place}")
        elif wanted is not False:
            cells = _stand_in(given, spread)
        if cells is None:
            return cls(None, spread), None
        distinct = given.distinct.to_solver
        model = DepthShift.fit(distinct(points), distinct(cells.values))
        if model is None:
            return cls(None, spread), cells.values
        by_depth = DepthCorrection(model, model.contrast(points, cells.values), cells.measure)
        return cls(by_depth, spread), cells.values

    def apply(self, given: Representation) -> Representation:
        """Adjust the cells that it was made for."""
        points = given.points
        if (part := self.by_depth) is not None:
            points = depth_shift.without_shift(points, part.model.slope, part.contrast)
        if self.spread is not None:
            points = points * depth_shift.shrinkage(self.spread).astype(points.dtype)
        return given.moved_to(points) if self else given

    def for_new_cells(self, adata: AnnData, given: Representation) -> Adjustment:
        """The same adjustment, by the new cells' own depth."""
        if (part := self.by_depth) is None:
            return self
        if part.measure == depth_search.NOISE and self.spread is not None:
            values = depth_shift.quietness(given.points, self.spread)
        elif cells := depth_search.like(adata, part.measure):
            values = cells.values
        else:
            what = part.measure.replace("obs:", "column ")
            messages.warn(
                MappingWarning,
                f"The reference's graph discounts sequencing depth, by its {what}, and the new "
                "cells' depth is not known in that way. They are placed as they are. Keep their "
                "counts, or give them the reference's column of `obs` with the totals.",
            )
            return replace(self, by_depth=None)
        return replace(
            self, by_depth=replace(part, contrast=part.model.contrast(given.points, values))
        )


def _spread_of_a_pca(given: Representation, *, of_counts: bool) -> Array | None:
    """Falling spreads alone could be any geometry, so it takes one more sign."""
    points, source = given.points, given.source
    if not isinstance(points, np.ndarray) or source.slot != "obsm":
        return None
    if not (of_counts or "pca" in source.key.lower() or pca_signs.are_principal(points)):
        return None
    spread = depth_shift.spreads(points)
    return spread if pca_signs.are_falling(spread) else None


def _stand_in(given: Representation, spread: Array | None) -> Depth | None:
    """Where there is no depth, say so; a PCA's noise takes its place."""
    outcome = "the graph may follow it" if spread is None else "each cell's noise stands in for it"
    message = (
        f"No sequencing depth was found, so {outcome}. Pass `depth=` with the column of `obs` "
        "that holds the total counts; `depth=False` silences this."
    )
    # Other coordinates, such as points in space, have no depth to miss.
    of_cells = spread is not None or given.source.key.startswith("X_")
    if of_cells:
        messages.warn(CountsWarning, message)
    else:
        messages.note(message)
    if spread is None:
        return None
    return Depth(depth_shift.quietness(given.points, spread), depth_search.NOISE, "")
