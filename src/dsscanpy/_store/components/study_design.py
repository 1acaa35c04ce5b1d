"""The batches and covariates of a study, as read from `obs`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.batches.covariates import Slopes
from dsscanpy._errors import DesignError
from dsscanpy._store.call import accessors, obs_columns
from dsscanpy._store.call.obs_columns import named_columns, refuse_missing

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# If the median cell's batch has fewer cells, the column does not name batches.
_FEWEST_CELLS = 3


@dataclass(frozen=True)
class Batches:
    """Each cell's batch, as a place in `names`. Each combination of columns is a batch."""

    columns: tuple[str, ...]
    names: tuple[str, ...]
    of_cell: Array

    @classmethod
    def read(cls, adata: AnnData, batch_key: Any, batch: Any) -> Batches | None:
        """Read them under either name of the argument. Return None if neither is given."""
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


@dataclass(frozen=True)
class Covariates:
    """Numeric columns, and how they are standardised."""

    columns: tuple[str, ...]
    mean: Array
    scale: Array

    @classmethod
    def read(cls, adata: AnnData, given: Any) -> Covariates | None:
        """Read the columns that are `given`. Return None if there are none."""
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
class Preserved:
    """The columns whose differences are biology, and each cell's combination of their values."""

    columns: tuple[str, ...]
    of_cell: Array

    @classmethod
    def read(cls, adata: AnnData, given: Any) -> Preserved | None:
        """Read the columns that are `given`. Return None if there are none."""
        if not (columns := named_columns(adata, "preserve", given)):
            return None
        for name in columns:
            refuse_missing(adata, name, adata.obs[name].isna().to_numpy(), "Give them a value")
        of_cell = pd.MultiIndex.from_frame(adata.obs[list(columns)]).factorize()[0]
        if np.median(np.bincount(of_cell)[of_cell]) < _FEWEST_CELLS:
            msg = (
                f"`preserve` makes {of_cell.max() + 1} levels of {adata.n_obs} cells from "
                f"{list(columns)}. It must name groups of cells, such as conditions or days."
            )
            raise DesignError(msg)
        return cls(columns, of_cell)


@dataclass(frozen=True)
class RemovedEffects:
    """What a fit removed from its components."""

    batch_columns: tuple[str, ...] = ()
    covariates: Covariates | None = None
    slopes: Slopes | None = None
    # Batches were matched only within the levels of these columns.
    preserved: tuple[str, ...] = ()


def _labels(adata: AnnData, argument: str, name: str) -> pd.Series:
    column = adata.obs[name]
    refuse_missing(adata, name, column.isna().to_numpy(), "Give them a batch of their own")
    if obs_columns.is_measurement(column):
        msg = (
            f"`{argument}` needs labels, and `obs[{name!r}]` holds a measurement. Pass that in "
            "`covariates` of `ds.pp.pca`, or convert labels with `.astype(str)`."
        )
        raise DesignError(msg)
    return column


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
