"""Joining several inputs for one run."""

from __future__ import annotations

import warnings
from functools import reduce
from typing import TYPE_CHECKING

import anndata
import numpy as np
import pandas as pd

from dsscanpy._errors import ArgumentWarning, FileWarning, InputError
from dsscanpy._store import keys
from dsscanpy._store.call import messages
from dsscanpy._store.counts import count_search

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

# This column of `obs` names each cell's input, unless an input has such a column.
_COLUMN = "batch"
# If the inputs share less of the shortest list of genes, their names are of different kinds.
_FEWEST_SHARED = 0.3


def joined(
    parts: dict[Path, AnnData], batch_key: list[str], layer: str | None, *, check_counts: bool
) -> tuple[AnnData, list[str]]:
    """The cells of all inputs on the genes that they share, and the columns that name batches."""
    _check_counts_are_alike(parts, layer, check_counts=check_counts)
    column, others = _columns(parts, batch_key)
    genes, names = _shared_genes(parts), _names(list(parts))
    cut = [part if part.var_names.equals(genes) else part[:, genes] for part in parts.values()]
    obs = pd.concat([part.obs for part in cut])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        adata = anndata.concat(cut, merge="first", uns_merge="same")
    for slot in ("layers", "obsm"):
        held = {key for part in cut for key in getattr(part, slot)}
        if lost := sorted(held - set(getattr(adata, slot))):
            messages.warn(FileWarning, f"Left out {lost} in `{slot}`, which not all inputs have.")
    # A column that some inputs lack holds mixed types, which an h5ad file cannot.
    for name in obs.columns[obs.dtypes == "object"]:
        obs[name] = pd.Categorical(obs[name].map(str, na_action="ignore"))
    # Nor can it hold the nullable floats that come of joining floats with nullable integers.
    obs = obs.astype({name: float for name in obs if isinstance(obs[name].dtype, pd.Float64Dtype)})
    of_cell = np.repeat(names, [part.n_obs for part in cut])
    obs[column] = pd.Categorical(of_cell, names)
    if not obs.index.is_unique:
        obs.index = obs.index + "-" + of_cell
    adata.obs = obs
    return adata, [column, *others]


def _check_counts_are_alike(
    parts: dict[Path, AnnData], layer: str | None, *, check_counts: bool
) -> None:
    """Refuse inputs that keep their counts in different places.

    If none has counts, the step that needs them says so, since a representation needs none.
    """
    places, lacking = {}, {}
    for path, part in parts.items():
        try:
            given = count_search.named(part, layer)
            places[str(count_search.find(part, given, check_counts=check_counts))] = path
        except InputError as error:
            lacking[path] = error
    if places and lacking:
        path = next(iter(lacking))
        msg = f"In {path}: {lacking[path]}"
        raise InputError(msg) from lacking[path]
    if len(places) > 1:
        where = ", and ".join(f"{path} in {place}" for place, path in places.items())
        msg = f"The inputs do not keep their counts alike: {where}. Save all with raw counts in X."
        raise InputError(msg)


def _columns(parts: dict[Path, AnnData], batch_key: list[str]) -> tuple[str, list[str]]:
    """The new column that names each cell's input, and the inputs' own that were asked for."""
    held = {name for part in parts.values() for name in part.obs}
    if len(batch_key) == 1 and batch_key[0] not in held:
        if batch_key[0] not in (_COLUMN, keys.column("input")):
            messages.warn(
                ArgumentWarning,
                f"No input has a column {batch_key[0]!r}, so it is made to name the inputs.",
            )
        return batch_key[0], []
    for name in batch_key:
        if lacking := [str(path) for path, part in parts.items() if name not in part.obs]:
            msg = (
                f"--batch-key {name} is not a column of {lacking[0]}. To make each input a batch, "
                "pass --batch-key ds_input."
            )
            raise InputError(msg)
    return (keys.column("input") if _COLUMN in held else _COLUMN), batch_key


def _shared_genes(parts: dict[Path, AnnData]) -> pd.Index:
    """The genes that all inputs have. A zero for an unmeasured gene would be a batch effect."""
    lists = [part.var_names for part in parts.values()]
    if all(names.equals(lists[0]) for names in lists):
        return lists[0]
    for path, part in parts.items():
        if not part.var_names.is_unique:
            msg = f"{path} repeats gene names, so they cannot be matched. Make them unique."
            raise InputError(msg)
    shared = reduce(lambda left, right: left.intersection(right, sort=False), lists)
    if len(shared) < _FEWEST_SHARED * min(map(len, lists)):
        examples = ", ".join(f"{path} has {part.var_names[0]!r}" for path, part in parts.items())
        msg = (
            f"The inputs have only {len(shared)} genes in common ({examples}). Give them the "
            "same kind of gene names."
        )
        raise InputError(msg)
    if n_lost := len(reduce(pd.Index.union, lists)) - len(shared):
        messages.warn(
            FileWarning, f"Left out {n_lost} genes that not all inputs have; {len(shared)} remain."
        )
    return shared


def _names(paths: list[Path]) -> list[str]:
    """The files' names without their endings, or the nearest folders that tell them apart."""
    stems = [path.resolve().name.removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    folders = zip(*(path.resolve().parts[::-1] for path in paths), strict=False)
    whole = [str(path) for path in paths]
    return next(list(names) for names in (stems, *folders, whole) if len(set(names)) == len(paths))
