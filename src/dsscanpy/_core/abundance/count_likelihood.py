"""Maximising the negative binomial likelihoods of many rows of counts, under one design.

`docs/hand_written.md` times this against the same steps with NumPy's batched solver.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime.compilation import inner, vectorised
from dsscanpy._core.types import Array

# A row is done when a step moves no log mean by this much. The error left is about its square.
_SETTLED = 1e-3
# This many steps suffice, since a damped one moves a log mean by about 1, and none is beyond 30.
_MOST_STEPS = 60


class SparseDesign(NamedTuple):
    """A sparse design, as a paired one is, and the layout of its curvature's lower triangle.

    Row `j` of that is 0 before `first[j]`, and its entry `k` is kept at `start[j] + k`.
    """

    indptr: Array
    columns: Array
    entries: Array
    first: Array
    start: Array

    @classmethod
    def of(cls, dense: Array) -> SparseDesign:
        design = sparse.csr_matrix(dense)
        first = (abs(design).T @ abs(design)).toarray().astype(bool).argmax(axis=1)
        lengths = np.arange(len(first)) + 1 - first
        start = np.cumsum(lengths) - lengths - first
        return cls(design.indptr, design.indices, design.data, first, start)


@vectorised
def maximise(
    seen: Array, mean: Array, log_mean: Array, design: SparseDesign, dispersion: float
) -> Array:
    """The coefficients by Newton's method. `mean` and its log are the start, and move along.

    Each row of counts is a column here, since one row's loops are too short for SIMD.
    """
    (n_samples, n), width = seen.shape, len(design.first)
    coefficients, moving = np.zeros((width, n)), np.ones(n)
    for _ in range(_MOST_STEPS):
        step = _newton_step(seen, mean, design, dispersion)
        change, longest = np.zeros((n_samples, n)), np.full(n, 1e-300)
        for s in range(n_samples):
            for a in range(design.indptr[s], design.indptr[s + 1]):
                _add(change[s], design.entries[a], step[design.columns[a]])
            for i in range(n):
                longest[i] = max(longest[i], abs(change[s, i]))
        for i in range(n):
            if not moving[i]:
                continue
            # The curvature changes by at most exp(longest), so this share always gains.
            taken = np.log1p(longest[i]) / longest[i]
            for j in range(width):
                coefficients[j, i] += taken * step[j, i]
            for s in range(n_samples):
                log_mean[s, i] += taken * change[s, i]
                mean[s, i] = np.exp(log_mean[s, i])
            moving[i] = longest[i] >= _SETTLED
        if not moving.sum():
            break
    return coefficients


@vectorised
def _newton_step(seen: Array, mean: Array, design: SparseDesign, dispersion: float) -> Array:
    indptr, columns, entries, first, start = design
    n, width = seen.shape[1], len(first)
    step, curvature = np.zeros((width, n)), np.zeros((start[-1] + width, n))
    slope, weight = np.empty(n), np.empty(n)
    for s in range(len(seen)):
        for i in range(n):
            damping = 1 / (1 + dispersion * mean[s, i])
            slope[i] = (seen[s, i] - mean[s, i]) * damping
            weight[i] = mean[s, i] * (1 + dispersion * seen[s, i]) * damping * damping
        for a in range(indptr[s], indptr[s + 1]):
            _add(step[columns[a]], entries[a], slope)
            for b in range(indptr[s], a + 1):
                _add(curvature[start[columns[a]] + columns[b]], entries[a] * entries[b], weight)
    _solve(curvature, first, start, step)
    return step


@inner
def _solve(lower: Array, first: Array, start: Array, right: Array) -> None:
    """Solve by Cholesky's method, in place. LAPACK would work through every 0."""
    for j in range(len(right)):
        row, pivot = start[j], lower[start[j] + j]
        for k in range(first[j], j + 1):
            for m in range(max(first[j], first[k]), k):
                _subtract_product(lower[row + k], lower[row + m], lower[start[k] + m])
            if k < j:
                _divide(lower[row + k], lower[start[k] + k])
        for i in range(len(pivot)):
            pivot[i] = np.sqrt(max(pivot[i], 1e-12))
        for m in range(first[j], j):
            _subtract_product(right[j], lower[row + m], right[m])
        _divide(right[j], pivot)
    for j in range(len(right) - 1, -1, -1):
        _divide(right[j], lower[start[j] + j])
        for m in range(first[j], j):
            _subtract_product(right[m], lower[start[j] + m], right[j])


@inner
def _add(total: Array, factor: float, values: Array) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]


@inner
def _subtract_product(total: Array, left: Array, right: Array) -> None:
    for i in range(len(total)):
        total[i] -= left[i] * right[i]


@inner
def _divide(values: Array, by: Array) -> None:
    for i in range(len(values)):
        values[i] /= by[i]
