"""From the test's fit to the numbers that users read, by cell and by group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from dsscanpy._store.abundance.record import (
    CellResults,
    read,
)
from dsscanpy._store.call import arguments, obs_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.abundance.changes import Changes
    from dsscanpy._core.types import Array
    from dsscanpy._store.abundance.conditions import Conditions
    from dsscanpy._store.abundance.record import LevelResults


def read_by_group(adata: AnnData, key: str | None, level: Any, groupby: str) -> CellResults:
    """Read the cells' results with their `group`, each group in its most different level."""
    saved = read(adata, key, level)
    group = obs_columns.groups(adata, groupby).remove_unused_categories()
    cells = saved.cells.assign(group=group)
    if level is None and len(saved.levels) > 2:
        values = np.stack([read(adata, key, one).cells.to_numpy() for one in saved.levels[1:]])
        means = pd.DataFrame(values[:, :, 0].T).groupby(group, observed=True).mean()
        chosen = means.abs().to_numpy().argmax(axis=1)[group.codes]
        lfc, _, q = values[chosen, np.arange(len(chosen))].T
        # The level was picked for its size, so the test of any difference must agree.
        q, names = np.maximum(q, cells["qvalue"].to_numpy()), np.array(saved.levels[1:])
        cells = cells.assign(lfc=lfc, qvalue=q, level=names[chosen])
    return saved._replace(cells=cells[group.codes >= 0])


def by_group(cells: pd.DataFrame, groupby: str, alpha: float) -> pd.DataFrame:
    """One row for each group of `read_by_group`."""
    arguments.check_between("alpha", alpha, 0, 1)
    called = (cells["qvalue"] < alpha).astype(float).where(cells["qvalue"].notna())
    cells = cells.assign(enriched=called * (cells["lfc"] > 0), depleted=called * (cells["lfc"] < 0))
    table = cells.groupby("group", observed=True).agg(
        n_cells=("lfc", "size"),
        lfc=("lfc", "mean"),
        qvalue=("qvalue", "median"),
        enriched=("enriched", "mean"),
        depleted=("depleted", "mean"),
        **({"level": ("level", "first")} if "level" in cells else {}),
    )
    return table.set_axis(pd.Index(list(table.index), name=groupby))


def by_level(conditions: Conditions, changes: Changes) -> LevelResults:
    """The largest fold change with the test of any difference; and each level's, among several."""
    folds = changes.log_folds / (np.log(2) * conditions.unit)
    largest = np.take_along_axis(folds, np.abs(folds).argmax(axis=1)[:, None], axis=1)[:, 0]
    results: LevelResults = {None: _with_q_values(largest, changes.p_of_any)}
    if folds.shape[1] > 1:
        for k, level in enumerate(conditions.levels[1:]):
            results[level] = _with_q_values(folds[:, k], changes.p_values[:, k])
    return results


def _with_q_values(folds: Array, p: Array) -> tuple[Array, Array, Array]:
    return folds, p, p.copy() if np.isnan(p).all() else false_discovery_control(p)
