"""Sparse patterns, and loops over their entries."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.runtime.simd import item
from dsscanpy._core.types import Array, Csr

# Not far below this, `exp` is slow or gives zero.
LOG_TINY = -600.0
# The same holds for this in float32.
_LOG_TINY_SINGLE = -80.0
# This is far above any balanced log weight, yet sums and squares of such weights stay finite.
LOG_HUGE = 50.0
# A run of rows with this many entries is worth handing to a thread.
_SPAN_ENTRIES = 262_144
# For the lightest loops, up to this many such runs are joined.
_JOINED_SPANS = 4
# No column has this number.
_BEYOND = 2**62


@dataclass(frozen=True)
class Edges:
    """The pattern of a CSR matrix with sorted rows. Values are kept beside it, as flat arrays."""

    indptr: Array
    indices: Array
    n_columns: int

    @classmethod
    def of(cls, matrix: Csr) -> Edges:
        """The pattern of `matrix`."""
        return cls(matrix.indptr, matrix.indices, matrix.shape[1])

    @classmethod
    def directed(cls, neighbors: Array, n_columns: int) -> Edges:
        """Read a table of each row's distinct columns, in which -1 marks an empty place."""
        ordered = np.sort(neighbors, axis=1)
        filled = ordered >= 0
        indptr = np.concatenate([[0], np.cumsum(filled.sum(axis=1))])
        indices = ordered.ravel() if indptr[-1] == ordered.size else ordered[filled]
        flags = np.ones(len(indices), dtype=bool)
        return cls.of(sparse.csr_matrix((flags, indices, indptr), (len(neighbors), n_columns)))

    @classmethod
    def between(cls, rows: Array, columns: Array, n: int) -> Edges:
        """Link `rows[k]` to `columns[k]`. Pairs may repeat."""
        pairs = sparse.coo_matrix((np.ones(len(rows), dtype=bool), (rows, columns)), (n, n))
        return cls.of(pairs.tocsr())

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    @property
    def degree(self) -> Array:
        """The number of entries in each row."""
        return np.diff(self.indptr)

    @property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.n, dtype=self.indices.dtype), self.degree)

    @cached_property
    def spans(self) -> list[slice]:
        """Runs of rows with about equally many entries."""
        cuts = np.searchsorted(self.indptr, np.arange(_SPAN_ENTRIES, len(self), _SPAN_ENTRIES))
        bounds = np.unique(np.concatenate([[0], cuts, [self.n]])).tolist()
        return [slice(start, stop) for start, stop in pairwise(bounds)]

    @cached_property
    def long_spans(self) -> list[slice]:
        """Fewer runs, for a loop so light that handing out `spans` would take as long."""
        spans = self.spans
        runs = workers.spans(len(spans), min(_JOINED_SPANS, -(-len(spans) // _JOINED_SPANS)))
        return [slice(spans[run.start].start, spans[run.stop - 1].stop) for run in runs]

    def entries(self, rows: slice) -> slice:
        """Where the values of `rows` lie."""
        return slice(self.indptr[rows.start], self.indptr[rows.stop])

    def part(self, rows: slice) -> Edges:
        """Cut out a run of rows, and number them from 0."""
        indptr = self.indptr[rows.start : rows.stop + 1]
        return Edges(indptr - indptr[0], self.indices[self.entries(rows)], self.n_columns)

    def of_rows(self, rows: Array) -> Edges:
        """Cut out any sorted `rows`, and number them from 0."""
        if rows[-1] - rows[0] == len(rows) - 1:
            return self.part(slice(rows[0], rows[-1] + 1))
        degree = self.indptr[rows + 1] - self.indptr[rows]
        indptr = np.append(0, np.cumsum(degree)).astype(self.indptr.dtype)
        places = np.repeat(self.indptr[rows] - indptr[:-1], degree) + np.arange(indptr[-1])
        return Edges(indptr, self.indices[places], self.n_columns)

    def matrix(self, values: Array | None = None) -> Csr:
        """A CSR matrix with this pattern, sharing its buffers."""
        data = np.ones(len(self), dtype=bool) if values is None else values
        return sparse.csr_matrix((data, self.indices, self.indptr), (self.n, self.n_columns))

    def symmetric(self) -> Edges:
        """Add the reverse of every edge."""
        return self.union(Edges.of(self.matrix().tocsc()))

    def union(self, other: Edges) -> Edges:
        """Add the edges of `other`. SciPy's sum would take twice the memory, and one thread."""
        indptr = np.zeros(self.n + 1, np.int64)

        def merge(rows: slice, indices: Array) -> None:
            _merge(rows.start, rows.stop, self.indptr, self.indices, other.indptr, other.indices,
                   indptr, indices)  # fmt: skip

        workers.run_local(merge, self.spans, np.empty(0, np.int32))
        dtype = np.int32 if np.cumsum(indptr, out=indptr)[-1] < 2**31 else np.int64
        workers.run_local(merge, self.spans, indices := np.empty(indptr[-1], dtype))
        return Edges(indptr.astype(dtype), indices, self.n_columns)

    def where(self, keep: Array) -> Edges:
        """Select the entries that `keep` marks."""
        indptr = np.zeros_like(self.indptr)
        _count_kept(self.indptr, keep, indptr)
        return Edges(indptr, _compressed(self.indices, keep, indptr[-1]), self.n_columns)

    def with_values(self, keep: Array, values: Array) -> tuple[Edges, Array]:
        """Select the entries that `keep` marks, and their `values`."""
        kept = self.where(keep)
        return kept, _compressed(values, keep, len(kept))

    def only_rows(self, rows: Array) -> Edges:
        """Empty all rows but a few sorted ones, which keep their numbers."""
        degree = np.zeros(self.n, dtype=self.indptr.dtype)
        degree[rows] = self.indptr[rows + 1] - self.indptr[rows]
        indptr = np.append(0, np.cumsum(degree)).astype(degree.dtype)
        return Edges(indptr, self.of_rows(rows).indices, self.n_columns)

    def renumbered(self, values: Array, new: Array) -> Csr:
        """The matrix with row and column `i` moved to `new[i]`, and its rows sorted again."""
        degree = np.empty_like(self.degree)
        degree[new] = self.degree
        indptr = np.append(0, np.cumsum(degree)).astype(self.indptr.dtype)
        moved, data = Edges(indptr, np.empty_like(self.indices), self.n), np.empty_like(values)
        labels, longest = new.astype(self.indices.dtype), degree.max()

        def fill(rows: slice) -> None:
            _renumber(rows.start, rows.stop, self.indptr, self.indices, values, labels, indptr,
                      moved.indices, data, np.empty(longest, labels.dtype))  # fmt: skip

        workers.run_local(fill, self.spans)
        return moved.matrix(data)

    def row_sums(self, values: Array) -> Array:
        """Sum `values` along each row, in float64."""
        _sum_rows(self.indptr, values, out := np.empty(self.n))
        return out

    def times(self, values: Array, vector: Array) -> Array:
        """Multiply the matrix of `values` by one `vector`, in float64 and on all threads."""
        out = np.empty(self.n)

        def fill(rows: slice) -> None:
            _product(rows.start, rows.stop, self.indptr, self.indices, values, vector, out)

        workers.run_local(fill, self.long_spans)
        return out

    def row_maxima(self, values: Array) -> Array:
        """The largest of `values` in each row; minus infinity in an empty one."""
        out, filled = np.full(self.n, -np.inf, values.dtype), self.degree > 0
        out[filled] = np.maximum.reduceat(values, self.indptr[:-1][filled])
        return out

    def shifted(
        self,
        values: Array,
        by_row: Array,
        by_column: Array,
        scale: float = 1,
        out: Array | None = None,
    ) -> Array:
        """`scale * values_ij + (by_row_i + by_column_j)`, in float64 unless `out` is given."""
        out = np.empty(len(self)) if out is None else out

        def fill(rows: slice) -> None:
            _shift(rows.start, rows.stop, self.indptr, self.indices, values, float(scale),
                   by_row, by_column, out)  # fmt: skip

        workers.run_local(fill, self.spans)
        return out

    def scaled_sums(self, log_weights: Array, u: Array, out: Array | None = None) -> Array:
        """The row sums of `exp(log_weights_ij + u_i + u_j)`, which only `out` would keep."""
        sums = np.empty(self.n)

        def fill(rows: slice) -> None:
            part, logs = self.part(rows), log_weights[self.entries(rows)]
            weights = np.empty_like(logs) if out is None else out[self.entries(rows)]
            _shift(0, part.n, part.indptr, part.indices, logs, 1.0, u[rows], u, weights)
            _bounded_exp(weights)
            _sum_rows(part.indptr, weights, sums[rows])

        workers.run_local(fill, self.spans)
        return sums

    def reaching(self, values: Array, threshold: Array) -> Array:
        """Mark the values that reach the threshold of their row or of their column."""
        keep = np.empty(len(self), dtype=bool)
        _reaching(self.indptr, self.indices, values, threshold, keep)
        return keep

    def softmax(self, log_weights: Array) -> Csr:
        """The matrix of `exp(log_weights)`, with each row scaled to sum 1."""
        log_sums = self.log_row_sums(log_weights)
        return self.matrix(self.exp(self.shifted(log_weights, -log_sums, np.zeros(self.n_columns))))

    def log_row_sums(self, log_weights: Array) -> Array:
        """The log of each row's sum of `exp(log_weights)`."""
        largest = self.row_maxima(log_weights).astype(np.float64)
        relative = self.exp(self.shifted(log_weights, -largest, np.zeros(self.n_columns)))
        return largest + np.log(self.row_sums(relative))

    def exp(self, log_weights: Array) -> Array:
        """Overwrite `log_weights` with their exponentials, kept finite and above zero."""
        workers.run_local(lambda rows: _bounded_exp(log_weights[self.entries(rows)]), self.spans)
        return log_weights

    def largest(self, values: Array, k: int) -> Array:
        """Positions of each row's `k` largest values, largest first; -1 pads a shorter row."""
        out = np.full((self.n, k), -1, dtype=self.indptr.dtype)

        def fill(rows: slice) -> None:
            _largest(rows.start, rows.stop, self.indptr, values, np.empty(k, values.dtype), out)

        workers.run_local(fill, self.spans)
        return out


def _bounded_exp(values: Array) -> None:
    lowest = LOG_TINY if values.dtype == np.float64 else _LOG_TINY_SINGLE
    np.exp(np.clip(values, lowest, LOG_HUGE, out=values), out=values)


@in_place
def _merge(
    start: int,
    stop: int,
    first_indptr: Array,
    first: Array,
    second_indptr: Array,
    second: Array,
    indptr: Array,
    out: Array,
) -> None:
    """Merge sorted rows into `out`. If that is empty, write only their lengths to `indptr`."""
    for i in range(start, stop):
        left = first[first_indptr[i] : first_indptr[i + 1]]
        right = second[second_indptr[i] : second_indptr[i + 1]]
        a, b, size = 0, 0, 0
        while a < len(left) or b < len(right):
            x = np.int64(item(left, a)) if a < len(left) else _BEYOND
            y = np.int64(item(right, b)) if b < len(right) else _BEYOND
            if len(out):
                out[np.uint64(indptr[i] + size)] = min(x, y)
            a, b, size = a + int(x <= y), b + int(y <= x), size + 1
        if not len(out):
            indptr[i + 1] = size


@in_place
def _count_kept(indptr: Array, keep: Array, out: Array) -> None:
    for i in range(len(indptr) - 1):
        count = 0
        for at in range(indptr[i], indptr[i + 1]):
            count += keep[at]
        out[i + 1] = out[i] + count


def _compressed(values: Array, keep: Array, size: int) -> Array:
    """`values[keep]`, without the branch that random marks would keep missing."""
    out, bits = np.empty(size + 1, values.dtype), f"i{values.itemsize}"
    _compress(values.view(bits), keep, out.view(bits))  # All types of one width share a loop.
    return out[:size]


@in_place
def _compress(values: Array, keep: Array, out: Array) -> None:
    at = np.uint64(0)
    for k in range(len(values)):
        out[at] = values[k]
        at += np.uint64(keep[k])


@in_place
def _reaching(indptr: Array, indices: Array, values: Array, threshold: Array, keep: Array) -> None:
    for i in range(len(threshold)):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            keep[at] = values[at] >= min(threshold[i], threshold[np.uint64(indices[at])])


@in_place
def _renumber(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    new: Array,
    new_indptr: Array,
    new_indices: Array,
    new_values: Array,
    buffer: Array,
) -> None:
    for i in range(start, stop):
        labels = buffer[: indptr[i + 1] - indptr[i]]
        for k in range(len(labels)):
            labels[k] = new[indices[indptr[i] + k]]
        for k in range(len(labels)):  # Rows are short. Counting vectorises; sorting would branch.
            label, rank = labels[k], np.int32(0)
            for other in range(len(labels)):
                rank = np.int32(rank + (labels[other] < label))
            at = new_indptr[new[i]] + rank
            new_indices[at], new_values[at] = label, values[indptr[i] + k]


@in_place
def _sum_rows(indptr: Array, values: Array, out: Array) -> None:
    for i in range(len(out)):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += values[at]
        out[i] = total


@in_place
def _product(
    start: int, stop: int, indptr: Array, indices: Array, values: Array, vector: Array, out: Array
) -> None:
    for i in range(start, stop):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += values[at] * vector[np.uint64(indices[at])]
        out[i] = total


@in_place
def _shift(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    values: Array,
    scale: float,
    by_row: Array,
    by_column: Array,
    out: Array,
) -> None:
    for i in range(start, stop):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[at] = scale * values[at] + (by_row[i] + by_column[np.uint64(indices[at])])


@in_place
def _largest(start: int, stop: int, indptr: Array, values: Array, best: Array, out: Array) -> None:
    k = out.shape[1]
    for i in range(start, stop):
        filled = 0
        for at in range(indptr[i], indptr[i + 1]):
            value = values[at]
            if filled == k and value <= best[k - 1]:
                continue
            filled = min(filled + 1, k)
            place = filled - 1
            while place > 0 and best[place - 1] < value:
                best[place], out[i, place] = best[place - 1], out[i, place - 1]
                place -= 1
            best[place], out[i, place] = value, at
