"""The batches and covariates of a study: reading them from `obs`, and what is saved of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._core.batches.study import Design
from dsscanpy._errors import DesignError, DesignWarning, MappingWarning
from dsscanpy._store import keys
from dsscanpy._store.call import accessors, messages, obs_columns
from dsscanpy._store.call.obs_columns import named_columns, refuse_missing

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

_BATCHES, _COVARIATES = "batches", "covariates"
CORRECTIONS = (_BATCHES, _COVARIATES)
_FEWEST_CELLS = 3  # in the batch of the median cell; with fewer, the column is no grouping
# Whole numbers with so many values, of which this share is rare, were counted and name no sample.
_MANY_VALUES, _RARE_VALUES = 50, 0.05
_OTHER_UNITS = 8  # a covariate's mean or spread is off by this factor only in other units
_UNMATCHED = 0.05  # of a batch's cells with counterparts; batches of one tissue have over 0.3


@dataclass(frozen=True)
class Batches:
    """Each cell's batch, as a place in `names`. Each combination of columns is a batch."""

    columns: tuple[str, ...]
    names: tuple[str, ...]
    of_cell: Array

    @classmethod
    def read(cls, adata: AnnData, batch_key: Any, batch: Any) -> Batches | None:
        """From either name of the argument; None if neither is given."""
        if batch is not None:
            accessors.refuse_beside("batch", batch_key=batch_key)
        argument, given = ("batch_key", batch_key) if batch is None else ("batch", batch)
        if not (columns := named_columns(adata, argument, given)):
            return None
        labels = [_labels(adata, argument, name) for name in columns]
        of_cell, combinations = pd.MultiIndex.from_arrays(labels).factorize()
        if len(combinations) > 1 and np.median(np.bincount(of_cell)[of_cell]) < _FEWEST_CELLS:
            msg = (
                f"`{argument}` makes {len(combinations)} batches of {adata.n_obs} cells from "
                f"{list(columns)}, most of one or two cells. Pass a column that names "
                "the samples; a measurement belongs in `covariates` of `ds.pp.pca`."
            )
            raise DesignError(msg)
        return cls(columns, tuple(", ".join(map(str, one)) for one in combinations), of_cell)

    def warn_of_unmatched(self, matched: Array) -> None:
        """`matched` says how far each cell has counterparts in other batches."""
        shares = np.bincount(self.of_cell, matched) / np.bincount(self.of_cell)
        if len(apart := np.array(self.names)[shares < _UNMATCHED]):
            messages.warn(
                DesignWarning,
                f"Hardly any cells of the batches {messages.listed(apart)} have counterparts in the "
                "others, so they stay apart. That is right if they hold other types. If all "
                "are one type, correct the whole study and take the subset afterwards.",
            )


@dataclass(frozen=True)
class Covariates:
    """Numeric columns, and how they are standardised."""

    columns: tuple[str, ...]
    mean: Array
    scale: Array

    @classmethod
    def read(cls, adata: AnnData, given: Any) -> Covariates | None:
        """None if none is given."""
        if not (columns := named_columns(adata, "covariates", given)):
            return None
        values = np.column_stack([_numbers(adata, name) for name in columns])
        if (constant := np.ptp(values, axis=0) == 0).any():
            name = columns[constant.argmax()]
            msg = f"The covariate `obs['{name}']` is the same in all cells. Leave it out."
            raise DesignError(msg)
        return cls(columns, values.mean(axis=0), values.std(axis=0))

    def of(self, adata: AnnData) -> Array:
        """These cells' standardised values."""
        values = np.column_stack([_numbers(adata, name) for name in self.columns])
        return (values - self.mean) / self.scale


