"""The samples of a study with their conditions, read from `obs`, and whether they allow a test."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._core.abundance.changes import Experiment
from dsscanpy._core.abundance.study import Study
from dsscanpy._core.clusters import groups
from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store.call import messages, obs_columns
from dsscanpy._store.call.obs_columns import named_columns, refuse_missing

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

# If the median cell's sample has fewer cells, the column does not name samples.
_FEWEST_CELLS = 10


@dataclass(frozen=True)
class Conditions:
    """A study's design, with the arguments that gave it.

    `levels` starts with the baseline. It is empty for numbers, whose fold change is per `unit`.
    `values` has each sample's level, by its position, or its number.
    """

    column: str
    sample_columns: tuple[str, ...]
    donor_columns: tuple[str, ...]
    covariates: tuple[str, ...]
    levels: tuple[str, ...]
    unit: float
    values: Array
    experiment: Experiment

    @classmethod
    def read(
        cls,
        adata: AnnData,
        condition_key: Any,
        sample_key: Any,
        donor_key: Any,
        reference: Any,
        covariates: Any,
    ) -> Conditions:
        """Refuse what cannot be fitted."""
        if len(named := named_columns(adata, "condition_key", condition_key)) != 1:
            msg = f"`condition_key` must name one column of `adata.obs`, not {condition_key!r}."
            raise DesignError(msg)
        column, donor_columns = named[0], named_columns(adata, "donor_key", donor_key)
        sample_columns = named_columns(adata, "sample_key", sample_key)
        if donor_columns and not sample_columns:
            sample_columns = tuple(dict.fromkeys((*donor_columns, column)))
        others = named_columns(adata, "covariates", covariates)
        if others and not sample_columns:
            msg = (
                f"The covariates {list(others)} describe samples, and no `sample_key` names the "
                "samples. Pass that too."
            )
            raise DesignError(msg)
        samples = _Samples.read(adata, sample_columns, column)
        remedy = "A sample has one condition. If that column names donors, pass it as `donor_key`."
        levels, values = _tested(samples.values(column, remedy), reference)
        remedy = "A covariate describes whole samples: take its mean in each, or leave it out."
        terms = {
            name: _term(
                samples.values(name, remedy), is_label=name in sample_columns + donor_columns
            )
            for name in others
        }
        study = Study(samples.of_cell, values, terms, is_numeric=not levels)
        if donor_columns:
            remedy = "A sample has one donor. If donors were pooled, add them to `sample_key`."
            donors = [samples.values(name, remedy) for name in donor_columns]
            study = study.by_donor(pd.MultiIndex.from_arrays(donors).factorize()[0])
        experiment = Experiment(study.sample, study.comparisons())
        if not all(one.plain.is_estimable for one in experiment.comparisons):
            nested = (
                "If it names donors, cages or litters that each gave several samples, pass it as "
                "`donor_key` instead, which makes them the replicates. Otherwise leave"
            )
            msg = (
                f"The covariate {study.first_confounded()!r} is confounded with {column!r}: the "
                f"{'donors and ' if donor_columns else ''}covariates alone tell a sample's "
                f"condition. {'Leave' if donor_columns else nested} it out, and read the result as "
                "the effect of both."
            )
            raise DesignError(msg)
        names = column, sample_columns, donor_columns, others
        return cls(*names, levels, study.unit, study.values, experiment)

    def warn_of_untested(self) -> None:
        """Say which levels get no p-values, and why."""
        lacks = np.array([not one.plain.is_replicated for one in self.experiment.comparisons])
        if not lacks.any():
            return
        values, repeats = np.unique(self.values, return_counts=True)
        replicate = "donor" if self.donor_columns else "sample"
        why = f"beside the covariates, the effect rests on one of the {repeats.sum()} samples"
        if not self.sample_columns:
            why = "no `sample_key` names the samples"
        elif repeats.min() == 1 and (self.levels or len(values) == 2):
            alone = [self.levels[k] if self.levels else f"{k:g}" for k in values[repeats == 1]]
            why = f"there is only one {replicate} of {messages.listed(alone)}"
        whose = "" if lacks.all() else f" for {messages.listed(np.array(self.levels[1:])[lacks])}"
        messages.warn(
            DesignWarning,
            f"There are fold changes but no p-values{whose}, because {why}. Only the differences "
            f"between {replicate}s of one condition show how large a change chance can make.",
        )


@dataclass(frozen=True)
class _Samples:
    adata: AnnData
    columns: tuple[str, ...]
    of_cell: Array

    @classmethod
    def read(cls, adata: AnnData, columns: tuple[str, ...], condition: str) -> _Samples:
        """Read the samples. Without `columns`, each condition is one sample."""
        columns = columns or (condition,)
        labels = [_complete(adata, name) for name in columns]
        of_cell = pd.MultiIndex.from_arrays(labels).factorize()[0]
        if not len(of_cell) or np.median(np.bincount(of_cell)[of_cell]) < _FEWEST_CELLS:
            msg = (
                f"{list(columns)} makes {len(set(of_cell))} samples of {adata.n_obs} cells, most "
                f"with under {_FEWEST_CELLS} cells. `sample_key` must name the replicates, such "
                "as donors or animals; cells are none."
            )
            raise DesignError(msg)
        return cls(adata, columns, of_cell)

    def values(self, name: str, remedy: str) -> pd.Series:
        """A column's one value for each sample."""
        column = _complete(self.adata, name)
        first, codes = np.unique(self.of_cell, return_index=True)[1], pd.factorize(column)[0]
        if (differs := codes != codes[first][self.of_cell]).any():
            sample = ", ".join(map(str, self.adata.obs[list(self.columns)].iloc[differs.argmax()]))
            msg = f"The sample {sample!r} of {list(self.columns)} spans several values of {name!r}."
            raise DesignError(" ".join([msg, remedy]))
        return column.iloc[first]


