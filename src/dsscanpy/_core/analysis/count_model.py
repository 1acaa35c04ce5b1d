"""A quasi-likelihood test of counts by sample, with moderated variances, as in edgeR.

Each row of counts has a log-linear mean `m`, and the variance `v (m + dispersion m²)`. All rows
share the dispersion. Each has its own `v`, which is shrunk towards the others', as in limma.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array

PRIOR_CELLS = 1.0  # spread over a row's samples, so that a state which one side lacks has a fold
_DISPERSIONS = 1e-4, 4.0  # from none that could show, to a state that one sample in five has
_MOST_PRIOR_DF = 10.0  # rows of neighbouring cells are alike, so they cannot vouch for more
_BULK, _BULK_STEPS = 0.99, 4  # the share of unchanged rows that count as the bulk; it soon settles
_MOST_INFLATION = 2.0  # a fourfold difference in depth leaves about 1.5; more is real change
_SETTLED = 1e-3  # the last Newton step on a log mean; the error left is about its square
_MOST_STEPS = 60  # a damped step moves a log mean by about 1, and none is beyond 30
_RARE = 0.2  # of the samples: a column that so few have is a donor's, and not a condition's
_ROWS = 2048  # in a block: some milliseconds of work


class Fit(NamedTuple):
    """For each row: the coefficients, the log-likelihood up to a constant, and Pearson's sum."""

    coefficients: Array
    likelihood: Array
    pearson: Array


class Variances(NamedTuple):
    """Each row's `v`, and the degrees of freedom that stand behind it."""

    values: Array
    df: float


@dataclass(frozen=True)
class CountModel:
    """`design` has a row for each sample, full rank, and ones in its first column."""

    design: Array
    sizes: Array
    dispersion: float = _DISPERSIONS[0]

    @property
    def df(self) -> int:
        """The samples that are left to show the variance."""
        return int(self.design.shape[0] - self.design.shape[1])

    def fit(self, counts: Array) -> Fit:
        """Maximise each row's likelihood."""
        # Donors share no sample, so with their columns first, most of the curvature stays 0.
        order = np.argsort(np.mean(self.design != 0, axis=0) > _RARE, kind="stable")
        design, shares = sparse.csr_matrix(self.design[:, order]), self.sizes / self.sizes.sum()
        first = (abs(design).T @ abs(design)).toarray().astype(bool).argmax(axis=1)
        given = design.indptr, design.indices, design.data, first, shares, PRIOR_CELLS

        def block(rows: slice) -> tuple[Array, Array, Array]:
            return _fit(counts[rows], *given, self.dispersion)

        parts = workers.map_local(block, workers.spans(len(counts), _ROWS))
        changes, likelihood, pearson = map(np.concatenate, zip(*parts, strict=True))
        coefficients = changes[:, np.argsort(order)]
        coefficients[:, 0] += np.log(counts.sum(axis=1, dtype=float) + PRIOR_CELLS)
        return Fit(coefficients, likelihood, pearson)

    def squared_errors(self, counts: Array, variances: Array | float, tested: Array) -> Array:
        """By row, roughly, of the `tested` coefficient that is least well known."""
        sizes = self.sizes / self.sizes.mean()
        sampling, between = (
            np.linalg.inv(self.design.T * weights @ self.design).diagonal()[tested].max()
            for weights in (sizes, np.ones(len(sizes)))
        )
        mean = (counts.sum(axis=1, dtype=float) + PRIOR_CELLS) / len(sizes)
        return variances * (sampling / mean + between * self.dispersion)

    def with_dispersion_of(self, counts: Array) -> CountModel:
        """With the dispersion at which the median row has a `v` of 1."""
        if not self.df:
            return self
        usual = special.chdtri(self.df, 0.5)

        @cache  # `brentq` asks for both ends again
        def excess(log_dispersion: float) -> float:
            fit = replace(self, dispersion=np.exp(log_dispersion)).fit(counts)
            return float(np.median(fit.pearson) - usual)

        low, high = np.log(_DISPERSIONS)
        if excess(low) <= 0:
            return replace(self, dispersion=_DISPERSIONS[0])
        found = high if excess(high) >= 0 else optimize.brentq(excess, low, high, xtol=0.02)
        return replace(self, dispersion=float(np.exp(found)))

    def p_values(self, counts: Array, fit: Fit, variances: Variances, tested: Array) -> Array:
        """Of the F test that the coefficients of the `tested` columns are all 0."""
        without = replace(self, design=np.delete(self.design, tested, axis=1)).fit(counts)
        gain = 2 * np.maximum(fit.likelihood - without.likelihood, 0) / len(tested)
        sampling = 1 / (1 + self.dispersion * counts.mean(axis=1))  # no row varies less than this
        ratios = gain / np.maximum(variances.values, sampling)
        ratios /= inflation(ratios, len(tested), variances.df)
        return special.fdtrc(len(tested), variances.df, ratios)


