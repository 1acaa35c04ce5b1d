"""What `tl.abundance` writes, and reading it back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dsscanpy._errors import InputError
from dsscanpy._store import keys, migration
from dsscanpy._store.abundance.conditions import level_named
from dsscanpy._store.call import arguments
from dsscanpy._store.record_kinds import Kind, kind_of, records_of

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.abundance.changes import Changes
    from dsscanpy._core.types import Array
    from dsscanpy._store.abundance.conditions import Conditions

# For each level, the fold changes, p-values and q-values. None stands for all levels together.
LevelResults: TypeAlias = "dict[str | None, tuple[Array, Array, Array]]"
_STATISTICS = ("lfc", "pvalue", "qvalue")


def write(
    adata: AnnData, key: str | None, conditions: Conditions, changes: Changes, results: LevelResults
) -> None:
    """Replace an earlier run's columns, also those of levels that are gone."""
    columns = {
        name: values
        for level, statistics in results.items()
        for name, values in zip(_names(key, level), statistics, strict=True)
    }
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
        "steps": changes.steps,
        "neighborhood_size": changes.neighborhood,
        "dispersion": changes.dispersion,
        "background_share": np.nan if changes.unchanged is None else changes.unchanged,
    }


class CellResults(NamedTuple):
    """The cells' `lfc`, `pvalue` and `qvalue`; in words, what was compared; and the levels."""

    cells: pd.DataFrame
    compared: str
    levels: list[str]


def read(adata: AnnData, key: str | None, level: Any) -> CellResults:
    """Read the results of one level, or else those of all levels together."""
    arguments.check_adata(adata)
    if kind_of(saved := adata.uns.get(keys.abundance(key))) is not Kind.ABUNDANCE:
        runs = [name.removesuffix("_abundance") for name in records_of(adata, Kind.ABUNDANCE)]
        remedy = f"`key` can be {runs}." if runs else "Run `ds.tl.abundance` first."
        msg = f"There is no result in `uns[{keys.abundance(key)!r}]`. {remedy}"
        raise InputError(msg)
    record = migration.tool_record(saved, f"`uns[{keys.abundance(key)!r}]`")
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
    return CellResults(adata.obs[names].set_axis(_STATISTICS, axis=1), words, levels)


def _compared(entry: Any) -> list[str]:
    """The levels that have columns of their own."""
    levels = list(entry["levels"]) if kind_of(entry) is Kind.ABUNDANCE else []
    return levels[1:] if len(levels) > 2 else []


def _names(key: str | None, level: str | None) -> list[str]:
    ending = "" if level is None else "_" + level.replace("/", "∕")  # files allow no slash
    return [f"{keys.abundance(key)}_{name}{ending}" for name in _STATISTICS]
