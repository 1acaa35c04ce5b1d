"""Joining several inputs for one run."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import TYPE_CHECKING, Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

from dsscanpy._errors import ArgumentWarning, FileWarning, InputError
from dsscanpy._io import h5ad_zarr
from dsscanpy._store import keys
from dsscanpy._store.call import accessors, messages
from dsscanpy._store.counts import count_search

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from anndata import AnnData

# This column of `obs` names each cell's input, unless an input has such a column.
_COLUMN = "batch"
# If the inputs share less of the shortest list of genes, their names are of different kinds.
_FEWEST_SHARED = 0.3
# Positions stay below this many times the number of genes, also once variable genes are selected.
# Entrez's identifiers, which do name genes, reach thousands of times their number.
_WIDEST_NUMBERING = 50
# Python and R call a gene that has no name by its position, or by a missing value made unique.
_POSITION = re.compile(r"(?:[VX]|Unnamed: |\.\.\.|(?:NA|nan|None)?[-.]?)([0-9]{0,18})")


def joined(
    parts: dict[Path, AnnData], batch_key: list[str], layer: str | None, *, check_counts: bool
) -> tuple[AnnData, list[str]]:
    """The cells of all inputs on the genes that they share, and the columns that name batches."""
    _check_counts_are_alike(parts, layer, check_counts=check_counts)
    column, others = _columns(parts, batch_key)
    names = _names(list(parts))
    cut = _on_shared_genes(parts, "genes")
    obs = pd.concat([part.obs for part in cut])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        raw = _joined_raw(parts)
        # Anndata would join `raw` by whatever names it has, and drop its columns.
        bare = [h5ad_zarr.with_matrices(part, part.X, _layers(part), None) for part in cut]
        adata = anndata.concat(bare, merge="first", uns_merge="unique", pairwise=True)
        if raw is not None:
            adata.raw = raw
    # A record that has lost its conflicting entries would only mislead the tools that read it.
    conflicts = {path for part in cut for path in _unlike(part.uns, adata.uns)}
    for key in [key for key in adata.uns if any(path.startswith(f"{key}/") for path in conflicts)]:
        del adata.uns[key]
    _name_losses(adata, cut)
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


def _layers(adata: AnnData) -> dict[str, Any]:
    return {name: layer for name, layer in adata.layers.items() if name is not None}


def _joined_raw(parts: dict[Path, AnnData]) -> AnnData | None:
    """Join the inputs' `raw` by its own genes, or say why it is left out."""
    raws = {
        path: anndata.AnnData(part.raw.X, var=part.raw.var, varm=dict(part.raw.varm))
        for path, part in parts.items()
        if part.raw is not None
    }
    if len(raws) < len(parts):
        if raws:
            messages.warn(FileWarning, "Left out `raw`, which not all inputs have.")
        return None
    try:
        cut = _on_shared_genes(raws, "genes of `raw`")
    except InputError as error:
        messages.warn(FileWarning, f"Left out `raw`, which cannot be joined. {error}")
        return None
    raw = anndata.concat(cut, merge="first")
    _name_losses(raw, cut, "raw.")
    return raw


def _name_losses(adata: AnnData, parts: list[AnnData], prefix: str = "") -> None:
    """Warn of everything that an input held, and `adata` does not."""
    for slot in ("layers", "obsm", "obsp"):
        kept, lost = getattr(adata, slot), set()
        for key, value in (item for part in parts for item in getattr(part, slot).items()):
            if key not in kept:
                lost.add(key)
            elif slot == "obsm" and value.shape[1:] != kept[key].shape[1:]:
                lost.add(f"some columns of {key}")
        if lost:
            messages.warn(
                FileWarning, f"Left out {sorted(lost)} in `{slot}`, which not all inputs have."
            )
    for slot in ("var", "varm", "varp", "uns"):
        kept = getattr(adata, slot)
        if differing := {key for part in parts for key in _unlike(getattr(part, slot), kept)}:
            fate = "are left out" if slot == "uns" else "are those of the first that has them"
            messages.warn(
                FileWarning,
                f"The inputs differ in {sorted(differing)} of `{prefix}{slot}`. These {fate}.",
            )


def _unlike(own: Any, kept: Any) -> Iterator[str]:
    """The keys, at any depth, under which `kept` does not have the value of `own`."""
    for key, value in own.items():
        if key not in kept:
            yield key
        elif isinstance(value, Mapping) and isinstance(kept[key], Mapping):
            yield from (f"{key}/{inner}" for inner in _unlike(value, kept[key]))
        elif not _are_equal(value, kept[key]):
            yield key


def _are_equal(one: Any, other: Any) -> bool:
    if one is other:
        return True
    if sparse.issparse(one) or sparse.issparse(other):
        one, other = sparse.csr_matrix(one), sparse.csr_matrix(other)
        return one.shape == other.shape and not (one != other).nnz
    if np.shape(one) != np.shape(other):
        return False
    one, other = np.asarray(one), np.asarray(other)
    missing = np.asarray(pd.isna(one))
    return np.array_equal(missing, pd.isna(other)) and np.array_equal(
        one[~missing], other[~missing]
    )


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
            places[str(count_search.find(part, given, check_counts=check_counts, quiet=True))] = (
                path
            )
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
    first = next(iter(parts.values()))
    batch_key = [accessors.column(first, "--batch-key", name) for name in batch_key]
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


def _on_shared_genes(parts: dict[Path, AnnData], what: str) -> list[AnnData]:
    genes = _shared_genes(parts, what)
    return [part if part.var_names.equals(genes) else part[:, genes] for part in parts.values()]


def _are_positions(names: pd.Index) -> bool:
    """Whether most genes are numbered, and not named."""
    matches = (_POSITION.fullmatch(str(name)) for name in names)
    numbers = [int(match[1] or 0) for match in matches if match]
    return 2 * len(numbers) > len(names) and max(numbers) <= _WIDEST_NUMBERING * len(names)


def _shared_genes(parts: dict[Path, AnnData], what: str) -> pd.Index:
    """The genes that all inputs have. A zero for an unmeasured gene would be a batch effect."""
    for path, part in parts.items():
        if _are_positions(part.var_names) or 2 * part.var_names.nunique() < part.n_vars:
            msg = (
                f"The {what} in {path} have no names, only {messages.listed(part.var_names)}, and "
                "inputs are never joined by position. Save each input with its genes' names."
            )
            raise InputError(msg)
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
            FileWarning, f"Left out {n_lost} {what} that not all inputs have; {len(shared)} remain."
        )
    return shared


def _names(paths: list[Path]) -> list[str]:
    """The files' names without their endings, or the nearest folders that tell them apart."""
    stems = [path.resolve().name.removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    folders = zip(*(path.resolve().parts[::-1] for path in paths), strict=False)
    whole = [str(path) for path in paths]
    return next(list(names) for names in (stems, *folders, whole) if len(set(names)) == len(paths))
