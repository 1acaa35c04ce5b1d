"""The new cells' values of the covariates that were removed from their reference."""

from __future__ import annotations

from typing import TYPE_CHECKING

from dsscanpy._errors import MappingWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.batches.covariates import Slopes
    from dsscanpy._core.types import Array
    from dsscanpy._store.components.study_design import RemovedEffects


def read(adata: AnnData, removed: RemovedEffects) -> tuple[Slopes, Array] | None:
    """The reference's slopes and the new cells' standardised values, if there are both."""
    if (covariates := removed.covariates) is None or removed.slopes is None:
        return None
    if missing := [name for name in covariates.columns if name not in adata.obs]:
        messages.warn(
            MappingWarning,
            f"The reference had the covariates {missing} removed, and the new cells' `obs` "
            "lacks them, so their effect is only weakened. Add them, in the same units.",
        )
        return None
    return removed.slopes, covariates.of(adata)
