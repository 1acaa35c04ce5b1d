"""What can mislead a test: the corrections of `pp.pca`, and the depth that it found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from dsscanpy._core.abundance.depth_sorting import Depths
from dsscanpy._core.clusters import groups
from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store.call import messages
from dsscanpy._store.graph import fits

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Csr
    from dsscanpy._store.abundance.conditions import Conditions

# A contrast is confounded if what was removed explains this share of its variance.
_CONFOUNDED = 0.9


def refuse_preserved(adata: AnnData, conditions: Conditions, neighbors_key: str | None) -> None:
    """Refuse components whose batches were matched within levels that follow the condition."""
    values = (fit.values for fit in fits.behind(adata, neighbors_key))
    levels = [one.level for one in values if one is not None and np.ptp(one.level)]
    if any(_is_confounded(conditions, _of_labels(pd.DataFrame(one))) for one in levels):
        msg = (
            f"The graph was corrected with a `preserve` that follows {conditions.column!r}. That "
            "makes the replicates of a condition alike and keeps their mean batch effect, so the "
            "test would find changes where there are none. Run `ds.pp.pca` without `preserve`, or "
            "without any correction, and build the graph again."
        )
        raise DesignError(msg)


def warn(adata: AnnData, conditions: Conditions, neighbors_key: str | None) -> None:
    """Warn if the components were corrected for something that follows the condition."""
    for fit in fits.behind(adata, neighbors_key):
        _warn_of_fit(fit, conditions)


def depths(adata: AnnData, neighbors_key: str | None) -> list[Depths]:
    """Those of each PCA behind the graph that still knows all of its cells."""
    found = [(f.values, f.owner.obsm.get(f.where.obsm)) for f in fits.behind(adata, neighbors_key)]
    return [
        Depths(values.depth, np.asarray(components))
        for values, components in found
        if values is not None and components is not None and not values.mix_fits
    ]


def _warn_of_fit(fit: fits.Fit, conditions: Conditions) -> None:
    adata, removed = fit.owner, fit.removed
    covariates = removed.covariates.columns if removed.covariates else ()
    for what, argument, columns, basis_of in (
        ("batches", "batch_key", removed.batch_columns, _of_labels),
        ("covariates", "covariates", covariates, _of_numbers),
    ):
        if lost := [name for name in columns if name not in adata.obs]:
            messages.warn(
                DesignWarning,
                f"The graph was corrected for the {what} in {lost}, which `obs` no longer has. If "
                f"they follow {conditions.column!r}, the correction has hidden changes.",
            )
        elif columns and _is_confounded(conditions, basis_of(adata.obs[list(columns)])):
            _warn_of(f"the {what} in {list(columns)}", conditions, argument)
    # A join keeps each cell's batch, and loses the names of their columns.
    values = None if removed.batch_columns else fit.values
    if values is not None and _is_confounded(conditions, _of_labels(pd.DataFrame(values.batch))):
        _warn_of("batches", conditions, "batch_key")


def _warn_of(what: str, conditions: Conditions, argument: str) -> None:
    messages.warn(
        DesignWarning,
        f"The graph was corrected for {what}, which are confounded with {conditions.column!r}. "
        "That merges what the condition did to expression, so changes in the shares of types still "
        f"show, but a new state may not. To see those, build the graph without `{argument}`.",
    )


def _is_confounded(conditions: Conditions, removed: Csr) -> bool:
    """By the best explained of all contrasts between levels, so the baseline does not matter."""
    values = pd.DataFrame(conditions.values[conditions.experiment.sample])
    tested = _of_labels(values) if conditions.levels else _of_numbers(values)
    of_the_means = np.outer(tested.sum(axis=0), removed.sum(axis=0)) / len(values)
    correlations = linalg.svdvals((tested.T @ removed).toarray() - of_the_means)
    return bool(correlations.max(initial=0) ** 2 > _CONFOUNDED)


def _of_labels(columns: pd.DataFrame) -> Csr:
    """Orthonormal columns that span the combinations of these labels."""
    group = columns.groupby(list(columns), observed=True, dropna=False).ngroup().to_numpy()
    return groups.indicator(group) @ sparse.diags(np.bincount(group) ** -0.5)


def _of_numbers(columns: pd.DataFrame) -> Csr:
    """Orthonormal columns that span these numbers, less their means."""
    # Since the PCA, a column may have become labels, or lost values.
    numbers = columns.astype(object).apply(pd.to_numeric, errors="coerce").astype(float)
    return sparse.csr_matrix(linalg.orth(np.nan_to_num((numbers - numbers.mean()) / numbers.std())))
