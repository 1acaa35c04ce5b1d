"""A test of counts by sample that no single sample can carry.

Each region of the graph is a column of counts. A count `y` with the mean `m` and the variance
`m + d m²` becomes `log((y + 1/d) / (m + 1/d))`, scaled to have the slope of `y / m`. Its bias is
`-d / 2` in a sample of any size, so conditions with unequal samples can be compared by regression.
The effect's variance is the larger of a moderated one, as in limma, and of a sandwich.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from dsscanpy._core.abundance.design import Comparison, Regression
from dsscanpy._core.types import Array

# Dispersions range from none that could show to that at which one cell is added before the log.
_DISPERSIONS = 1e-3, 1.0
# The samples are first weighted as if they had this dispersion, which is usual among donors.
_FIRST_DISPERSION = 0.1
# Regions overlap, so they cannot vouch for more degrees of freedom than this.
_MOST_PRIOR_DF = 10.0
# It takes this many of them to vouch for one.
_REGIONS_A_DF = 3
# The smaller side gets this many cells more, so that a state which it lacks has a finite fold.
_PRIOR_CELLS = 0.5
# A region with no cell is given this many, so that its means are not 0.
_EMPTY = 1e-3
# A region counts as at most this share of the cells.
_LARGEST_SHARE = 0.9
# The ends of an interval are sought at these distances from the estimate, in the natural log.
_DISTANCES = 2.0 ** np.arange(-2, 5)
# This many halvings then find them to four digits.
_HALVINGS = 13


class Effects(NamedTuple):
    """For each region, the effect of the condition, its standard error, and that one's df."""

    values: Array
    errors: Array
    df: Array

    @property
    def p_values(self) -> Array:
        """Both directions count."""
        return 2 * special.stdtr(self.df, -np.abs(self.values) / self.errors)


class _Fit(NamedTuple):
    """For each region. `sampling` is the part of the `scatter` that counting alone would give."""

    effect: Array
    scatter: Array
    sampling: Array
    # The scatter that a dispersion of 1 would add.
    room: Array
    # The effect's variance from counting alone, and from each sample's own residual.
    least: Array
    sandwich: Array


