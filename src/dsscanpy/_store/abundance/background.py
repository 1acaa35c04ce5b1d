"""The cells that make up a sample's size, as `relative_to` names them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._errors import DesignError
from dsscanpy._store.call import obs_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array


def read(adata: AnnData, relative_to: Any, sample: Array) -> tuple[str, Array | None]:
    """Its plain name, and each sample's number of such cells; or None if they are to be found."""
    if isinstance(relative_to, str) and relative_to in ("unchanged", "all"):
        return relative_to, np.bincount(sample) if relative_to == "all" else None
    remedy = "It may also be 'unchanged' or 'all'."
    name = obs_columns.named_column(adata, "relative_to", relative_to, remedy)
    column = adata.obs[name]
    if not pd.api.types.is_bool_dtype(column) or column.isna().any():
        msg = f"`relative_to` needs True or False for every cell in `obs[{name!r}]`. {remedy}"
        raise DesignError(msg)
    marked = np.bincount(sample, column.to_numpy(bool))
    if n_empty := int((marked == 0).sum()):
        msg = f"{n_empty} sample(s) have no cell that `obs[{name!r}]` marks. Mark more types."
        raise DesignError(msg)
    return name, marked
