"""A quasi-likelihood test of counts by sample, with moderated variances, as in edgeR.

Each row of counts has a log-linear mean `m`, and the variance `v (m + dispersion m²)`. All rows
share the dispersion. Each has its own `v`, which is shrunk towards the others', as in limma.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from dsscanpy._core.abundance.count_likelihood import SparseDesign, maximise
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# This many cells are spread over a row's samples, so that a state which one side lacks has a fold.
PRIOR_CELLS = 1.0
# Dispersions range from none that could show to that of a state which one sample in five has.
_DISPERSIONS = 1e-4, 4.0
# Rows of neighbouring cells are alike, so they cannot vouch for more degrees of freedom than this.
_MOST_PRIOR_DF = 10.0
# This share of the unchanged rows counts as the bulk.
_BULK = 0.99
# The bulk is chosen anew this many times, and soon settles.
_BULK_STEPS = 4
# A fourfold difference in depth inflates the ratios by about 1.5. More than this is real change.
_MOST_INFLATION = 2.0
# A column that at most this share of the samples have is a donor's, and not a condition's.
_RARE = 0.2
# The arrays of a block of this many rows stay in the cache.
_ROWS = 256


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
        """How many samples are left to show the variance."""
        return int(self.design.shape[0] - self.design.shape[1])

    def fit(self, counts: Array) -> Fit:
        """Maximise each row's likelihood."""
        # Donors share no sample, so with their columns first, most of the curvature stays 0.
        order = np.argsort(np.mean(self.design != 0, axis=0) > _RARE, kind="stable")
        design, shares = SparseDesign.of(self.design[:, order]), self.sizes / self.sizes.sum()

        def block(rows: slice) -> tuple[Array, Array, Array]:
            seen = np.ascontiguousarray((counts[rows] + PRIOR_CELLS * shares).T)
            mean = np.outer(shares, seen.sum(axis=0))
            log_mean = np.log(mean)
            changes = maximise(seen, mean, log_mean, design, self.dispersion)
            extra = self.dispersion * mean
            likelihood = seen * log_mean - (seen + 1 / self.dispersion) * np.log1p(extra)
            pearson = (seen - mean) ** 2 / (mean * (1 + extra))
            return changes.T, likelihood.sum(axis=0), pearson.sum(axis=0)

        parts = workers.map_local(block, workers.spans(len(counts), _ROWS))
        changes, likelihood, pearson = map(np.concatenate, zip(*parts, strict=True))
        coefficients = changes[:, np.argsort(order)]
        coefficients[:, 0] += np.log(counts.sum(axis=1, dtype=float) + PRIOR_CELLS)
        return Fit(coefficients, likelihood, pearson)

    def squared_errors(self, counts: Array, variances: Array | float, tested: Array) -> Array:
        """Estimate each row's squared error in the `tested` coefficient that is known least."""
        sizes = self.sizes / self.sizes.mean()
        sampling, between = (
            np.linalg.inv(self.design.T * weights @ self.design).diagonal()[tested].max()
            for weights in (sizes, np.ones(len(sizes)))
        )
        mean = (counts.sum(axis=1, dtype=float) + PRIOR_CELLS) / len(sizes)
        return variances * (sampling / mean + between * self.dispersion)

    def with_dispersion_of(self, counts: Array) -> CountModel:
        """Choose the dispersion at which the median row has a `v` of 1."""
        if not self.df:
            return self
        usual = special.chdtri(self.df, 0.5)

        @cache  # `brentq` asks for both ends again.
        def excess(log_dispersion: float) -> float:
            fit = replace(self, dispersion=np.exp(log_dispersion)).fit(counts)
            return float(np.median(fit.pearson) - usual)

        low, high = np.log(_DISPERSIONS)
        if excess(low) <= 0:
            return replace(self, dispersion=_DISPERSIONS[0])
        root = high if excess(high) >= 0 else optimize.brentq(excess, low, high, xtol=0.02)
        return replace(self, dispersion=float(np.exp(root)))

    def p_values(self, counts: Array, fit: Fit, variances: Variances, tested: Array) -> Array:
        """Test by an F ratio whether the coefficients of the `tested` columns are all 0."""
        without = replace(self, design=np.delete(self.design, tested, axis=1)).fit(counts)
        gain = 2 * np.maximum(fit.likelihood - without.likelihood, 0) / len(tested)
        sampling = 1 / (1 + self.dispersion * counts.mean(axis=1))  # No row varies less than this.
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
