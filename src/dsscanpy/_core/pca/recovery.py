"""Getting counts back from values that were divided by a size factor, and perhaps logged.

Without the log, a cell's values are whole multiples of one unit, which is one molecule. A unit is
accepted only if it gives every one of the cell's values again, to the last digit that was saved.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from dsscanpy._core.pca.blocks import Block
from dsscanpy._core.pca.count_detection import are_whole, transformation
from dsscanpy._core.pca.logs import LARGEST_LOG, LOG_BASES, NO_LOG
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# This is the relative error of a float32 after a log.
_FLOAT32 = 4e-6
# A log is always allowed the error of six decimals, which float32 cannot tell from none.
_PRINTED = 5e-7
# Files may be rounded to up to this many decimals.
_MOST_DECIMALS = 5
# With fewer than this, neighbouring counts get the same value, and only exact values will do.
_FEWEST_DECIMALS = 2
# A unit must be this many times its rounding error, or any values would be its multiples.
_RESOLVED = 20
# A cell's smallest count is at most this. It is 1, except in small panels and in read counts.
_LARGEST_SMALLEST = 200
# A count below this is small. Large multiples of a unit prove nothing.
_SMALL = 50
# A cell needs this many small multiples. Values without a unit give one or two by chance.
_SMALL_PER_CELL = 4
# A recipe can be judged from this many small counts above 1.
_FEWEST_MULTIPLES = 10
# This prime is the size of the table in which a cell's distinct values are looked up.
_SLOTS = 1021


class Recipe(NamedTuple):
    """The base of the log, or `NO_LOG`, and how far rounding may have moved a value."""

    base: float
    rounding: float = 0

    @classmethod
    def of(cls, sample: Csr, rounding: float | None = None) -> Recipe | None:
        """The one that gives counts for most of these cells. Their decimals show the `rounding`."""
        if not sample.nnz or not np.isfinite(sample.data).all() or sample.data.min() < 0:
            return None
        if rounding is None:
            decimals = _decimals_of(sample.data) or 0
            rounding = 0.5 * 10**-decimals if decimals >= _FEWEST_DECIMALS else 0
        # Any whole number is the log of some count.
        may_be_logs = sample.data.max() < LARGEST_LOG and not are_whole(sample.data)
        for base in (*(LOG_BASES if may_be_logs else ()), NO_LOG):
            found = cls(base, rounding).counts(sample).matrix(sample.shape[1])
            if _are_counts(found) and not _counts_last_decimal(sample, found):
                return cls(base, rounding)
        return None

    def counts(self, rows: Any, wanted: Array | None = None) -> Block:
        """The counts behind these rows. A cell that has no unit gets NaN.

        Columns that are not `wanted` get zeros, since antibodies are normalised in other ways.
        """
        block, log_base = _only(Block.of(rows), wanted), np.log(self.base) if self.base else 0.0
        data = np.ascontiguousarray(block.data)
        counts = _counts(block.indptr, data, data.view(np.uint32), log_base, float(self.rounding))
        return block._replace(data=counts)


def totals_of(rows: Any, recipe: Recipe | None, genes: Array) -> Array:
    """Each cell's counts of `genes`; NaN if it has none. Without a `recipe` they are stored."""
    indptr, indices, data = recipe.counts(rows, genes) if recipe else _only(Block.of(rows), genes)
    sums = Edges(indptr, indices, len(genes)).row_sums(data)
    return np.full(len(sums), np.nan) if (data < 0).any() else sums


def _only(block: Block, wanted: Array | None) -> Block:
    if wanted is None or wanted.all():
        return block
    return block._replace(data=np.where(wanted[block.indices], block.data, 0))


def _decimals_of(values: Array) -> int | None:
    """None if they are not rounded. Values under 1 are passed over, since they may keep more."""
    values = (values[values >= 1] if values.max() >= 1 else values).astype(np.float32)
    tried = range(_MOST_DECIMALS + 1)
    return next(
        (k for k in tried if (values.astype(float).round(k).astype("f4") == values).all()), None
    )


def _are_counts(found: Csr) -> bool:
    counts = found.data
    telling = ((counts > 1) & (counts < _SMALL)).sum() >= _FEWEST_MULTIPLES or (counts == 1).all()
    witnessed = (counts < _SMALL).sum() >= min(_SMALL_PER_CELL * found.shape[0], len(counts) / 2)
    if not (telling and witnessed and np.isnan(counts).mean() < 0.5):
        return False
    # Values may have been rounded before their log was taken.
    return transformation(found[np.isfinite(np.ravel(found.sum(axis=1)))]) is None


def _counts_last_decimal(values: Csr, found: Csr) -> bool:
    """Rounded values are all multiples of their last decimal, which is no molecule."""
    if (decimals := _decimals_of(values.data)) is None:
        return False
    return bool(np.isclose(found.data, values.data * 10**decimals).mean() > 0.5)


@compiled
def _counts(indptr: Array, data: Array, bits: Array, log_base: float, rounding: float) -> Array:
    out, longest = np.empty_like(data), 1
    for i in range(len(indptr) - 1):
        longest = max(longest, indptr[i + 1] - indptr[i])
    absolute = max(rounding, _PRINTED) * log_base if log_base else rounding
    relative = _FLOAT32 + rounding * log_base
    # Rounding hides the fractions that would show a smallest count above 1.
    most = 1 if rounding else _LARGEST_SMALLEST
    # A cell has few distinct values, so each is worked out once, and found again by its bits.
    originals, values = np.empty(longest, np.float32), np.empty(longest)
    slots, places = np.zeros(_SLOTS, np.int64), np.empty(longest, np.int64)
    for i in range(len(indptr) - 1):
        n, smallest = 0, np.inf
        for k in range(indptr[i], indptr[i + 1]):
            slot = np.uint32(bits[k]) % np.uint32(_SLOTS)
            if slots[slot] >= n or originals[slots[slot]] != data[k]:
                plain = math.expm1(data[k] * log_base) if log_base else data[k]
                slots[slot], originals[n], values[n], n = n, data[k], plain, n + 1
                smallest = plain if 0 != plain < smallest else smallest
            places[k - indptr[i]] = slots[slot]
        unit = 1.0 if smallest == np.inf else np.nan
        error, count = relative * smallest + absolute, 1
        while unit != unit and count <= most and _RESOLVED * error < smallest:
            low, high = (smallest - error) / count, (smallest + error) / count
            unit, count = _unit(values[:n], low, high, relative, absolute), count + 1
        for k in range(n):
            values[k] = np.rint(values[k] / unit)
        for k in range(indptr[i], indptr[i + 1]):
            out[k] = values[places[k - indptr[i]]]
    return out


@compiled
def _unit(values: Array, low: float, high: float, relative: float, absolute: float) -> float:
    """A unit between `low` and `high` of which all values are multiples, or else NaN.

    A value that can be only one multiple narrows the range, which may then settle larger ones.
    """
    before = np.inf
    while high - low < 0.5 * before:
        before = high - low
        for value in values:
            error = relative * value + absolute
            fewest, most = np.ceil((value - error) / high), np.floor((value + error) / low)
            if not fewest <= most:
                return np.nan
            if fewest == most > 0:
                low, high = max(low, (value - error) / most), min(high, (value + error) / most)
    return (low + high) / 2