def _complete(adata: AnnData, name: str) -> pd.Series:
    column = adata.obs[name]
    missing = column.isna().to_numpy()
    if obs_columns.holds_numbers(column):
        missing = ~np.isfinite(column.to_numpy(float, na_value=np.nan))
    refuse_missing(adata, name, missing, "Give them values")
    return column


def level_named(given: Any, names: list[str]) -> str | None:
    """The name that a user means by this value, where 5 and 5.0 are the same."""
    alike = (name for name in names if name.removesuffix(".0") == str(given).removesuffix(".0"))
    return str(given) if str(given) in names else next(alike, None)


def _tested(values: pd.Series, reference: Any) -> tuple[tuple[str, ...], Array]:
    """The levels, and each sample's level by position, or its number."""
    if values.nunique() < 2:
        msg = f"All cells have the same {values.name!r}, so there is nothing to compare."
        raise DesignError(msg)
    if obs_columns.holds_numbers(values) and reference is None:
        numbers = values.to_numpy(float)
        return (), numbers
    labels = pd.Categorical(values).remove_unused_categories()
    levels = labels.categories
    # As a float32, 0.1 is spelled so. As one of Python's own numbers it would get 17 digits.
    names = list(map(str, levels.to_numpy() if levels.dtype.kind == "f" else levels))
    if (given := names[0] if reference is None else level_named(reference, names)) is None:
        msg = f"`reference={reference!r}` is no value of {values.name!r}, which has {names}."
        raise DesignError(msg)
    baseline = names.index(given)
    order = [baseline, *(k for k in range(len(names)) if k != baseline)]
    return tuple(names[k] for k in order), np.argsort(order)[labels.codes]


def _term(values: pd.Series, *, is_label: bool) -> Csr:
    """A row for each sample, with a column for each label, or one for a number."""
    if is_label or not obs_columns.holds_numbers(values):
        return groups.indicator(pd.factorize(values)[0]).astype(float)
    numbers = values.to_numpy(float)
    messages.note(f"the covariate {values.name!r} holds numbers, so it is fitted as a measurement")
    return sparse.csr_matrix((numbers[:, None] - numbers.mean()) / (numbers.std() or 1))