@dataclass(frozen=True)
class RemovedEffects:
    """What a fit removed from its components."""

    batch_columns: tuple[str, ...] = ()
    covariates: Covariates | None = None
    slopes: Slopes | None = None

    def __bool__(self) -> bool:
        return bool(self.batch_columns) or self.covariates is not None

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> RemovedEffects:
        """From a record's corrections."""
        batch_columns = tuple(saved[_BATCHES]["columns"]) if _BATCHES in saved else ()
        if (entry := saved.get(_COVARIATES)) is None:
            return cls(batch_columns)
        covariates = Covariates(tuple(entry["columns"]), entry["mean"], entry["scale"])
        return cls(batch_columns, covariates, keys.typed(Slopes, entry))

    def entries(self) -> dict[str, Any]:
        """For a record's corrections."""
        saved: dict[str, Any] = {}
        if self.batch_columns:
            saved[_BATCHES] = {"columns": np.array(self.batch_columns, dtype=object)}
        if self.covariates is not None and self.slopes is not None:
            columns = np.array(self.covariates.columns, dtype=object)
            saved[_COVARIATES] = (
                asdict(self.covariates) | asdict(self.slopes) | {"columns": columns}
            )
        return saved

    def of_new_cells(self, adata: AnnData) -> tuple[Slopes, Array] | None:
        """The slopes and the new cells' covariates, if there are both."""
        if self.covariates is None or self.slopes is None:
            return None
        if missing := [name for name in self.covariates.columns if name not in adata.obs]:
            messages.warn(
                MappingWarning,
                f"The reference had the covariates {missing} removed, and the new cells' `obs` "
                "lacks them, so their effect is only weakened. Add them, in the same units.",
            )
            return None
        values = self.covariates.of(adata)
        odd = np.abs(np.median(values, axis=0)) > _OTHER_UNITS
        if len(values) > _MANY_VALUES:
            # Fractions in the place of percentages are all about 0.
            spread, raw_mean = (
                values.std(axis=0),
                values.mean(axis=0) + self.covariates.mean / self.covariates.scale,
            )
            odd |= (spread > 0) & (np.maximum(spread, np.abs(raw_mean)) < 1 / _OTHER_UNITS)
        if odd.any():
            messages.warn(
                MappingWarning,
                f"The new cells' covariate {self.covariates.columns[odd.argmax()]!r} is far "
                "outside the reference's range, so the covariates' effect is only weakened. Check "
                "that it has the same units, such as percent.",
            )
            return None
        return self.slopes, values


def design_of(adata: AnnData, batches: Batches | None, covariates: Covariates | None) -> Design:
    """As the core takes it."""
    return Design(
        batches.of_cell if batches else None, covariates.of(adata) if covariates else None
    )


def _labels(adata: AnnData, argument: str, name: str) -> pd.Series:
    column = adata.obs[name]
    refuse_missing(adata, name, column.isna().to_numpy(), "Give them a batch of their own")
    if obs_columns.holds_numbers(column) and (sign := _sign_of_a_measurement(column)):
        msg = (
            f"`{argument}` needs labels, and `obs[{name!r}]` holds {sign}. Pass a measurement in "
            "`covariates` of `ds.pp.pca`, or convert labels with `.astype(str)`."
        )
        raise DesignError(msg)
    return column


def _sign_of_a_measurement(column: pd.Series) -> str | None:
    if (column % 1 != 0).any():
        return "fractional numbers"
    sizes = column.value_counts()
    numbered = sizes.index.max() <= len(sizes)
    has_tails = len(sizes) > _MANY_VALUES and (sizes < _FEWEST_CELLS).mean() > _RARE_VALUES
    return f"{len(sizes)} scattered numbers" if has_tails and not numbered else None


def _numbers(adata: AnnData, name: str) -> Array:
    column = adata.obs[name]
    if not pd.api.types.is_numeric_dtype(column):
        msg = (
            f"A covariate must hold numbers, and `obs[{name!r}]` holds {column.dtype}. Pass "
            "labels as `batch_key`."
        )
        raise DesignError(msg)
    values = column.to_numpy(float, na_value=np.nan)
    refuse_missing(adata, name, ~np.isfinite(values), "Give them finite values")
    return values
