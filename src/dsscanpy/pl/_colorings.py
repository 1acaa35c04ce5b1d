"""What colours the cells of a plot: a column of `obs` or a gene, and a palette in `uns`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex

from dsscanpy._errors import InputError
from dsscanpy._store import matrices
from dsscanpy._store.call import arguments, obs_columns
from dsscanpy._store.graph.modalities import having_features

if TYPE_CHECKING:
    from collections.abc import Sequence

# Scanpy names and orders the values of a boolean column like this.
_TRUTHS = pd.CategoricalDtype(["False", "True"])


def read(
    adata: AnnData, name: str, *, use_raw: bool | None, layer: str | None, gene_symbols: str | None
) -> pd.Series:
    """Read floats or categories. As in scanpy, a gene is taken from `raw` by default."""
    if not isinstance(name, str):
        msg = f"`color` must name columns of `adata.obs` or genes, not {name!r}."
        raise TypeError(msg)
    if name in adata.obs:
        return _floats_or_categories(adata.obs[name])
    adata, (name,) = having_features(adata, pd.Index([name]))
    if use_raw and (layer is not None or adata.raw is None):
        msg = "`use_raw=True` needs an `adata.raw`, and cannot go with `layer`."
        raise InputError(msg)
    with_raw = adata.raw is not None and layer is None and use_raw in (None, True)
    owners = [adata.raw] * with_raw + [adata] * (not use_raw)
    if gene_symbols is not None:
        known = [column for owner in owners for column in owner.var]
        arguments.check_present("gene_symbols", gene_symbols, "adata.var", known)
    for owner in owners:
        matches = np.asarray(owner.var_names == name)
        if gene_symbols in owner.var and not matches.any():
            matches = owner.var[gene_symbols].isin([name]).to_numpy()
        if matches.any():
            matrix, place = (
                matrices.slot(adata, layer) if owner is adata else (owner.X, "adata.raw")
            )
            values = matrices.in_memory(matrix[:, np.flatnonzero(matches)[:1]], place)
            return pd.Series(np.ravel(values.sum(axis=1)), dtype=float)
    in_raw = adata.raw is not None and name in adata.raw.var_names
    hint = (
        "Only `raw` has it; drop `use_raw` and `layer`." if in_raw else "A gene's name works too."
    )
    msg = (
        f"`color={name!r}` is not in `adata.obs`, which has {list(adata.obs) or 'nothing'}. {hint}"
    )
    raise InputError(msg)


def _floats_or_categories(column: pd.Series) -> pd.Series:
    if obs_columns.holds_numbers(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if pd.api.types.is_bool_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype):
        return column.map({False: "False", True: "True"}).astype(_TRUTHS)
    table = pd.DataFrame({"values": column.array})
    # This gives the categories the order that they have in scanpy's plots.
    AnnData().strings_to_categoricals(table)
    return table["values"].astype("category")


def palette(adata: AnnData, name: str, n: int) -> list[str]:
    """The stored colours of `n` categories, unless they are too few, invalid or all the same."""
    try:
        stored = [to_hex(color, keep_alpha=True) for color in adata.uns.get(f"{name}_colors", ())][
            :n
        ]
    except (TypeError, ValueError):
        return []
    return stored if len(stored) == n and len(set(stored)) >= min(n, 2) else []


def keep_palette(adata: AnnData, name: str, colors: Sequence[str]) -> None:
    """Store colours as scanpy does, so that later plots agree. A view is spared the copy."""
    drawn = [to_hex(color, keep_alpha=True) for color in colors]
    if not adata.is_view and palette(adata, name, len(colors)) != drawn:
        adata.uns[f"{name}_colors"] = list(colors)
