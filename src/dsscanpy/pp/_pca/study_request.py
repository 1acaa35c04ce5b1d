"""What `pp.pca` is asked to remove from a study, and what the user is told was left."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.batches.study import Design
from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store.call import arguments, messages
from dsscanpy._store.components.study_design import Batches, Covariates, Preserved, RemovedEffects

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.batches.covariates import Slopes
    from dsscanpy._core.types import Array

# A batch stays apart if a smaller share of its cells has counterparts. Batches of one tissue have
# over 0.3.
_UNMATCHED = 0.05
# In a batch of fewer cells, sampling noise hides much of the batch effect.
_SMALL_BATCH = 20


@dataclass(frozen=True)
class StudyRequest:
    """The batches and covariates to remove, and what the user knows of the batches."""

    batches: Batches | None
    covariates: Covariates | None
    preserved: Preserved | None
    same_cells: bool

    @classmethod
    def read(
        cls,
        adata: AnnData,
        batches: Batches | None,
        covariates: Any,
        preserve: Any,
        same_cells: Any,
    ) -> StudyRequest | None:
        """Check the arguments. Return None if there is nothing to remove."""
        arguments.check_flag("same_cells", same_cells)
        preserved, numbers = Preserved.read(adata, preserve), Covariates.read(adata, covariates)
        if batches is None and (preserved is not None or same_cells):
            name = "same_cells" if preserved is None else "preserve"
            msg = f"`{name}` says how batches are matched, so it needs `batch_key` too."
            raise DesignError(msg)
        request = cls(batches, numbers, preserved, bool(same_cells))
        if batches is not None and np.bincount(request._parts()[1]).max() == 1:
            which = "the same level of `preserve`" if len(batches.names) > 1 else "the data"
            messages.warn(
                DesignWarning,
                f"No two batches are in {which} ({messages.listed(batches.names)}), so no batch is "
                "corrected.",
            )
            request = cls(None, numbers, None, same_cells=False)
        return request if request.batches or request.covariates else None

    def design(self, adata: AnnData) -> Design:
        """The same as plain arrays. A batch that spans several levels is one batch in each."""
        one_batch = np.zeros(adata.n_obs, int), np.zeros(1, int)
        part, level = self._parts() if self.batches else one_batch
        values = self.covariates.of(adata) if self.covariates else None
        return Design(part, level, values, self.same_cells)

    def removed(self, slopes: Slopes | None) -> RemovedEffects:
        """What the record keeps of it."""
        batch_columns = self.batches.columns if self.batches else ()
        preserved = self.preserved.columns if self.preserved else ()
        return RemovedEffects(batch_columns, self.covariates, slopes, preserved)

    def warn_of_what_is_left(self, matched: Array) -> None:
        """Name the batches that stay apart. `matched` says how far each cell has counterparts."""
        if (batches := self.batches) is None:
            return
        sizes = np.bincount(batches.of_cell)
        apart = np.array(batches.names)[np.bincount(batches.of_cell, matched) < _UNMATCHED * sizes]
        if (typical := np.median(sizes[batches.of_cell])) < _SMALL_BATCH:
            messages.warn(
                DesignWarning,
                f"The typical cell's batch has only {typical:.0f} cells. So few show little of "
                "their batch effect, and much of it may be left. If a lane or a plate holds "
                "several of these batches, pass that as `batch_key`.",
            )
        elif len(apart):
            remedy = "" if self.same_cells else " If they hold the same, pass `same_cells=True`."
            messages.warn(
                DesignWarning,
                f"The batches {messages.listed(apart)} share too little with the others to tell a "
                "batch effect from a difference in their cells, so they are not moved onto them. "
                f"That is right if they hold other types or stages.{remedy}",
            )

    def _parts(self) -> tuple[Array, Array]:
        """Each cell's combination of batch and level, and each combination's level."""
        assert self.batches is not None
        batch = self.batches.of_cell
        level = np.zeros_like(batch) if self.preserved is None else self.preserved.of_cell
        part, combinations = pd.MultiIndex.from_arrays([batch, level]).factorize()
        return part, combinations.get_level_values(1).to_numpy()
