"""Reading raw counts from an AnnData, and refusing what is not counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.pca.blocks import SAMPLE_CELLS, Blocks, Summary, summarise
from dsscanpy._core.pca.count_detection import are_whole, transformation
from dsscanpy._store import calls, matrices

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.count_source import CountSource

_FEWEST_GENES = 4  # whole numbers in up to three columns are positions more often than counts
_DENSE = 0.9  # of the entries; even deep counts have more zeros


@dataclass(frozen=True)
class Counts:
    """Checked counts. `counted` marks the genes that make up a cell's depth."""

    matrix: Any
    blocks: Blocks
    counted: Array
    summary: Summary


def read(adata: AnnData, source: CountSource, counted: Array, *, check_counts: bool) -> Counts:
    """Make one pass over the counts, and check them."""
    if 0 in source.matrix.shape:
        msg = f"`adata` has shape {adata.shape}; at least 1 gene and 1 cell are needed."
        raise ValueError(msg)
    matrix, name = source.matrix, source.name
    matrices.check_numeric(matrix, name)
    blocks = source.blocks()
    summary = summarise(blocks, counted)
    if source.base is not None and len(lost := np.flatnonzero(np.isnan(summary.depth))):
        msg = (
            f"The counts of {len(lost)} cell(s), first {adata.obs_names[lost[0]]!r}, cannot be "
            f"recovered from `{name}`: their values are not normalised counts like the first "
            "cells'. Reload the counts, and keep them in `adata.layers['counts']`."
        )
        raise ValueError(msg)
    matrices.refuse_not_finite(np.isfinite(summary.depth), name, adata.obs_names)
    seen = "scaled or centred" if summary.smallest < 0 else None
    if seen is None and check_counts and summary.n_fractional:
        seen = transformation(summary.sample)
    if seen is not None:
        raise ValueError(_not_counts(adata, name, seen, summary))
    if len(empty := np.flatnonzero(summary.depth == 0)):
        msg = (
            f"{len(empty)} cell(s) have no counts in `{name}`, first "
            f"{adata.obs_names[empty[0]]!r}. Remove them with "
            "`sc.pp.filter_cells(adata, min_counts=1)`."
        )
        raise ValueError(msg)
    if check_counts and summary.n_fractional:
        calls.warn(
            f"{summary.n_fractional} cell(s) in `{name}` have counts that are not whole numbers. "
            "That is fine after ambient RNA correction; `check_counts=False` silences this. If "
            "the values were transformed, name the counts with `layer=`."
        )
    return Counts(matrix, blocks, counted, summary)


def look_like_counts(matrix: Any) -> bool:
    """Judge by the first cells."""
    head = _head(matrix)
    return head is not None and transformation(head) is None and not is_embedding(head)


def is_embedding(head: Csr) -> bool:
    """Whether the values are fractions with hardly a zero, as no corrected counts are."""
    return not are_whole(head.data) and bool(head.nnz >= _DENSE * np.prod(head.shape))


def are_small_panel(adata: AnnData) -> bool:
    """Whether an `X` of few columns is counts, which depth would rule if taken as coordinates."""
    head = _head(adata.X) if adata.n_vars >= _FEWEST_GENES else None
    return head is not None and bool((head.data > 0).all()) and are_whole(head.data)


def _head(matrix: Any) -> Csr | None:
    if matrix is None or np.dtype(matrix.dtype).kind not in "biuf":
        return None
    return matrices.rows(matrix, slice(SAMPLE_CELLS))


def _not_counts(adata: AnnData, name: str, seen: str, summary: Summary) -> str:
    candidates = {f"pass `layer={k!r}`": v for k, v in adata.layers.items() if k is not None}
    candidates["leave `layer` out to use `adata.X`"] = adata.X
    if adata.raw is not None:
        candidates["use `adata.raw.to_adata()`"] = adata.raw.X
    found = next((how for how, matrix in candidates.items() if look_like_counts(matrix)), None)
    values = (
        f"it has negative values, down to {summary.smallest:.3g}"
        if summary.smallest < 0
        else f"its values are not whole numbers, and reach {summary.sample.max():.3g}"
    )
    remedy = (
        f"Counts seem to be there: {found}."
        if found
        else "No layer looks like counts: reload them, and keep them in `adata.layers['counts']`."
    )
    return f"Raw counts are needed, but `{name}` looks {seen}: {values}. {remedy}"
