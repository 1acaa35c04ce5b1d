"""What `tl.abundance` writes, and reading it back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.abundance.conditions import level_named
from dsscanpy._store.call import arguments, obs_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.abundance.changes import Changes
    from dsscanpy._core.types import Array
    from dsscanpy._store.abundance.conditions import Conditions

_STATISTICS = ("lfc", "pvalue", "qvalue")


def write(adata: AnnData, key: str | None, conditions: Conditions, found: Changes) -> None:
    """Replace an earlier run's columns, also those of levels that are gone."""
    folds = found.log_folds / (np.log(2) * conditions.unit)
    largest = np.take_along_axis(folds, np.abs(folds).argmax(axis=1)[:, None], axis=1)[:, 0]
    columns = _columns(key, None, largest, found.p_of_any)
    if folds.shape[1] > 1:
        for k, level in enumerate(conditions.levels[1:]):
            columns |= _columns(key, level, folds[:, k], found.p_values[:, k])
    for level in _compared(adata.uns.get(keys.abundance(key))):
        for name in adata.obs.columns.intersection(_names(key, level)):
            del adata.obs[name]
    for name, values in columns.items():
        adata.obs[name] = values
    adata.uns[keys.abundance(key)] = {
        "format": keys.FORMAT,
        "condition_key": conditions.column,
        "levels": np.array(conditions.levels, dtype=object),
        "sample_key": np.array(conditions.sample_columns, dtype=object),
        "covariates": np.array(conditions.covariates, dtype=object),
        "n_samples": len(conditions.experiment.design),
        "steps": found.steps,
        "neighborhood_size": found.neighborhood,
        "dispersion": found.dispersion,
        "background_share": np.nan if found.unchanged is None else found.unchanged,
    }


class Result(NamedTuple):
    """The cells' `lfc`, `pvalue` and `qvalue`; in words, what was compared; and the levels."""

    cells: pd.DataFrame
    compared: str
    levels: list[str]


def read(adata: AnnData, key: str | None, level: Any) -> Result:
    """Of one level, or else the usual columns."""
    arguments.check_adata(adata)
    if not is_one(record := adata.uns.get(keys.abundance(key))):
        runs = [name.removesuffix("_abundance") for name, v in adata.uns.items() if is_one(v)]
        remedy = f"`key` can be {runs}." if runs else "Run `ds.tl.abundance` first."
        msg = f"There is no result in `uns[{keys.abundance(key)!r}]`. {remedy}"
        raise InputError(msg)
    keys.check_format(record, f"`uns[{keys.abundance(key)!r}]`")
    levels, given = list(record["levels"]), level
    if given is not None and (level := level_named(given, levels[1:])) is None:
        msg = f"`level={given!r}` was not compared with the baseline; it can be {levels[1:]}."
        raise InputError(msg)
    names = _names(key, level if len(levels) > 2 else None)
    if lost := [name for name in names if name not in adata.obs]:
        msg = f"`obs` has lost {lost}. Run `ds.tl.abundance` again."
        raise InputError(msg)
    words = f"per unit of {record['condition_key']}"
    if levels:
        other = level or (levels[1] if len(levels) == 2 else "the most different level")
        words = f"{other} against {levels[0]}"
    return Result(adata.obs[names].set_axis(_STATISTICS, axis=1), words, levels)


def read_by_group(adata: AnnData, key: str | None, level: Any, groupby: str) -> Result:
    """With a column `group`. Among several levels, each group takes its most different `level`."""
    found = read(adata, key, level)
    group = obs_columns.groups(adata, groupby).remove_unused_categories()
    cells = found.cells.assign(group=group)
    if level is None and len(found.levels) > 2:
        values = np.stack([read(adata, key, one).cells.to_numpy() for one in found.levels[1:]])
        means = pd.DataFrame(values[:, :, 0].T).groupby(group, observed=True).mean()
        chosen = means.abs().to_numpy().argmax(axis=1)[group.codes]
        lfc, _, q = values[chosen, np.arange(len(chosen))].T
        # The level was picked for its size, so the test of any difference must agree.
        q, names = np.maximum(q, cells["qvalue"].to_numpy()), np.array(found.levels[1:])
        cells = cells.assign(lfc=lfc, qvalue=q, level=names[chosen])
    return found._replace(cells=cells[group.codes >= 0])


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


def is_one(entry: Any) -> bool:
    """Whether an entry of `uns` is such a record."""
    return isinstance(entry, Mapping) and "condition_key" in entry and "levels" in entry


def _compared(entry: Any) -> list[str]:
    """The levels that have columns of their own."""
    return list(entry["levels"][1:]) if is_one(entry) and len(entry["levels"]) > 2 else []


def _names(key: str | None, level: str | None) -> list[str]:
    ending = "" if level is None else "_" + level.replace("/", "∕")  # files allow no slash
    return [f"{keys.abundance(key)}_{name}{ending}" for name in _STATISTICS]


def _columns(key: str | None, level: str | None, folds: Array, p: Array) -> dict[str, Array]:
    q = p.copy() if np.isnan(p).all() else false_discovery_control(p)
    return dict(zip(_names(key, level), (folds, p, q), strict=True))
