"""How someone else's representation is adjusted for the adaptive graph, and for new cells."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from dsscanpy._core.depth import depth_shift
from dsscanpy._core.depth.depth_shift import DepthShift
from dsscanpy._errors import CountsWarning, MappingWarning
from dsscanpy._store import migration
from dsscanpy._store.call import messages
from dsscanpy._store.counts import depth_search

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.counts.depth_search import Counts, Depth
    from dsscanpy._store.graph.representation import Representation

Wanted: TypeAlias = str | Literal[False] | None  # the argument `depth` of `pp.neighbors`
# So few columns are places in a tissue or in a picture, which depth does not move.
_MOST_AXES = 3
# Among fewer columns than this, the narrowest need not be noise.
_FEWEST_SHRUNK = 10


@dataclass(frozen=True)
class DepthCorrection:
    """The model, the contrast that it gave each cell, and what their depth measured."""

    model: DepthShift
    contrast: Array
    measure: str


@dataclass(frozen=True)
class Adjustment:
    """A correction for depth, and the spreads that shrink the columns. Either may be missing."""

    by_depth: DepthCorrection | None = None
    spread: Array | None = None

    def __bool__(self) -> bool:
        return self.by_depth is not None or self.spread is not None

    @classmethod
    def fit(
        cls, adata: AnnData, given: Representation, depth: Depth, counts: Counts | None
    ) -> Adjustment:
        """Learn it from the cells. Without their counts there is no evidence to move them on."""
        points, spread = given.points, None
        if isinstance(points, np.ndarray) and points.shape[1] >= _FEWEST_SHRUNK:
            spread = depth_shift.spreads(points)
        if counts is None:
            return cls(None, spread)
        distinct = given.distinct.to_solver
        cell_of_row = distinct(np.arange(adata.n_obs))

        def counts_of(rows: Array) -> Csr:
            cells, order = np.unique(cell_of_row[rows], return_inverse=True)  # files read in order
            found = counts.rows(cells)[order]
            found.data = np.nan_to_num(found.data, posinf=0).clip(min=0)
            return found

        model = DepthShift.fit(distinct(points), distinct(depth.values), counts_of)
        if model is None:
            messages.note(f"the counts in {counts} show no shift by depth, so no cell is moved")
            return cls(None, spread)
        messages.note(f"undoing the shift that thinning the counts in {counts} gives")
        contrast = model.contrast(points, depth.values)
        return cls(DepthCorrection(model, contrast, depth.measure), spread)

    def apply(self, given: Representation) -> Representation:
        """Adjust the cells that it was made for."""
        points = given.points
        if (part := self.by_depth) is not None:
            points = depth_shift.without_shift(points, part.model, part.contrast)
        if self.spread is not None:
            points = points * depth_shift.shrinkage(self.spread).astype(points.dtype)
        return given.moved_to(points) if self else given

    def for_new_cells(self, adata: AnnData, given: Representation) -> Adjustment:
        """The same adjustment, by the new cells' own depth."""
        if (part := self.by_depth) is None:
            return self
        cells = depth_search.like(adata, part.measure)
        values = (
            cells.values
            if cells
            else migration.stand_in(adata, part.measure, given.points, self.spread)
        )
        if values is None:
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


def depth_behind(adata: AnnData, given: Representation, wanted: Wanted) -> Depth | None:
    """The depth to discount in someone else's coordinates, with a word if there is none."""
    if wanted is False or (wanted is None and given.points.shape[1] <= _MOST_AXES):
        return None
    if depth := depth_search.find(adata, wanted):
        messages.note(f"discounting sequencing depth, from {depth.place}")
        return depth
    message = (
        "No sequencing depth was found, so the graph may follow it. Keep the counts in a layer, or "
        "pass `depth=` with the column of `obs` that holds their totals; `depth=False` silences "
        "this."
    )
    # Bare coordinates need not be cells at all.
    if given.source.slot == "obsm" and adata.n_vars >= depth_search.FEWEST_GENES:
        messages.warn(CountsWarning, message)
    else:
        messages.note(message)
    return None


def counts_behind(adata: AnnData) -> Counts | None:
    """The counts that show how depth moves a cell, with a warning if there are none."""
    if (counts := depth_search.counts(adata)) is None:
        messages.warn(
            CountsWarning,
            "No counts were found, so the shift that depth gives cannot be told from biology. It "
            "stays, and may split a type by depth. Keep the counts in `adata.layers['counts']`; "
            "`depth=False` silences this.",
        )
    return counts
