"""The columns of a reference that are carried over to new cells: labels, and numbers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._core.mapping import transfer
from dsscanpy._errors import ArgumentWarning
from dsscanpy._store.call import accessors, arguments, messages, obs_columns

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr


def columns(argument: str, names: str | Iterable[str] | None, reference: AnnData) -> list[str]:
    """The reference's columns that an argument names."""
    found = [accessors.column(reference, argument, one) for one in accessors.listed(names)]
    for name in found:
        arguments.check_present(argument, name, "adata_ref.obs", reference.obs.columns)
    return found


def warn_of_numbered_labels(table: pd.DataFrame) -> None:
    """A mean of cluster numbers means nothing."""
    for name, column in table.items():
        numbered = obs_columns.holds_numbers(column) and not obs_columns.is_measurement(column)
        if numbered and column.nunique() > 1:
            messages.warn(
                ArgumentWarning,
                f"`obs[{name!r}]` holds only {column.nunique()} whole numbers, and they are "
                f"averaged. If they are labels, such as clusters, pass `vote={name!r}`; "
                "`vote=[]` silences this.",
            )


def carry(weights: Csr, column: pd.Series, *, vote: bool, evened: bool) -> tuple[Any, Array]:
    """The column's values for the new cells, and how well their neighbours agree, from 0 to 1.

    `evened` says whether the reference's own rows are.
    """
    if obs_columns.holds_numbers(column) and not vote:
        return transfer.mean_and_agreement(weights, column.to_numpy(float, na_value=np.nan))
    labels = pd.Categorical(column)
    weights = transfer.levelled(weights) if evened else weights
    codes, confidence = transfer.vote(weights, labels.codes.astype(np.int32))
    values = pd.Categorical.from_codes(codes, dtype=labels.dtype)
    return (np.asarray(values, dtype=bool) if column.dtype == bool else values), confidence
