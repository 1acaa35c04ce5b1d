"""Finding each cell's depth, and a few cells' counts, for a representation that is not ours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.call import arguments, obs_columns
from dsscanpy._store.counts import checked_counts, count_search, cut_genes
from dsscanpy._store.counts.count_matrix import CountMatrix
from dsscanpy._store.counts.scaled_counts import ScaledCounts

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

Counts: TypeAlias = CountMatrix | ScaledCounts
# These say what a depth measures. New cells are comparable with a reference only on the same one.
COUNTS = "counts"
VARIABLE_COUNTS = "counts of variable genes"
GENES = "detected genes"
# Whole numbers in fewer columns are as often positions as counts.
FEWEST_GENES = 10


@dataclass(frozen=True)
class Depth:
    """Each cell's depth, above 0; what it measures; and where it was found."""

    values: Array
    measure: str
    place: str

    @classmethod
    def of(cls, values: Array, measure: str, place: str) -> Depth | None:
        """Return None unless all are known. An empty cell gets the least depth of the others."""
        if not np.isfinite(values).all() or not (values > 0).any():
            return None
        return cls(np.maximum(values, values[values > 0].min()), measure, place)


def _of_column(adata: AnnData, column: str) -> Depth:
    arguments.check_present("depth", column, "adata.obs", adata.obs.columns, "False works too.")
    values = adata.obs[column]
    numeric = obs_columns.holds_numbers(values)
    numbers = values.to_numpy(float, na_value=np.nan) if numeric else np.full(len(values), np.nan)
    if n_bad := int((~(np.isfinite(numbers) & (numbers > 0))).sum()):
        msg = (
            f"`depth={column!r}` must hold each cell's total counts, but {n_bad} cell(s) have no "
            "number above 0 there. Remove those cells, or pass another column or False."
        )
        raise InputError(msg)
    return Depth(numbers, f"obs:{column}", f"`obs[{column!r}]`")


def find(adata: AnnData, column: str | None = None) -> Depth | None:
    """The column that the user named, or else the best that `adata` offers."""
    if column is not None:
        return _of_column(adata, column)
    return _of_counts(adata) or _of_genes(adata) or _of_modality(adata)


def like(adata: AnnData, measure: str) -> Depth | None:
    """The depth of new cells, on the measure of their reference."""
    if measure.startswith("obs:"):
        column = measure.removeprefix("obs:")
        return _of_column(adata, column) if column in adata.obs else None
    if measure == GENES:
        return _of_genes(adata)
    found = _of_counts(adata, listed=measure == COUNTS)
    found = found or _of_modality(adata)
    return found if found and found.measure == measure else None


def counts(adata: AnnData) -> Counts | None:
    """Wherever `pp.pca` would find them, or else behind a scaled `X`."""
    if (rna := _rna(adata)) is not None:
        return counts(rna)
    source = count_search.silently(adata)
    if source is None or (source.recipe is None and checked_counts.is_embedding(source.sample)):
        return ScaledCounts.of(adata)
    return source if len(source.var) >= FEWEST_GENES else None


def _rna(adata: AnnData) -> AnnData | None:
    """That of a MuData, if all cells have RNA."""
    for name, cells in getattr(adata, "mod", {}).items():
        if name.lower() in keys.RNA_MODALITIES and cells.obs_names.equals(adata.obs_names):
            return cells
    return None


def _of_modality(adata: AnnData) -> Depth | None:
    return None if (rna := _rna(adata)) is None else find(rna)


def _of_counts(adata: AnnData, *, listed: bool = True) -> Depth | None:
    if listed and (totals := cut_genes.listed_totals(adata)):
        return Depth.of(totals[1], COUNTS, f"`obs[{totals[0]!r}]`")
    if _rna(adata) is not None or (source := counts(adata)) is None:
        return None
    measure = VARIABLE_COUNTS if cut_genes.is_flagged(source.var) else COUNTS
    return Depth.of(source.own_totals(), measure, str(source))


def _of_genes(adata: AnnData) -> Depth | None:
    for column in keys.DETECTED_GENES:
        if column in adata.obs and pd.api.types.is_numeric_dtype(adata.obs[column]):
            values = adata.obs[column].to_numpy(float, na_value=np.nan)
            if found := Depth.of(values, GENES, f"`obs[{column!r}]`"):
                return found
    return None
