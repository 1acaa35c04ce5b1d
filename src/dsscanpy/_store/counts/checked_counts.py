"""Reading raw counts from an AnnData, and refusing what is not counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.pca.blocks import Blocks, Summary, summarise
from dsscanpy._core.pca.count_detection import (
    Step,
    Transformation,
    are_whole,
    transformation,
)
from dsscanpy._errors import CountsWarning, InputError, NotCountsError
from dsscanpy._store import matrices
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.counts.count_matrix import CountMatrix

# Whole numbers in fewer columns are more often positions than counts.
_FEWEST_GENES = 4
# Even deep counts fill less than this share of a matrix.
_DENSE = 0.9


@dataclass(frozen=True)
class Counts:
    """Checked counts. `counted` marks the genes that make up a cell's depth."""

    matrix: Any
    blocks: Blocks
    counted: Array
    summary: Summary


def read(adata: AnnData, source: CountMatrix, counted: Array, *, check_counts: bool) -> Counts:
    """Make one pass over the counts, and check them."""
    if 0 in source.matrix.shape:
        msg = f"`adata` has shape {adata.shape}; at least 1 gene and 1 cell are needed."
        raise InputError(msg)
    matrix, name = source.matrix, source.name
    matrices.check_numeric(matrix, name)
    blocks = source.blocks()
    summary = summarise(blocks, counted)
    if source.recipe and len(lost := np.flatnonzero(np.isnan(summary.depth))):
        msg = (
            f"The counts of {len(lost)} cell(s), first {adata.obs_names[lost[0]]!r}, cannot be "
            f"recovered from `{name}`: it is a mix of cells that were normalised in different "
            "ways, or not at all. Reload the counts, and keep them in `adata.layers['counts']`."
        )
        raise NotCountsError(msg)
    matrices.refuse_not_finite(np.isfinite(summary.depth), name, adata.obs_names)
    if seen := _what_was_done(source, summary, check=check_counts):
        raise NotCountsError(_not_counts(adata, source, seen, summary))
    # A depth from `obs` would hide the cells for which a join left a layer empty.
    own = source.own_totals() if source.layer and source.totals is not None else summary.depth
    if len(empty := np.flatnonzero(own == 0)):
        joined = (
            "If a join left that layer empty, join the samples' counts instead. Otherwise remove"
        )
        msg = (
            f"{len(empty)} cell(s) have no counts in `{name}`, first "
            f"{adata.obs_names[empty[0]]!r}. {joined if source.layer else 'Remove'} them with "
            "`sc.pp.filter_cells(adata, min_counts=1)`."
        )
        raise InputError(msg)
    if check_counts and summary.fractional.any():
        messages.warn(
            CountsWarning,
            f"{summary.fractional.sum()} cell(s) in `{name}` have counts that are not whole "
            "numbers. If they were corrected for ambient RNA or estimated by a quantifier, "
            "`check_counts=False` silences this. FPKM, TPM and logs give wrong results: name the "
            "counts with `layer=`.",
        )
    return Counts(matrix, blocks, counted, summary)


def _what_was_done(source: CountMatrix, summary: Summary, *, check: bool) -> Transformation | None:
    if summary.smallest < 0:
        return Transformation(Step.SCALED)
    if not check or source.recipe:
        return None
    if not summary.fractional.any():
        return transformation(source.values)
    whole = ~summary.fractional & (summary.depth > 0)
    return transformation(summary.sample, whole_share=float(whole.mean()))


def look_like_counts(matrix: Any) -> bool:
    """Judge by a sample of cells."""
    sample = _sample(matrix)
    return sample is not None and transformation(sample) is None and not is_embedding(sample)


def is_embedding(sample: Csr) -> bool:
    """Whether the values are fractions with hardly a zero, as no corrected counts are."""
    return not are_whole(sample.data) and bool(sample.nnz >= _DENSE * np.prod(sample.shape))


def are_small_panel(adata: AnnData) -> bool:
    """Whether an `X` of few columns is counts, which depth would rule if taken as coordinates."""
    sample = _sample(matrices.main(adata)) if adata.n_vars >= _FEWEST_GENES else None
    return sample is not None and bool((sample.data > 0).all()) and are_whole(sample.data)


def _sample(matrix: Any) -> Csr | None:
    if matrix is None or np.dtype(matrix.dtype).kind not in "biuf":
        return None
    return matrices.sample(matrix)


def _not_counts(adata: AnnData, source: CountMatrix, seen: Transformation, summary: Summary) -> str:
    places = [
        (f"adata.layers[{k!r}]", f"pass `layer={k!r}`", adata.layers[k]) for k in adata.layers if k
    ]
    places.append(("adata.X", "leave `layer` out to use `adata.X`", matrices.main(adata)))
    if adata.raw is not None:
        places.append(("adata.raw.X", "use `adata.raw.to_adata()`", adata.raw.X))
    found = next((how for at, how, x in places if at != source.name and look_like_counts(x)), None)
    values = ""
    if summary.smallest < 0:
        values = f": it has negative values, down to {summary.smallest:.3g}"
    elif summary.fractional.any():
        values = (
            f": its values are not whole numbers in {summary.fractional.sum()} of {adata.n_obs} "
            f"cells, first in {adata.obs_names[summary.fractional.argmax()]!r}"
        )
    remedy = (
        f"Counts seem to be there: {found}."
        if found
        else "No layer looks like counts: reload them, and keep them in `adata.layers['counts']`."
    )
    if seen.step is Step.ROUNDED:
        remedy += " If these are true counts, pass `check_counts=False`."
    return f"Raw counts are needed, but `{source.name}` looks {seen}{values}. {remedy}"