def moderated(variances: Array, df: int) -> Variances:
    """Posterior variances under the scaled inverse χ² prior that fits the moments of their logs."""
    logs = np.log(np.maximum(variances, 1e-5 * np.median(variances) + 1e-300))
    spread = logs.var() - special.polygamma(1, df / 2)

    def excess(prior_df: float) -> float:
        return float(special.polygamma(1, prior_df / 2) - spread)

    prior_df = _MOST_PRIOR_DF
    if excess(prior_df) < 0:
        prior_df = optimize.brentq(excess, 1e-4, prior_df)
    bias = [special.digamma(k / 2) - np.log(k / 2) for k in (df, prior_df)]
    prior = np.exp(logs.mean() - bias[0] + bias[1])
    return Variances((prior_df * prior + df * variances) / (prior_df + df), prior_df + df)


def inflation(ratios: Array, df: int, residual_df: float) -> float:
    """By how much the bulk of F ratios exceeds its theory: an empirical null."""
    middle, edge = special.fdtri(df, residual_df, [_BULK / 2, _BULK])
    factor = 1.0
    for _ in range(_BULK_STEPS):
        if not len(bulk := ratios[ratios < edge * factor]):
            break
        factor = float(np.clip(np.median(bulk) / middle, 1, _MOST_INFLATION))
    return factor


@vectorised
def _fit(
    counts: Array,
    indptr: Array,
    columns: Array,
    entries: Array,
    first: Array,
    shares: Array,
    prior: float,
    dispersion: float,
) -> tuple[Array, Array, Array]:
    """Newton's method, from each row's mean. The design is sparse, as a paired one is."""
    (n, n_samples), width = counts.shape, len(first)
    coefficients, likelihood, pearson = np.zeros((n, width)), np.zeros(n), np.zeros(n)
    seen, mean, change = np.empty(n_samples), np.empty(n_samples), np.empty(n_samples)
    step, curvature, log_mean = np.empty(width), np.empty((width, width)), np.empty(n_samples)
    log_shares = np.log(shares)
    for i in range(n):
        for s in range(n_samples):
            seen[s] = counts[i, s] + prior * shares[s]
        total = seen.sum()
        start = np.log(total)
        for s in range(n_samples):
            mean[s], log_mean[s] = total * shares[s], start + log_shares[s]
        for _ in range(_MOST_STEPS):
            step[:], curvature[:] = 0, 0
            for s in range(n_samples):
                damping = 1 / (1 + dispersion * mean[s])
                weight = mean[s] * (1 + dispersion * seen[s]) * damping**2
                for a in range(indptr[s], indptr[s + 1]):
                    step[columns[a]] += entries[a] * (seen[s] - mean[s]) * damping
                    for b in range(indptr[s], a + 1):
                        curvature[columns[a], columns[b]] += weight * entries[a] * entries[b]
            _solve(curvature, first, step)
            longest = 1e-300
            for s in range(n_samples):
                change[s] = 0
                for a in range(indptr[s], indptr[s + 1]):
                    change[s] += entries[a] * step[columns[a]]
                longest = max(longest, abs(change[s]))
            # The curvature changes by at most exp(longest), so this share always gains.
            taken = np.log1p(longest) / longest
            for k in range(width):
                coefficients[i, k] += taken * step[k]
            for s in range(n_samples):
                log_mean[s] += taken * change[s]
                mean[s] = np.exp(log_mean[s])
            if longest < _SETTLED:
                break
        for s in range(n_samples):
            extra = dispersion * mean[s]
            likelihood[i] += seen[s] * log_mean[s] - (seen[s] + 1 / dispersion) * np.log1p(extra)
            pearson[i] += (seen[s] - mean[s]) ** 2 / (mean[s] * (1 + extra))
    return coefficients, likelihood, pearson


@vectorised
def _solve(lower: Array, first: Array, right: Array) -> None:
    """By Cholesky, in place, where row `j` is 0 before `first[j]`. LAPACK would use every 0."""
    for j in range(len(right)):
        for k in range(first[j], j + 1):
            rest = lower[j, k]
            for m in range(max(first[j], first[k]), k):
                rest -= lower[j, m] * lower[k, m]
            lower[j, k] = rest / lower[k, k] if k < j else np.sqrt(max(rest, 1e-12))
        for m in range(first[j], j):
            right[j] -= lower[j, m] * right[m]
        right[j] /= lower[j, j]
    for j in range(len(right) - 1, -1, -1):
        right[j] /= lower[j, j]
        for m in range(first[j], j):
            right[m] -= lower[j, m] * right[j]