@dataclass(frozen=True)
class CountModel:
    """A comparison, its samples' `sizes` in cells, and what the regions of one width share."""

    comparison: Comparison
    sizes: Array
    regression: Regression
    dispersion: float
    prior_df: float
    # The standard error of the zero from which the `sizes` measure all changes.
    doubt: float = 0.0

    @classmethod
    def of(cls, comparison: Comparison, sizes: Array, counts: Array) -> CountModel:
        """Learn from these regions how much the samples differ."""
        typical = (np.median(counts.sum(axis=0)) + _EMPTY) * sizes / sizes.sum()
        dispersion, df = _FIRST_DISPERSION, comparison.plain.df
        for _ in range(2):
            regression = Regression(comparison, 1 / (dispersion + 1 / typical))
            model = cls(comparison, sizes, regression, dispersion, _MOST_PRIOR_DF)
            if not df:
                return model
            fit = model._fit(counts)
            excess = fit.scatter * df / special.chdtri(df, 0.5) - fit.sampling
            dispersion = max(float(np.median(excess / fit.room)), 0)
        ratios = fit.scatter / (dispersion * fit.room + fit.sampling)
        return replace(model, dispersion=dispersion, prior_df=prior_df(ratios, df))

    def effects(self, counts: Array, log_folds: Array | None = None) -> Effects:
        """How far the counts are from no change, or else from these changes."""
        fit, own_df = self._fit(counts, log_folds), self.regression.df
        between = self.dispersion * fit.room
        ratio = own_df * fit.scatter / (between + fit.sampling) if own_df else 0
        moderated = (ratio + self.prior_df) / (df := own_df + self.prior_df)
        moderated = moderated * (between * np.sum(self.regression.contrast**2) + fit.least)
        modelled = np.maximum(moderated, fit.least)
        variances = np.maximum(modelled, fit.sandwich)
        # What the sandwich adds may rest on the few samples of the smaller side.
        added = 1 - modelled / variances
        errors = np.sqrt(variances + self.doubt**2)
        return Effects(fit.effect, errors, df / (1 - added + added / self.regression.evenness))

    def log_folds(self, counts: Array, refits: int) -> Array:
        """Start from the ratio of the two sides, and approach the change that leaves no effect."""
        sides, tested = self.comparison.sides, self.comparison.tested
        counts = counts + _PRIOR_CELLS * self.sizes[:, None] / (sides @ self.sizes).min()
        means = sides * self.regression.weights
        means /= means.sum(axis=1, keepdims=True)
        (low, high), (start, end) = means / self.sizes @ counts, means @ tested
        folds = np.log(high / low) / (end - start)
        for _ in range(refits):
            folds += self.regression.contrast @ self._responses(counts, folds)[0]
        return folds

    def interval(self, counts: Array, log_folds: Array, miss: float) -> Array:
        """The lowest and the highest change that the test does not reject. Either may be none."""
        ends = []

        def stands(moves: Array) -> Array:
            return self.effects(counts, log_folds + moves).p_values > miss

        for sign in (-1, 1):
            stood = np.array([stands(sign * one) for one in _DISTANCES])
            near, far = np.zeros(len(log_folds)), _DISTANCES[stood.argmin(axis=0)]
            for _ in range(_HALVINGS):
                holds = stands(sign * (middle := (near + far) / 2))
                near, far = np.where(holds, middle, near), np.where(holds, far, middle)
            ends.append(log_folds + sign * np.where(stood.all(axis=0), np.inf, far))
        return np.array(ends)

    def _responses(self, counts: Array, log_folds: Array | None) -> tuple[Array, Array]:
        """The counts on the scale of the regression, and their means if the change is as given."""
        sizes, weights = self.sizes[:, None], self.regression.weights
        if log_folds is not None:
            sizes = sizes * np.exp(np.outer(self.comparison.tested, log_folds))
        compared = weights * self.comparison.sides.any(axis=0)
        means = sizes * (compared / compared.sum() @ (counts / sizes) + _EMPTY / sizes.sum(axis=0))
        excess, weights = counts / means - 1, weights / weights.sum()
        # Each region has its own, so that large differences are on a log scale in every one.
        own = weights @ excess**2 / (1 - weights @ weights) - weights @ (1 / means)
        damping = means * np.clip(own, *_DISPERSIONS)
        damping /= 1 + damping
        return np.log1p(damping * excess) / damping, means

    def _fit(self, counts: Array, log_folds: Array | None = None) -> _Fit:
        (responses, means), regression = self._responses(counts, log_folds), self.regression
        contrast, free, inverse = regression.contrast, regression.free, 1 / means
        squares, shown = regression.residuals(responses) ** 2, regression.weights * free
        whole, free = shown.sum() or 1, np.where(free > 0, free, np.inf)
        # The second is what leaving one sample out would do to the effect.
        sandwich = contrast**2 / free @ squares, ((contrast / free)[:, None] ** 2 * squares).max(0)
        # A large region is a part of its samples' sizes, so its share of them varies less.
        share = np.minimum(means.sum(axis=0) / self.sizes.sum(), _LARGEST_SHARE)
        return _Fit(
            effect=contrast @ responses,
            scatter=regression.weights @ squares / whole,
            sampling=shown @ inverse / whole,
            room=(1 - share) ** 2,
            least=contrast**2 @ inverse,
            sandwich=np.maximum(*sandwich),
        )


def prior_df(ratios: Array, df: int) -> float:
    """For how many samples the other regions vouch, from how much their variances differ.

    `ratios` are estimates on `df` degrees of freedom. A few regions tell little, however alike.
    """
    most = max(min(_MOST_PRIOR_DF, len(ratios) / _REGIONS_A_DF), 1)
    logs = np.log(np.maximum(ratios, _DISPERSIONS[0]))
    spread = logs.var(ddof=len(logs) > 1) - special.polygamma(1, df / 2)
    # The log of a χ² with k degrees of freedom has a variance of nearly 2 / (k - 1).
    return float(min(2 / spread + 1, most) if spread > 0 else most)
