"""The cells that the argument `root` names."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments, obs_columns

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# A message lists this many of a column's values.
_LISTED = 20
_FORMS = (
    "Pass a cell's name or position, a boolean mask over the cells, or a column of `obs` and its "
    "value, as in `root=('cell_type', 'stem')`."
)


def cells(adata: AnnData, root: Any) -> Array:
    """A mask with at least one cell, and not with all."""
    if root is None:
        if "iroot" not in adata.uns:
            msg = f"`root` is not given, and there is no `uns['iroot']`. {_FORMS}"
            raise InputError(msg)
        return _at(adata, adata.uns["iroot"], "uns['iroot']")
    if isinstance(root, str):
        return _named(adata, root)
    if isinstance(root, Integral):
        return _at(adata, root, "root")
    is_pair = isinstance(root, tuple | list) and len(root) == 2
    mask = _with_value(adata, *root) if is_pair else _mask(adata, root)
    if mask.all() or not mask.any():
        msg = f"`root` holds {mask.sum()} of the {adata.n_obs} cells. Name only the earliest ones."
        raise InputError(msg)
    return mask


def _at(adata: AnnData, position: Any, name: str) -> Array:
    arguments.check_integer(name, position, low=0, high=adata.n_obs - 1)
    return np.arange(adata.n_obs) == position


def _named(adata: AnnData, name: str) -> Array:
    mask = np.asarray(adata.obs_names == name)
    if not mask.any():
        msg = f"`root={name!r}` is no cell's name; those look like {adata.obs_names[0]!r}. {_FORMS}"
        raise InputError(msg)
    if mask.sum() > 1:
        msg = f"{mask.sum()} cells are named {name!r}. Call `adata.obs_names_make_unique()` first."
        raise InputError(msg)
    return mask


def _with_value(adata: AnnData, name: Any, value: Any) -> Array:
    name = obs_columns.named_column(adata, "root", name, _FORMS)
    column = adata.obs[name]
    if not (mask := column.isin(np.atleast_1d(np.array(value, dtype=object))).to_numpy()).any():
        known = column.dropna().unique().tolist()[:_LISTED]
        msg = f"No cell has the root {value!r} in `obs[{name!r}]`, whose values start with {known}."
        raise InputError(msg)
    return mask


def _mask(adata: AnnData, root: Any) -> Array:
    mask = pd.Series(root if getattr(root, "ndim", 1) == 1 else None)
    if len(mask) != adata.n_obs or not pd.api.types.is_bool_dtype(mask):
        msg = f"`root` is no boolean mask over the {adata.n_obs} cells. {_FORMS}"
        raise InputError(msg)
    named = isinstance(root, pd.Series) and not isinstance(root.index, pd.RangeIndex)
    if named and not root.index.equals(adata.obs_names):
        msg = "`root` has other cells than `adata`, or another order. Take `root[adata.obs_names]`."
        raise InputError(msg)
    return mask.to_numpy(bool, na_value=False)
