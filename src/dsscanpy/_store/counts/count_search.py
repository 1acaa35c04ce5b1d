"""Finding the counts of an AnnData, and their true depth where genes were cut away."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsscanpy._core.pca import logs
from dsscanpy._core.pca.count_detection import is_constant
from dsscanpy._errors import CountsWarning, InputError
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import messages
from dsscanpy._store.counts.count_matrix import SAME, CountMatrix

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

_USUAL_LAYERS = ("counts", "raw_counts", "count", "raw", "umi", "umis")
# A PCA is never meant to be of these layers.
_PARTIAL_LAYERS = ("unspliced", "ambiguous")
# A filter keeps this share of the genes that are seen, where a selection of genes does not.
_MOST_GENES = 0.5
# Or it keeps this share of the counts.
_MOST_COUNTS = 0.8
# Dropping ribosomal genes or antibodies leaves more than this share of the totals in `obs`.
_MUCH_LESS = 0.5


def named(adata: AnnData, layer: str | None, *, use_raw: bool | None = None) -> CountMatrix | None:
    """The place that these arguments name, if they name one."""
    if use_raw and layer is not None:
        msg = "Pass `use_raw=True` or `layer`, not both."
        raise InputError(msg)
    if use_raw:
        return CountMatrix.of_raw(adata)
    return None if layer is None else CountMatrix.of(adata, layer)


def find(
    adata: AnnData,
    given: CountMatrix | None,
    *,
    use_raw: bool | None = None,
    check_counts: bool = True,
) -> CountMatrix:
    """The counts in the `given` place, or else wherever they are.

    Where there are none, the place itself is returned, and reading it says what it holds.
    """
    counts = None
    if check_counts:
        counts = given.usable() if given else search(adata, use_raw=use_raw is not False)
    if counts is None:
        return given or CountMatrix.of(adata, None)
    if is_flagged(counts.var) or _divided_by_totals(adata, counts):
        counts = with_totals(adata, counts)
    return replace(counts)  # without the sample of cells, which it keeps for judging


def search(adata: AnnData, *, use_raw: bool = True, strict: bool = True) -> CountMatrix | None:
    """The best place for counts. Unless `strict`, a choice between layers falls on the first."""
    main = None if adata.X is None else CountMatrix.of(adata, None).usable()
    raw = _of_raw(adata) if use_raw else None
    if raw is not None and raw.kept is None and len(raw.var) > adata.n_vars:
        return raw
    if main is not None and main.base is None:
        return main
    names = [key for key in adata.layers or () if key and key.lower() not in _PARTIAL_LAYERS]
    layers = [layer for key in names if (layer := CountMatrix.of(adata, key).usable())]
    plain = [layer for layer in layers if layer.base is None]
    whole = [layer for layer in plain if layer.is_whole]
    usual = [layer for layer in plain if str(layer.layer).lower() in _USUAL_LAYERS]
    # The layer that the normalised values came from is the one that the analysis means.
    logged = main or raw
    if same := [layer for layer in whole if logged and layer.equals(logged)]:
        return same[0]
    if logged and not usual:
        return raw if raw and raw.base is None and raw.equals(logged) else logged
    choices = usual or whole or [layer for layer in layers if layer.base is not None]
    if strict and plain and not all(choices[0].equals(other) for other in choices[1:]):
        msg = (
            f"The layers {[choice.layer for choice in choices]} hold different counts, and "
            "nothing shows which are meant. Choose with `layer=`."
        )
        raise InputError(msg)
    return choices[0] if choices else None


def is_flagged(var: pd.DataFrame) -> bool:
    """Whether only genes that are marked as variable are left."""
    return "highly_variable" in var and set(var["highly_variable"]) == {True}


def listed_totals(adata: AnnData) -> tuple[str, Array] | None:
    """The first usual column of `obs` that holds each cell's counts, and not a sum of logs."""
    for column in keys.TOTAL_COUNTS:
        if column in adata.obs and pd.api.types.is_numeric_dtype(adata.obs[column]):
            values = adata.obs[column].to_numpy(float, na_value=np.nan)
            # Totals taken after normalising are all the same.
            varied = len(values) == 1 or np.ptp(values) > SAME * values.max()
            if varied and (values >= 0).all() and (values % 1 == 0).all():
                return column, values
    return None


