"""What `tl.abundance` writes, and reading it back."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dsscanpy._errors import DesignError, InputError
from dsscanpy._store import keys, migration
from dsscanpy._store.abundance.conditions import Conditions, level_named
from dsscanpy._store.call import arguments, messages
from dsscanpy._store.record_kinds import Kind, kind_of, records_of

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from dsscanpy._core.abundance.changes import Changes
    from dsscanpy._core.types import Array

# For each level, the fold changes, p-values and q-values. None stands for all levels together.
LevelResults: TypeAlias = "dict[str | None, tuple[Array, Array, Array]]"
_STATISTICS = ("lfc", "pvalue", "qvalue")


def write(
    adata: AnnData,
    key: str | None,
    conditions: Conditions,
    relative_to: str,
    changes: Changes,
    results: LevelResults,
) -> None:
    """Replace an earlier run's columns, also those of levels that are gone."""
    columns: dict[str, Any] = {
        name: values
        for level, statistics in results.items()
        for name, values in zip(_names(key, level), statistics, strict=True)
    }
    columns[_cluster_name(key)] = pd.Categorical(changes.cluster)
    earlier = _compared(adata.uns.get(keys.abundance(key)))
    for name in adata.obs.columns.intersection([n for one in earlier for n in _names(key, one)]):
        del adata.obs[name]
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        for name, values in columns.items():
            adata.obs[name] = values
    adata.uns[keys.abundance(key)] = {
        "format": keys.FORMAT,
        "condition_key": conditions.column,
        "levels": np.array(conditions.levels, dtype=object),
        "sample_key": np.array(conditions.sample_columns, dtype=object),
        "donor_key": np.array(conditions.donor_columns, dtype=object),
        "relative_to": relative_to,
        "covariates": np.array(conditions.covariates, dtype=object),
        "n_samples": conditions.experiment.n_samples,
        "steps": changes.steps,
        "neighborhood_size": changes.neighborhood,
        "dispersion": changes.dispersion,
        "background_share": changes.unchanged,
    }


class CellResults(NamedTuple):
    """The cells' `lfc`, `pvalue` and `qvalue`; in words, what was compared; and the record."""

    cells: pd.DataFrame
    compared: str
    record: Mapping[str, Any]

    @property
    def levels(self) -> list[str]:
        """The baseline comes first. A number has none."""
        return list(self.record["levels"])

    @property
    def relative_to(self) -> str:
        """As `tl.abundance` got it."""
        return str(self.record["relative_to"])

    def conditions(self, adata: AnnData, level: Any) -> Conditions:
        """The recorded design, for the cells that `adata` has now."""
        column, levels = str(self.record["condition_key"]), self.levels
        samples, donors, covariates = (
            list(self.record[name]) or None for name in ("sample_key", "donor_key", "covariates")
        )
        try:
            baseline = levels[0] if levels else None
            found = Conditions.read(adata, column, samples, donors, baseline, covariates)
        except InputError as error:
            msg = (
                f"These cells no longer fit the design of `ds.tl.abundance`; run it again. {error}"
            )
            raise DesignError(msg) from error
        lacks_the_level = level is not None and level_named(level, list(found.levels)) is None
        if lacks_the_level or not set(found.levels) <= set(levels):
            msg = (
                f"`obs[{column!r}]` now has {messages.listed(found.levels)}, and the test had "
                f"{messages.listed(levels)}. Run `ds.tl.abundance` again."
            )
            raise DesignError(msg)
        return found


def read(adata: AnnData, key: str | None, level: Any) -> CellResults:
    """Read the results of one level, or else those of all levels together."""
    arguments.check_adata(adata)
    if kind_of(saved := adata.uns.get(keys.abundance(key))) is not Kind.ABUNDANCE:
        runs = [name.removesuffix("_abundance") for name in records_of(adata, Kind.ABUNDANCE)]
        remedy = f"`key` can be {runs}." if runs else "Run `ds.tl.abundance` first."
        msg = f"There is no result in `uns[{keys.abundance(key)!r}]`. {remedy}"
        raise InputError(msg)
    record = migration.abundance_record(saved, f"`uns[{keys.abundance(key)!r}]`")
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
        other = level or (levels[1] if len(levels) == 2 else "the clearest level")
        words = f"{other} against {levels[0]}"
    return CellResults(adata.obs[names].set_axis(_STATISTICS, axis=1), words, record)


def clusters(adata: AnnData, key: str | None, otherwise: Array) -> Array:
    """Each cell's cluster in that run, numbered from 0, if `obs` has them."""
    column = adata.obs.get(_cluster_name(key))
    return otherwise if column is None else pd.factorize(column, use_na_sentinel=False)[0]


def _cluster_name(key: str | None) -> str:
    return f"{keys.abundance(key)}_cluster"


def _compared(entry: Any) -> list[str]:
    """The levels that have columns of their own."""
    levels = list(entry["levels"]) if kind_of(entry) is Kind.ABUNDANCE else []
    return levels[1:] if len(levels) > 2 else []


def _names(key: str | None, level: str | None) -> list[str]:
    ending = "" if level is None else "_" + level.replace("/", "∕")  # files allow no slash
    return [f"{keys.abundance(key)}_{name}{ending}" for name in _STATISTICS]
