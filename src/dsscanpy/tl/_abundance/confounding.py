"""Whether `pp.pca` has removed from a graph's components what a test is to find."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store.call import messages
from dsscanpy._store.graph.stored_graph import cell_values, removed_effects

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._store.abundance.conditions import Conditions

# A contrast is confounded if what was removed explains this share of its variance.
_CONFOUNDED = 0.9


def refuse_preserved(adata: AnnData, conditions: Conditions, neighbors_key: str | None) -> None:
    """Refuse components whose batches were matched within levels that follow the condition."""
    values = cell_values(adata, neighbors_key)
    if values is None or not np.ptp(values.level):
        return
    tested = _tested(conditions)
    if _is_confounded(tested, _means_of_batches(tested, pd.DataFrame({"level": values.level}))):
        msg = (
            f"The graph was corrected with a `preserve` that follows {conditions.column!r}. That "
            "makes the replicates of a condition alike and keeps their mean batch effect, so the "
            "test would find changes where there are none. Run `ds.pp.pca` without `preserve`, or "
            "without any correction, and build the graph again."
        )
        raise DesignError(msg)


def warn(adata: AnnData, conditions: Conditions, neighbors_key: str | None) -> None:
    """Warn if the components were corrected for something that follows the condition."""
    removed = removed_effects(adata, neighbors_key)
    covariates = removed.covariates.columns if removed.covariates else ()
    for what, argument, columns, explained_by in (
        ("batches", "batch_key", removed.batch_columns, _means_of_batches),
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
        tested = _tested(conditions)
        if _is_confounded(tested, explained_by(tested, adata.obs[list(columns)])):
            messages.warn(
                DesignWarning,
                f"The graph was corrected for the {what} in {list(columns)}, which are confounded "
                f"with {conditions.column!r}. That merges what the condition did to expression, so "
                "changes in the shares of types still show, but a new state may not. To see "
                f"those, build the graph without `{argument}`.",
            )


def _tested(conditions: Conditions) -> pd.DataFrame:
    experiment = conditions.experiment
    return pd.DataFrame(experiment.design[:, experiment.tested][experiment.sample])


def _is_confounded(tested: pd.DataFrame, explained: pd.DataFrame) -> bool:
    # The best explained of all contrasts between levels, so the baseline does not matter.
    return bool(linalg.eigvalsh(explained.cov(), tested.cov())[-1] > _CONFOUNDED)


def _means_of_batches(tested: pd.DataFrame, batches: pd.DataFrame) -> pd.DataFrame:
    return tested.groupby([batches[name].to_numpy() for name in batches]).transform("mean")


def _linear_fit(tested: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    # Since the PCA, a column may have become labels, or lost values.
    numbers = covariates.astype(object).apply(pd.to_numeric, errors="coerce").astype(float)
    standard = np.nan_to_num((numbers - numbers.mean()) / numbers.std())
    return pd.DataFrame(standard @ np.linalg.lstsq(standard, tested, rcond=None)[0])
