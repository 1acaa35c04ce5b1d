"""Rows and columns of a table that have the name of nothing known, yet are no genes or cells."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from dsscanpy._io import axis_names

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._io.read_options import ReadOptions

# If more than this share of the rows or columns are odd, they are what the table is made of.
_FEW = 0.1
# Among fewer genes than this, one may well outweigh the rest without being their total.
_FEWEST_PARTS = 20
# An end of a table has at most this many rows or columns of annotation.
_MOST_AT_AN_END = 10
# A supposed cell is in doubt if its total is this many times the median.
_LARGE = 10
# Any deep cell reaches this rank correlation with the sum of the others.
_FOLLOWS = 0.5
# A sum of fractions may be off by this share.
_ROUNDING = 1e-4


def moved_aside(adata: AnnData, options: ReadOptions) -> AnnData:
    """Move false genes to columns of `obs`, and false cells to columns of `var`."""
    counts, obs, var = adata.X, adata.obs, adata.var
    odd_cells, odd_genes = _measurements(counts)
    odd_cells = _unless_known(odd_cells, obs.index) | _unlike_a_cell(counts)
    odd_cells |= _at_the_ends(np.array([not axis_names.BARCODE.search(name) for name in obs.index]))
    odd_genes = _unless_known(odd_genes, var.index)
    odd_genes |= _at_the_ends(np.asarray(var.index.str.contains("[ =]"), dtype=bool))
    free_cells, free_genes = ~obs.index.isin(options.keep), ~var.index.isin(options.keep)
    odd_cells, odd_genes = odd_cells & free_cells, odd_genes & free_genes
    odd_cells |= _total(counts, ~odd_cells, ~odd_genes, None) & free_cells
    odd_genes |= _total(counts.T, ~odd_genes, ~odd_cells, var.index) & free_genes
    if not (odd_cells.any() or odd_genes.any()):
        return adata
    obs = _with_columns(obs, counts[:, odd_genes], var.index[odd_genes])[~odd_cells]
    var = _with_columns(var, counts[odd_cells].T, adata.obs_names[odd_cells])[~odd_genes]
    return AnnData(counts[~odd_cells][:, ~odd_genes], obs=obs, var=var)


def _measurements(counts: Csr) -> tuple[Array, Array]:
    """Mark the few cells or genes that hold scores or shares while all others hold counts."""
    cells, genes = (np.zeros(n, dtype=bool) for n in counts.shape)
    places = np.flatnonzero((counts.data < 1) & (counts.data != 0))
    if not 0 < len(places) <= 2 * _FEW * counts.nnz:
        return cells, genes
    rows, columns = np.searchsorted(counts.indptr, places, "right") - 1, counts.indices[places]
    by_cell = 3 * np.bincount(rows, minlength=len(cells)) > len(genes)
    by_gene = 3 * np.bincount(columns, minlength=len(genes)) > len(cells)
    if max(by_cell.mean(), by_gene.mean()) > _FEW or not (by_cell[rows] | by_gene[columns]).all():
        return cells, genes
    return by_cell, by_gene


def _unless_known(odd: Array, labels: pd.Index) -> Array:
    return odd & ~labels.isin([name for name in labels[odd] if axis_names.is_cell_or_gene(name)])


def _unlike_a_cell(counts: Csr) -> Array:
    """Lengths and places are large, never 0, and do not follow the genes' expression."""
    totals = np.ravel(counts.sum(axis=1))
    odd = (np.diff(counts.indptr) == counts.shape[1]) & (totals > _LARGE * np.median(totals))
    if not 0 < odd.sum() <= _FEW * len(odd) or counts.shape[1] < _FEWEST_PARTS:
        return np.zeros_like(odd)
    usual = pd.Series((~odd).astype(np.float32) @ counts).rank()
    for k in np.flatnonzero(odd):
        ranks = pd.Series(counts[k].data).rank()
        odd[k] = ranks.nunique() == 1 or ranks.corr(usual) < _FOLLOWS
    return odd


def _at_the_ends(other: Array) -> Array:
    """Keep the marks on names of another kind, if those are few and stand first or last."""
    near = np.ones(len(other), dtype=bool)
    near[(reach := min(_MOST_AT_AN_END, int(_FEW * len(other)))) : len(other) - reach] = False
    return other & bool((near | ~other).all() and other.mean() <= _FEW)


def _total(matrix: Csr, rows: Array, columns: Array, genes: pd.Index | None) -> Array:
    """Mark the row that is the sum of the other `rows`.

    A total from before a filter is more than that. So is a gene such as HBB, but it has a symbol.
    """
    sums = np.where(rows, matrix @ columns.astype(np.float32), -np.inf)
    largest = np.arange(len(sums)) == sums.argmax()
    own, rest = ((mark.astype(np.float64) @ matrix)[columns] for mark in (largest, rows & ~largest))
    enough = own >= (1 - _ROUNDING) * rest
    is_word = genes is not None and re.fullmatch(r"[a-z][A-Za-z_. ]{2,}", genes[sums.argmax()])
    if not is_word or rows.sum() <= _FEWEST_PARTS:
        enough &= own <= (1 + _ROUNDING) * rest
    return largest & (bool(enough.all()) and np.count_nonzero(sums > 0) > 2)


def _with_columns(frame: pd.DataFrame, values: Csr, labels: pd.Index) -> pd.DataFrame:
    added = pd.DataFrame(values.toarray(), columns=labels)
    return pd.concat([frame.reset_index(drop=True), added], axis=1).set_axis(frame.index)
