"""Getting counts back from values that were divided by a size factor, and perhaps logged.

Without the log, a cell's values are whole multiples of one unit, which is one molecule.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.pca.logs import LARGEST_LOG, LOG_BASES, NO_LOG
from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# This is the relative error of a float32 after a log.
_EXACT = 4e-6
# This is that of a file with three decimals, in which only a smallest count of 1 beats chance.
_ROUNDED = 4e-3
# A cell's smallest count is at most this. It is 1, except in small panels and in read counts.
_LARGEST_SMALLEST = 200
# Values over this many times the smallest have lost their last digits to the log.
_TELLING = 1000
# Where only a cell's total is wanted, this many of its values settle the unit.
_WITNESSES = 64
# A cell needs this many small multiples. Values without a unit give one or two by chance.
_SMALL_PER_CELL = 4
# A base can be judged from this many values between 2 and 50 units.
_FEWEST_MULTIPLES = 10


def base_of(sample: Csr) -> float | None:
    """The base of the log that these cells' values were taken to, or `NO_LOG`; None if neither."""
    if not sample.nnz or not np.isfinite(sample.data).all() or sample.data.min() < 0:
        return None
    for base in (*(LOG_BASES if sample.data.max() < LARGEST_LOG else ()), NO_LOG):
        counts = counts_of(sample, base).data
        telling = ((counts > 1) & (counts < 50)).sum() >= _FEWEST_MULTIPLES or (counts == 1).all()
        # Large multiples prove nothing, so each cell needs a few small ones.
        witnessed = (counts < 50).sum() >= min(_SMALL_PER_CELL * sample.shape[0], len(counts) / 2)
        if telling and witnessed and np.isnan(counts).mean() < 0.5:
            return base
    return None


def counts_of(rows: Any, base: float, genes: Array | None = None) -> Block:
    """The counts behind these rows. A cell that has no unit gets NaN.

    Columns that are not `genes` get zeros, since antibodies are normalised in other ways.
    """
    block = _only(Block.of(rows), genes)
    return block._replace(data=_counts(block.indptr, block.data, np.log(base) if base else 0.0))


def totals_of(rows: Any, base: float | None, genes: Array) -> Array:
    """The row sums of `counts_of`, within rounding and several times faster.

    A `base` of None means that the values are counts. Negative values give NaN.
    """
    indptr, indices, data = _only(Block.of(rows), genes)
    if base is not None:
        return _totals(indptr, data, np.log(base) if base else 0.0)
    sums = Edges(indptr, indices, len(genes)).row_sums(data)
    return sums if data.min(initial=0) >= 0 else np.full(len(sums), np.nan)


def _only(block: Block, genes: Array | None) -> Block:
    if genes is None or genes.all():
        return block
    return block._replace(data=np.where(genes[block.indices], block.data, 0))


@compiled
def _counts(indptr: Array, data: Array, log_base: float) -> Array:
    out = np.empty_like(data)
    for i in range(len(indptr) - 1):
        row = data[indptr[i] : indptr[i + 1]]
        values, smallest = np.empty(len(row)), np.inf
        last, plain = np.float32(0), 0.0
        for k in range(len(row)):
            if row[k] != last:  # Most of a cell's values are its smallest.
                last, plain = row[k], np.expm1(row[k] * log_base) if log_base else row[k]
            values[k] = plain
            smallest = plain if 0 != plain < smallest else smallest
        unit = _unit(values, smallest) if smallest > 0 else np.nan
        for k in range(len(row)):
            out[indptr[i] + k] = np.rint(values[k] / unit)
    return out


@vectorised
def _totals(indptr: Array, data: Array, log_base: float) -> Array:
    out, exponents = np.zeros(len(indptr) - 1), np.empty(len(data) + simd.LANES, dtype=np.float32)
    for i in range(len(out)):
        row, total, smallest = data[indptr[i] : indptr[i + 1]], 0.0, np.inf
        for k in range(len(row)):
            exponents[k] = -row[k] * np.float32(log_base)
        for k in range(len(row)):
            smallest = row[k] if 0 != row[k] < smallest else smallest
            total += 0 if log_base else row[k]
        exponents[len(row) : len(row) + simd.LANES] = 0
        for at in range(0, len(row) if log_base else 0, simd.LANES):
            total += simd.total(1 / simd.exp(simd.floored(simd.load(exponents, at))) - 1)
        if total == 0:
            continue
        witnesses = row[:: 1 + len(row) // _WITNESSES].astype(np.float64)
        values: Array = np.append(witnesses, np.float32(smallest))
        values = np.expm1(values * log_base) if log_base else values
        out[i] = np.rint(total / _unit(values, values[-1])) if values[-1] > 0 else np.nan
    return out


@compiled
def _unit(values: Array, smallest: float) -> float:
    for count in range(1, _LARGEST_SMALLEST + 1):
        unit = _refined(values, smallest, count, _EXACT)
        if unit == unit:
            return unit
    return _refined(values, smallest, 1, _ROUNDED)


@compiled
def _refined(values: Array, smallest: float, count: int, tolerance: float) -> float:
    """The best unit if `smallest` is `count` of them; NaN if the values are not its multiples."""
    unit, total, multiples = smallest / count, 0.0, 0.0
    for value in values:
        multiple = value / unit
        whole = np.rint(multiple)
        if multiple < min(_TELLING * count, 0.25 / tolerance):
            if abs(multiple - whole) > tolerance * multiple:
                return np.nan
            total, multiples = total + value, multiples + whole
    return total / multiples if multiples else unit
