"""The samples of a study with their conditions, read from `obs`, and whether they allow a test."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.abundance.changes import Experiment
from dsscanpy._errors import DesignError, DesignWarning
from dsscanpy._store.call import messages, obs_columns
from dsscanpy._store.call.obs_columns import named_columns, refuse_missing

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# If the median cell's sample has fewer cells, the column does not name samples.
_FEWEST_CELLS = 10
# One sample may hold this share of a condition's cells. In trials, the test held at 83% and failed
# at 93%.
_ONE_SAMPLE = 0.85


@dataclass(frozen=True)
class Conditions:
    """A study's design.

    `levels` starts with the baseline. It is empty for numbers, whose fold change is per `unit`.
    """

    column: str
    levels: tuple[str, ...]
    unit: float
    sample_columns: tuple[str, ...]
    covariates: tuple[str, ...]
    experiment: Experiment

    @classmethod
    def read(
        cls, adata: AnnData, condition_key: Any, sample_key: Any, reference: Any, covariates: Any
    ) -> Conditions:
        """Refuse what cannot be fitted, and warn if it cannot be tested."""
        if len(named := named_columns(adata, "condition_key", condition_key)) != 1:
            msg = f"`condition_key` must name one column of `adata.obs`, not {condition_key!r}."
            raise DesignError(msg)
        column, sample_columns = named[0], named_columns(adata, "sample_key", sample_key)
        others = named_columns(adata, "covariates", covariates)
        if others and not sample_columns:
            msg = (
                f"The covariates {list(others)} describe samples, and no `sample_key` names the "
                "samples. Pass that too."
            )
            raise DesignError(msg)
        samples = _Samples.read(adata, sample_columns, column)
        values = samples.values(
            column,
            "A sample has one condition. If that column names donors, pass "
            f"`sample_key={[*sample_columns, column]}`, and the donor in `covariates`.",
        )
        levels, unit, tested = _tested(values, reference)
        design = np.ones((len(values), 1))
        for name in others:
            remedy = "A covariate describes whole samples: take its mean in each, or leave it out."
            given = _covariate(samples.values(name, remedy), labels=name in sample_columns)
            design = _extended(design, given)
            if _extended(design, tested).shape[1] < design.shape[1] + tested.shape[1]:
                msg = (
                    f"The covariate {name!r} is confounded with {column!r}: the covariates alone "
                    "tell a sample's condition, so their effects cannot be told apart. Leave it "
                    "out, and read the result as the effect of both."
                )
                raise DesignError(msg)
        design = np.hstack([design, tested])
        # Two distinct numbers, such as 0 and 1, are two groups.
        groups = values.astype(str) if levels or values.nunique() == 2 else None
        if why := _why_untestable(groups, design, named=bool(sample_columns)):
            messages.warn(
                DesignWarning,
                f"There are fold changes but no p-values, because {why}. Only the differences "
                "between samples of one condition show how large a change chance can make.",
            )
        elif groups is not None:
            _warn_of_one_large_sample(groups, np.bincount(samples.of_cell))
        experiment = Experiment(samples.of_cell, design, tested.shape[1], replicated=not why)
        return cls(column, levels, unit, sample_columns, others, experiment)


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


def _tested(values: pd.Series, reference: Any) -> tuple[tuple[str, ...], float, Array]:
    """The levels, the unit of a number, and the columns of the design."""
    if values.nunique() < 2:
        msg = f"All cells have the same {values.name!r}, so there is nothing to compare."
        raise DesignError(msg)
    if obs_columns.holds_numbers(values) and reference is None:
        numbers = values.to_numpy(float)
        unit = 2 * numbers.std()  # as far as two equal groups lie apart
        return (), unit, (numbers[:, None] - numbers.mean()) / unit
    labels = pd.Categorical(values).remove_unused_categories()
    levels = labels.categories
    # As a float32, 0.1 is spelled so. As one of Python's own numbers it would get 17 digits.
    names = list(map(str, levels.to_numpy() if levels.dtype.kind == "f" else levels))
    if (given := names[0] if reference is None else level_named(reference, names)) is None:
        msg = f"`reference={reference!r}` is no value of {values.name!r}, which has {names}."
        raise DesignError(msg)
    baseline = names.index(given)
    rest = [k for k in range(len(names)) if k != baseline]
    return (
        tuple(names[k] for k in (baseline, *rest)),
        1.0,
        np.eye(len(names))[labels.codes][:, rest],
    )


def _covariate(values: pd.Series, *, labels: bool) -> Array:
    if labels or not obs_columns.holds_numbers(values):
        return np.eye(values.nunique())[pd.factorize(values)[0]]
    numbers = values.to_numpy(float)
    messages.note(f"the covariate {values.name!r} holds numbers, so it is fitted as a measurement")
    return (numbers[:, None] - numbers.mean()) / (numbers.std() or 1)


def _extended(design: Array, columns: Array) -> Array:
    """Add to the design those `columns` that say something new."""
    for column in columns.T:
        wider = np.column_stack([design, column])
        design = wider if np.linalg.matrix_rank(wider, tol=1e-6) == wider.shape[1] else design
    return design


def _why_untestable(groups: pd.Series | None, design: Array, *, named: bool) -> str | None:
    if not named:
        return "no `sample_key` names the samples"
    if groups is not None and (repeats := groups.value_counts()).min() < 2:
        remedy = " (leave its cells out to test the others)" if len(repeats) > 2 else ""
        return f"the condition {repeats.idxmin()!r} has only one sample{remedy}"
    if len(design) <= design.shape[1]:
        return f"the condition and the covariates use up all {len(design)} samples"
    return None


def _warn_of_one_large_sample(groups: pd.Series, sizes: Array) -> None:
    by_level = pd.Series(sizes).groupby(groups.to_numpy())
    if (largest := by_level.max() / by_level.sum()).max() > _ONE_SAMPLE:
        messages.warn(
            DesignWarning,
            f"One sample holds {largest.max():.0%} of the cells of the condition "
            f"{largest.idxmax()!r}. The others hardly show how much samples differ, so the "
            "p-values may be too small. Trust only very clear changes.",
        )
