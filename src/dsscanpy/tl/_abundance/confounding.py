"""Whether `pp.pca` has removed from a graph's components what a test is to find."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from dsscanpy._errors import DesignWarning
from dsscanpy._store.call import messages
from dsscanpy._store.graph.stored_graph import removed_effects

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._store.abundance.conditions import Conditions

# A contrast is confounded if what was removed explains this share of its variance.
_CONFOUNDED = 0.9


def warn(adata: AnnData, conditions: Conditions, neighbors_key: str | None) -> None:
    """Warn if the components were corrected for something that follows the condition."""
    removed, experiment = removed_effects(adata, neighbors_key), conditions.experiment
    covariates = removed.covariates.columns if removed.covariates else ()
    # Batches were not matched across the levels of a preserved condition.
    batches = () if conditions.column in removed.preserved else removed.batch_columns
    for what, argument, columns, explained_by in (
        ("batches", "batch_key", batches, _means_of_batches),
        ("covariates", "covariates", covariates, _linear_fit),
    ):
        if lost := [name for name in columns if name not in adata.obs]:
            messages.warn(
                DesignWarning,
                f"The graph was corrected for the {what} in {lost}, which `obs` no longer has. If "
                f"they follow {conditions.column!r}, the correction has hidden changes.",
            )
        if lost or not columns:
            continue
        tested = pd.DataFrame(experiment.design[:, experiment.tested][experiment.sample])
        explained = explained_by(tested, adata.obs[list(columns)])
        # The best explained of all contrasts between levels, so the baseline does not matter.
        if linalg.eigvalsh(explained.cov(), tested.cov())[-1] > _CONFOUNDED:
            messages.warn(
                DesignWarning,
                f"The graph was corrected for the {what} in {list(columns)}, which are confounded "
                f"with {conditions.column!r}. That merges what the condition did to expression, so "
                "changes in the shares of types still show, but a new state may not. To see "
                f"those, build the graph without `{argument}`.",
            )


def _means_of_batches(tested: pd.DataFrame, batches: pd.DataFrame) -> pd.DataFrame:
    return tested.groupby([batches[name].to_numpy() for name in batches]).transform("mean")


def _linear_fit(tested: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    # Since the PCA, a column may have become labels, or lost values.
    numbers = covariates.astype(object).apply(pd.to_numeric, errors="coerce").astype(float)
    standard = np.nan_to_num((numbers - numbers.mean()) / numbers.std())
    return pd.DataFrame(standard @ np.linalg.lstsq(standard, tested, rcond=None)[0])
