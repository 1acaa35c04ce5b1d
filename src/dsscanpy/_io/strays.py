"""Rows and columns of a table that have the name of nothing known, yet are no genes or cells."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata import AnnData

from dsscanpy._io import names, table_layout

if TYPE_CHECKING:
    from collections.abc import Sequence

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._io.request import Request

_FEW = 0.1  # of the rows or columns; more that are odd are what the table is made of
_FEWEST_PARTS = 20  # of a total; among fewer genes, one may well outweigh the rest
_ROUNDING = 1e-4  # of a sum of fractions


def moved_aside(adata: AnnData, request: Request) -> AnnData:
    """With such genes as columns of `obs`, and such cells as columns of `var`."""
    counts, obs, var = adata.X, adata.obs, adata.var
    odd_cells, odd_genes = _measurements(counts)
    odd_cells |= _among_barcodes(obs.index)
    odd_cells &= ~obs.index.isin(request.keep)
    odd_genes &= ~var.index.isin(request.keep)
    odd_cells |= _total(counts, ~odd_cells, ~odd_genes, exact=True) & ~obs.index.isin(request.keep)
    odd_genes |= _total(counts.T, ~odd_genes, ~odd_cells) & ~var.index.isin(request.keep)
    if not (odd_cells.any() or odd_genes.any()):
        return adata
    obs = _with_columns(obs, counts[:, odd_genes], var.index[odd_genes])[~odd_cells]
    var = _with_columns(var, counts[odd_cells].T, adata.obs_names[odd_cells])[~odd_genes]
    return AnnData(counts[~odd_cells][:, ~odd_genes], obs=obs, var=var)


def typed(values: Sequence[str]) -> pd.Series:
    """As numbers, if no word is among them."""
    column = pd.Series(list(values), dtype=object)
    numbers = pd.to_numeric(column, errors="coerce")
    unparsed = column[numbers.isna()].unique()
    is_lost = any(table_layout.is_text(x) or table_layout.NUMBER.fullmatch(x) for x in unparsed)
    return column if is_lost else numbers


def _measurements(counts: Csr) -> tuple[Array, Array]:
    """A few cells, or a few genes, that are mostly fractions or negative while no other is."""
    cells, genes = (np.zeros(n, dtype=bool) for n in counts.shape)
    places = np.flatnonzero((counts.data < 0) | (counts.data != np.floor(counts.data)))
    if not 0 < len(places) <= 2 * _FEW * counts.nnz:
        return cells, genes
    rows, columns = np.searchsorted(counts.indptr, places, "right") - 1, counts.indices[places]
    by_cell = 3 * np.bincount(rows, minlength=len(cells)) > len(genes)
    by_gene = 3 * np.bincount(columns, minlength=len(genes)) > len(cells)
    if max(by_cell.mean(), by_gene.mean()) > _FEW or not (by_cell[rows] | by_gene[columns]).all():
        return cells, genes
    return by_cell, by_gene


def _among_barcodes(cells: pd.Index) -> Array:
    """A few names at either end that are no barcodes, where all others are."""
    other = np.array([not names.BARCODE.search(name) for name in cells])
    ends = np.logical_and.accumulate(other) | np.logical_and.accumulate(other[::-1])[::-1]
    return other & ((other == ends).all() and other.mean() <= _FEW)


def _total(matrix: Csr, rows: Array, columns: Array, *, exact: bool = False) -> Array:
    """Mark the row that is the sum of the other `rows`, or unless `exact` at least that."""
    sums = np.where(rows, matrix @ columns.astype(np.float32), -np.inf)
    found = np.arange(len(sums)) == sums.argmax()
    own, rest = ((mark.astype(np.float64) @ matrix)[columns] for mark in (found, rows & ~found))
    enough = own >= (1 - _ROUNDING) * rest
    if exact or rows.sum() <= _FEWEST_PARTS:
        enough &= own <= (1 + _ROUNDING) * rest
    return found & (bool(enough.all()) and np.count_nonzero(sums > 0) > 2)


def _with_columns(frame: pd.DataFrame, values: Csr, labels: pd.Index) -> pd.DataFrame:
    added = pd.DataFrame(values.toarray(), columns=labels)
    return pd.concat([frame.reset_index(drop=True), added], axis=1).set_axis(frame.index)
