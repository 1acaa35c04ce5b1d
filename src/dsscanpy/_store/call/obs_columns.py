"""Columns of `obs` that arguments name, and whether they hold labels or measurements."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd
from anndata import AnnData

from dsscanpy._errors import DesignError, InputError
from dsscanpy._store.call import accessors, arguments

if TYPE_CHECKING:
    from dsscanpy._core.types import Array


# Among more values than this, a measurement shows by its tails.
_MANY_VALUES = 50
# It has tails if more than this share of its values occur only once or twice.
_RARE_VALUES = 0.05


def named_column(adata: AnnData, argument: str, given: Any, remedy: str = "") -> str:
    """The column of `obs` that an argument names, plainly or as scanpy's `"obs.KEY"`."""
    name: str = accessors.column(adata, argument, given)
    arguments.check_present(argument, name, "adata.obs", adata.obs.columns, remedy)
    return name


def named_columns(adata: AnnData, argument: str, given: Any) -> tuple[str, ...]:
    """The columns of `obs` that an argument names: none, one or several."""
    names = [accessors.column(adata, argument, one) for one in accessors.listed(given)]
    if len(names) == adata.n_obs > adata.obs.shape[1]:
        msg = f"`{argument}` must name columns of `adata.obs`, not hold values. Put them in one."
        raise InputError(msg)
    for name in names:
        arguments.check_present(argument, name, "adata.obs", adata.obs.columns)
    return tuple(dict.fromkeys(names))


def refuse_missing(adata: AnnData, name: str, missing: Array, remedy: str) -> None:
    """Raise if any cell is `missing` in the column `name`."""
    if missing.any():
        msg = (
            f"`obs[{name!r}]` has missing or infinite values in {missing.sum()} cell(s), first "
            f"{adata.obs_names[missing.argmax()]!r}. {remedy}, or remove them."
        )
        raise DesignError(msg)


def holds_numbers(column: pd.Series) -> bool:
    """Booleans are labels."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def groups(adata: AnnData, groupby: Any) -> pd.Categorical:
    """The labels in the column `groupby`."""
    column = adata.obs[named_column(adata, "groupby", groupby)]
    known = column.dropna()
    if known.empty:
        msg = f"Every value of `obs[{column.name!r}]` is missing. Choose another `groupby`."
        raise InputError(msg)
    if pd.api.types.is_float_dtype(column) and _hardly_repeat(known):
        msg = f"`obs[{column.name!r}]` is continuous. `groupby` needs labels: bin it with `pd.cut`."
        raise InputError(msg)
    return pd.Categorical(column)


def is_measurement(column: pd.Series) -> bool:
    """Whether numbers were measured or counted. Those that name groups are whole, and repeat."""
    known = column.dropna()
    if not holds_numbers(column):
        return False
    return bool((known % 1 != 0).any()) or _hardly_repeat(known) or _trail_off(known)


def _hardly_repeat(numbers: pd.Series) -> bool:
    sizes = numbers.value_counts()
    return len(sizes) > 2 and bool((sizes == 1).sum() >= len(numbers) / 2)


def _trail_off(numbers: pd.Series) -> bool:
    """Whether many of the numbers are rare, and lie with gaps between them."""
    sizes = numbers.value_counts()
    has_tails = len(sizes) > _MANY_VALUES and (sizes <= 2).mean() > _RARE_VALUES
    return bool(has_tails and sizes.index.max() > len(sizes))
