"""The test of whole groups of cells, under the design that `tl.abundance` recorded."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dsscanpy._core.abundance import multiplicity
from dsscanpy._core.abundance.of_groups import GroupTests
from dsscanpy._store.abundance import background, record
from dsscanpy._store.abundance.conditions import Conditions, level_named
from dsscanpy._store.call import arguments, execution, obs_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array


class GroupResults(NamedTuple):
    """The `table` of the groups, and the `lfc`, `qvalue` and `group` of the `cells` in them.

    `shown` has each group's comparison, and `shares` its share of each sample's cells, by rows.
    """

    table: pd.DataFrame
    cells: pd.DataFrame
    compared: str
    conditions: Conditions
    shown: Array
    shares: Array


def tested(adata: AnnData, groupby: Any, alpha: float, level: Any, key: str | None) -> GroupResults:
    """Without a `level`, each group shows the one with its smallest p-value."""
    saved = record.read(adata, key, level)
    arguments.check_between("alpha", alpha, 0, 1)
    group = obs_columns.groups(adata, groupby).remove_unused_categories()
    n_groups = len(group.categories)
    with execution.computing("the test of each group"):
        conditions = saved.conditions(adata, level)
        experiment, names = conditions.experiment, list(conditions.levels[1:])
        marked = background.read(adata, saved.relative_to, experiment.sample)[1]
        first = 0 if level is None else names.index(str(level_named(level, names)))
        if level is not None:
            experiment = experiment._replace(comparisons=[experiment.comparisons[first]])
        # Cells without a group still count in their samples' sizes.
        codes = np.where(group.isna(), n_groups, group.codes.astype(int))
        tests = GroupTests(experiment, codes, record.clusters(adata, key, otherwise=codes), marked)
        statistics, shown = _statistics(tests, n_groups, np.log(2) * conditions.unit)
    cells, shown = saved.cells[["lfc", "qvalue"]].copy(), shown + first
    is_chosen = level is None and len(saved.levels) > 2
    for k in np.unique(shown) if is_chosen else ():
        own, rows = record.read(adata, key, names[k]).cells, shown[group.codes] == k
        # The level was picked for its result, so the test of any difference must agree.
        own = own.assign(qvalue=np.maximum(own["qvalue"], saved.cells["qvalue"]))
        cells.loc[rows] = own[["lfc", "qvalue"]].to_numpy()[rows]
    cells = cells.assign(group=group)[~group.isna()]
    called = (cells["qvalue"] < alpha).astype(float).where(cells["qvalue"].notna())
    calls = {"enriched": called * (cells["lfc"] > 0), "depleted": called * (cells["lfc"] < 0)}
    table = pd.DataFrame(
        {"n_cells": np.bincount(cells["group"].cat.codes)}
        | statistics
        | {
            k: v.groupby(cells["group"].array, observed=True).mean().to_numpy()
            for k, v in calls.items()
        }
        | ({"level": np.array(names)[shown]} if is_chosen else {}),
        pd.Index(list(group.categories), name=obs_columns.named_column(adata, "groupby", groupby)),
    )
    shares = tests.counts[:, :n_groups].toarray().T / np.bincount(experiment.sample)
    return GroupResults(table, cells, saved.compared, conditions, shown, shares)


def _statistics(tests: GroupTests, n_groups: int, unit: float) -> tuple[dict[str, Array], Array]:
    """The columns of the table, and the comparison that each group shows."""
    folds, p_values = tests.log_folds(), tests.p_values()
    n_tested = int(np.sum(~np.isnan(p_values[:, 0])))
    shown = multiplicity.clearest(p_values, folds)
    ends = np.empty((2, len(shown)))
    for k in np.unique(shown):
        ends[:, shown == k] = tests.interval(k, folds[k], n_tested)[:, shown == k]
    lfc, low, high = np.vstack([folds[shown, np.arange(len(shown))], ends])[:, :n_groups] / unit
    p = multiplicity.of_any_level(p_values)[:n_groups]
    q = multiplicity.q_values(p, np.ones(n_groups))
    return {"lfc": lfc, "lfc_low": low, "lfc_high": high, "pvalue": p, "qvalue": q}, shown[
        :n_groups
    ]
