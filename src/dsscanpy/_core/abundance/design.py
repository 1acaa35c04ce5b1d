"""One level set against the baseline, and least squares under its design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dsscanpy._core.types import Array, Csr

# Less than this is left of a column that the others explain, or of a sample that is fitted exactly.
_NOTHING = 1e-7


@dataclass(frozen=True)
class Comparison:
    """Some `samples` of a study, with the `tested` number of each.

    `sides` marks those at its low end in the first row, and at its high end in the second. Each
    `block` has its own mean. These are kept apart from the other `covariates`, since a column for
    each of many donors would cost time in their square.
    """

    samples: Array
    tested: Array
    sides: Array
    block: Array
    covariates: Array

    @cached_property
    def plain(self) -> Regression:
        """With equal weights, which tells what the design allows."""
        return Regression(self, np.ones(len(self.samples)))


class Regression:
    """Weighted least squares for many responses, each of which is a column."""

    def __init__(self, comparison: Comparison, weights: Array) -> None:
        self.weights = weights = weights / weights.max()
        self._root, block = np.sqrt(weights), comparison.block
        lengths = np.sqrt(np.bincount(block, weights))[block]
        rows = np.arange(len(block) + 1)
        self._blocks: Csr = sparse.csr_matrix((self._root / lengths, block, rows))
        self._basis = np.empty((len(block), 0))
        covariates = self._left_of(self._root[:, None] * comparison.covariates)
        directions, sizes, _ = np.linalg.svd(covariates, full_matrices=False)
        self._basis = directions[:, sizes > _NOTHING]
        own = self._left_of(self._root[:, None] * comparison.tested[:, None])[:, 0]
        length = float(np.linalg.norm(own))
        self.is_estimable = length > _NOTHING
        own /= length if self.is_estimable else np.inf
        self._basis = np.column_stack([self._basis, own])
        # The effect of the tested column is the sum of the responses with these factors.
        self.contrast = own * self._root / max(length, _NOTHING)
        free = 1 - self._blocks.data**2 - np.sum(self._basis**2, axis=1)
        # One less the leverage: the share of a sample's own noise that its residual shows.
        self.free = np.where(free > _NOTHING, free, 0)
        self.df = round(free.sum())

    @property
    def is_replicated(self) -> bool:
        """Whether the effect could still be estimated without any one sample."""
        return self.is_estimable and bool((np.abs(self.contrast[self.free == 0]) < _NOTHING).all())

    @cached_property
    def evenness(self) -> float:
        """The share of the degrees of freedom that a sandwich has, by Satterthwaite's rule."""
        squares, shown = self.contrast**2, self.free > 0
        if not self.is_replicated:
            return 1.0
        return min(squares.sum() ** 2 / np.sum(squares[shown] ** 2 / self.free[shown]) / self.df, 1)

    def residuals(self, responses: Array) -> Array:
        """What the fit leaves of each sample."""
        return self._left_of(self._root[:, None] * responses) / self._root[:, None]

    def _left_of(self, columns: Array) -> Array:
        left = columns - self._blocks @ (self._blocks.T @ columns)
        left -= self._basis @ (self._basis.T @ columns)
        return left
