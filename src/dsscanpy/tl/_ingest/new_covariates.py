"""The new cells' values of the covariates that were removed from their reference."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._errors import MappingWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.batches.covariates import Slopes
    from dsscanpy._core.types import Array
    from dsscanpy._store.components.study_design import RemovedEffects

# A covariate's mean or spread is off by this factor only if it is in other units.
_OTHER_UNITS = 8
# The spread of no more cells than this says little.
_FEW_CELLS = 50


def read(adata: AnnData, removed: RemovedEffects) -> tuple[Slopes, Array] | None:
    """The reference's slopes and the new cells' standardised values, if both can be used."""
    if (covariates := removed.covariates) is None or removed.slopes is None:
        return None
    if missing := [name for name in covariates.columns if name not in adata.obs]:
        messages.warn(
            MappingWarning,
            f"The reference had the covariates {missing} removed, and the new cells' `obs` "
            "lacks them, so their effect is only weakened. Add them, in the same units.",
        )
        return None
    values = covariates.of(adata)
    odd = np.abs(np.median(values, axis=0)) > _OTHER_UNITS
    if len(values) > _FEW_CELLS:
        # Fractions in the place of percentages are all about 0.
        spread = values.std(axis=0)
        raw_mean = values.mean(axis=0) + covariates.mean / covariates.scale
        odd |= (spread > 0) & (np.maximum(spread, np.abs(raw_mean)) < 1 / _OTHER_UNITS)
    if odd.any():
        messages.warn(
            MappingWarning,
            f"The new cells' covariate {covariates.columns[odd.argmax()]!r} is far outside the "
            "reference's range, so the covariates' effect is only weakened. Check that it has the "
            "same units, such as percent.",
        )
        return None
    return removed.slopes, values
