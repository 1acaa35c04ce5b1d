"""A cell's depth is its counts of genes, with those that a selection has cut away."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsscanpy._core.pca import logs
from dsscanpy._core.pca.count_detection import are_whole, is_constant
from dsscanpy._errors import CountsWarning
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import messages
from dsscanpy._store.counts import features
from dsscanpy._store.counts.count_matrix import SAME, CountMatrix

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array

# A filter keeps this share of the genes that are seen, where a selection of genes does not.
_MOST_GENES = 0.5
# Or it keeps this share of the counts.
_MOST_COUNTS = 0.8
# Dropping ribosomal genes leaves more than this share of the totals in `obs`.
_MUCH_LESS = 0.5
# Filtering out rare genes changes the logs of the cells' totals by less than this spread.
_UP_TO_DATE = 0.05


def is_flagged(var: pd.DataFrame) -> bool:
    """Whether only genes that are marked as variable are left."""
    if "highly_variable" not in var:
        return False
    return set(var["highly_variable"][~features.other_than_genes(var)]) == {True}


def of_raw(adata: AnnData) -> CountMatrix | None:
    """The counts of `raw`. Genes that were filtered out, and not cut by a selection, stay out."""
    if getattr(adata, "raw", None) is None or adata.raw.X is None:
        return None
    raw = CountMatrix.of_raw(adata).usable()
    if raw is None or not (raw.recipe or (raw.sample.nnz and are_whole(raw.sample.data))):
        return None
    if adata.n_vars and adata.var_names.isin(raw.no_genes).all() and not raw.genes.all():
        return None  # The genes were removed on purpose.
    if is_flagged(adata.var) or len(raw.var) <= adata.n_vars:
        return raw
    kept, totals = raw.var.index.isin(adata.var_names), np.ravel(raw.sample.sum(axis=0))
    few_genes = adata.n_vars < _MOST_GENES * np.count_nonzero(totals)
    if few_genes and np.nansum(totals[kept[raw.genes]]) < _MOST_COUNTS * np.nansum(totals):
        return raw
    return replace(raw, kept=kept if has_all_genes(adata, raw) else np.ones_like(kept))


def has_all_genes(adata: AnnData, raw: CountMatrix) -> bool:
    """Whether `raw` has each gene of `X` under its name."""
    return bool(adata.var_names.difference(raw.var.index).isin(raw.no_genes).all())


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
    if counts.totals is not None or (listed := _totals_of_genes(adata, counts)) is None:
        return counts
    (column, totals), left = listed, counts.sample_totals
    given = counts.sampled(totals)
    is_more = given.sum() > np.nansum(left) and not (given < (1 - SAME) * left).any()
    if not (is_more and _fit_x(adata, totals)):
        return counts
    messages.note(f"`{counts.name}` holds only some genes: taking depth from `obs[{column!r}]`")
    return replace(counts, totals=totals, kept=None)


def _totals_of_genes(adata: AnnData, counts: CountMatrix) -> tuple[str, Array] | None:
    """Beside antibodies and the like, the totals of `obs` count those too."""
    return listed_totals(adata) if counts.genes.all() else None


def _fit_x(adata: AnnData, totals: Array) -> bool:
    """Whether these are the totals that `X` was divided by, if that was before the cut."""
    main = None if matrices.main(adata) is None else CountMatrix.of(adata, None).usable()
    if main is None or main.recipe is None or _has_one_total(main):
        return True
    molecules = main.sample_totals
    seen = molecules > 0
    units = logs.totals_before(main.values, main.recipe.base)[seen] / molecules[seen]
    return (
        is_constant(units) or float(np.log(units * main.sampled(totals)[seen]).std()) < _UP_TO_DATE
    )


def _has_one_total(counts: CountMatrix) -> bool:
    """Whether these very genes were normalised."""
    recipe = counts.recipe
    return recipe is not None and is_constant(logs.totals_before(counts.values, recipe.base))


def warn_if_cut(adata: AnnData, counts: CountMatrix) -> None:
    """Say so if genes seem to be cut away, and the true depth is not known."""
    if counts.totals is not None:
        return
    share = np.nan
    if listed := _totals_of_genes(adata, counts):
        share = np.nanmedian(counts.sample_totals / np.maximum(counts.sampled(listed[1]), 1))
    # A small panel is all variable without having lost a gene.
    is_whole = share > 1 - SAME or _has_one_total(counts)
    if is_flagged(counts.var) and not is_whole:
        messages.warn(
            CountsWarning,
            f"`{counts.name}` holds only variable genes, and neither `adata.raw` nor "
            "`obs['total_counts']` has the cells' depth in genes alone. Depth is taken from these "
            "genes, which distorts types that express many of them. Run `ds.pp.pca` before "
            "cutting the genes: it needs no selection.",
        )
    elif listed and share < _MUCH_LESS and not is_flagged(counts.var):
        messages.warn(
            CountsWarning,
            f"`{counts.name}` holds only {share:.0%} of `obs[{listed[0]!r}]`, and depth is taken "
            "from what it holds. If it was cut to variable genes, set "
            "`adata.var['highly_variable'] = True` to take the depth from that column. If the "
            "column is out of date, or counts antibodies, delete it.",
        )
