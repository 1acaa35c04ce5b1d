"""Reading raw counts from an AnnData, and refusing what is not counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.pca.blocks import SAMPLE_CELLS, Blocks, Summary, summarise
from dsscanpy._core.pca.count_detection import transformation
from dsscanpy._store import calls, keys, matrices

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

_FEWEST_GENES = 4  # whole numbers in up to three columns are positions more often than counts
_NOT_EXPRESSION = ("antibody", "antigen", "adt", "crispr", "guide", "peak", "atac", "multiplex",
                   "custom", "hto", "protein expression")  # fmt: skip


@dataclass(frozen=True)
class Counts:
    """Checked counts. `counted` marks the genes that make up a cell's depth."""

    matrix: Any
    blocks: Blocks
    counted: Array
    summary: Summary


def read(adata: AnnData, layer: str | None, counted: Array, *, check_counts: bool) -> Counts:
    """Make one pass over the counts, and check them."""
    if adata.n_obs == 0 or adata.n_vars == 0:
        msg = f"`adata` has shape {adata.shape}; at least 1 gene and 1 cell are needed."
        raise ValueError(msg)
    matrix, name = matrices.slot(adata, layer)
    matrices.check_numeric(matrix, name)
    blocks = matrices.blocks(matrix)
    summary = summarise(blocks, counted)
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
            "That is fine after ambient RNA correction; `check_counts=False` silences this."
        )
    return Counts(matrix, blocks, counted, summary)


def expression_features(adata: AnnData) -> Array:
    """Mark the features that are genes, and not antibodies, guides or peaks."""
    for column in keys.FEATURE_TYPES:
        if column in adata.var:
            kinds = adata.var[column].astype(str).str.lower()
            other = kinds.str.contains("|".join(_NOT_EXPRESSION)).to_numpy(bool, na_value=False)
            return ~other
    return np.ones(adata.n_vars, dtype=bool)


def look_like_counts(matrix: Any) -> bool:
    """Judge by the first cells."""
    head = _head(matrix)
    if head is None or transformation(head) is not None:
        return False
    whole = (head.data == np.floor(head.data)).all()
    return bool(whole or head.nnz < 0.9 * np.prod(head.shape))  # dense fractions: an embedding


def are_small_panel(adata: AnnData) -> bool:
    """Whether an `X` of few columns is counts, which depth would rule if taken as coordinates."""
    head = _head(adata.X) if adata.n_vars >= _FEWEST_GENES else None
    return head is not None and bool(((head.data > 0) & (head.data % 1 == 0)).all())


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
