"""What `tl.clusters` writes, and reading it back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsscanpy._core.clusters.borders import Border
from dsscanpy._errors import InputError
from dsscanpy._store import keys, migration
from dsscanpy._store.call import arguments
from dsscanpy._store.record_kinds import Kind, kind_of, records_of

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.clusters.levels import Level, Levels
    from dsscanpy._core.types import Array

# The levels from the top down, and how the names of their columns end.
ENDINGS = {"coarse": "_coarse", "default": "", "fine": "_fine"}


def write(
    adata: AnnData, key: str | None, levels: Levels, confidence: Array, params: dict[str, object]
) -> None:
    """Write a column for each level, the confidence, and the tables of the tree and the borders."""
    name, above, tree, borders = keys.clusters(key), None, [], []
    for (title, ending), level in zip(ENDINGS.items(), levels, strict=True):
        names = np.arange(level.cluster.max() + 1).astype(str).astype(object)
        adata.obs[name + ending] = pd.Categorical.from_codes(level.cluster, names)
        borders.append(_borders(title, level))
        tree.append(_branches(title, level, above))
        above = level
    adata.obs[f"{name}_confidence"] = confidence.astype(np.float32)
    adata.uns[name] = {
        "format": keys.FORMAT,
        "params": params,
        "tree": _stacked(tree, "level", "cluster", "parent"),
        "borders": _stacked(borders, "level", "first", "second"),
    }


def read(adata: AnnData, key: str | None) -> pd.DataFrame:
    """The tree, if it still describes these cells."""
    arguments.check_adata(adata)
    name = keys.clusters(key)
    if kind_of(saved := adata.uns.get(name)) is not Kind.CLUSTERS:
        runs = [one.removesuffix("_clusters") for one in records_of(adata, Kind.CLUSTERS)]
        remedy = f"`key` can be {runs}." if runs else "Run `ds.tl.clusters` first."
        msg = f"There are no clusters in `uns[{name!r}]`. {remedy}"
        raise InputError(msg)
    tree = migration.tool_record(saved, f"`uns[{name!r}]`")["tree"]
    for title, ending in ENDINGS.items():
        sizes, column = tree["n_cells"][tree["level"] == title], adata.obs.get(name + ending)
        is_changed = column is not None and column.value_counts().tolist() != sizes.tolist()
        if is_changed or sizes.sum() != adata.n_obs:
            msg = (
                f"The cells or `obs[{name + ending!r}]` have changed since `uns[{name!r}]` was "
                "written. Run `ds.tl.clusters` again, on a graph of the present cells."
            )
            raise InputError(msg)
    return tree


def _borders(title: str, level: Level) -> pd.DataFrame:
    rows = [(title, *border) for border in level.borders]
    table = pd.DataFrame(rows, columns=["level", *Border._fields])
    return table.astype({"link": float, "separation": float, "support": float, "gap": bool})


def _branches(title: str, level: Level, above: Level | None) -> pd.DataFrame:
    """A row for each cluster, with its weakest border among the parts of its parent."""
    _, a_cell, n_cells = np.unique(level.cluster, return_index=True, return_counts=True)
    parent = np.full(len(n_cells), "") if above is None else above.cluster[a_cell]
    support = np.full(len(n_cells), np.nan)
    for border in level.borders:
        if parent[border.first] == parent[border.second]:
            both = [border.first, border.second]
            support[both] = np.fmin(support[both], border.support)
    columns = {"cluster": range(len(n_cells)), "parent": parent, "n_cells": n_cells}
    return pd.DataFrame({"level": title, **columns, "support": support})


def _stacked(tables: list[pd.DataFrame], *texts: str) -> pd.DataFrame:
    """One table, with its texts as categories, which can be saved even if it has no row."""
    table = pd.concat([one for one in tables if len(one)] or tables[:1], ignore_index=True)
    for name in texts:
        table[name] = pd.Categorical(table[name].astype(str))
    return table