def with_totals(adata: AnnData, counts: CountMatrix) -> CountMatrix:
    """Take the totals of `obs` as the depth, if they are more than these genes' own."""
    if counts.totals is not None or (listed := listed_totals(adata)) is None:
        return counts
    (column, totals), left = listed, counts.sample_totals
    given = counts.sampled(totals)
    if not (given >= (1 - SAME) * left).all() or given.sum() <= left.sum():
        return counts
    messages.note(f"`{counts.name}` holds only some genes: taking depth from `obs[{column!r}]`")
    return replace(counts, totals=totals)


def warn_if_cut(adata: AnnData, counts: CountMatrix) -> None:
    """Say so if genes seem to be cut away, and the true depth is not known."""
    if counts.totals is not None:
        return
    share = np.nan
    if listed := listed_totals(adata):
        left = counts.sample_totals
        share = np.median(left / np.maximum(counts.sampled(listed[1]), 1))
    if listed and share < _MUCH_LESS and not is_flagged(counts.var):
        messages.warn(
            CountsWarning,
            f"`{counts.name}` holds only {share:.0%} of `obs[{listed[0]!r}]`, and depth is taken "
            "from what it holds. If it was cut to variable genes, set "
            "`adata.var['highly_variable'] = True` to take the depth from that column. If the "
            "column is out of date, delete it.",
        )
    # A small panel is all variable without having lost a gene.
    elif is_flagged(counts.var) and not (share > 1 - SAME or _has_one_total(counts)):
        messages.warn(
            CountsWarning,
            f"`{counts.name}` holds only variable genes, and the cells' true depth is neither in "
            "`adata.raw` nor in `obs['total_counts']`. Depth is taken from these genes, which "
            "distorts types that express many of them. Run `ds.pp.pca` before cutting the genes: "
            "it needs no selection.",
        )


def _of_raw(adata: AnnData) -> CountMatrix | None:
    """The counts of `raw`. Genes that were filtered out, and not cut by a selection, stay out."""
    if getattr(adata, "raw", None) is None or adata.raw.X is None:
        return None
    raw = CountMatrix.of_raw(adata).usable()
    if raw is None or not (raw.base is not None or raw.is_whole):
        return None
    if is_flagged(adata.var) or len(raw.var) <= adata.n_vars:
        return raw
    kept, totals = raw.var.index.isin(adata.var_names), np.ravel(raw.sample.sum(axis=0))
    few_genes = adata.n_vars < _MOST_GENES * np.count_nonzero(totals)
    if few_genes and np.nansum(totals[kept]) < _MOST_COUNTS * np.nansum(totals):
        return raw
    return replace(raw, kept=kept if kept.any() else np.ones_like(kept))


def _divided_by_totals(adata: AnnData, counts: CountMatrix) -> bool:
    """Whether the values were normalised by the totals of `obs`, which then are the true depth."""
    if counts.use_raw or adata.X is None or (listed := listed_totals(adata)) is None:
        return False
    main = CountMatrix.of(adata, None).usable()
    if main is None or main.base is None or not main.equals(counts):
        return False
    units = _normalised_totals(main) / np.maximum(main.sample_totals, 1)
    return is_constant((units * main.sampled(listed[1]))[units > 0])


def _has_one_total(counts: CountMatrix) -> bool:
    return counts.base is not None and is_constant(_normalised_totals(counts))


def _normalised_totals(counts: CountMatrix) -> Array:
    values = matrices.sample(counts.matrix)[:, counts.expressed[: len(counts.var)]]
    return logs.totals_before(values, counts.base or logs.NO_LOG)
