"""Where losing molecules moves a cell, in a representation whose recipe is not known.

A linear map from log counts to the coordinates stands in for the recipe. What it makes of a
thinned cell is technical by construction, since thinning changes no biology.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

# The ridge, as a share of a cell's mean squared length, allows for a recipe that is not this one.
_RIDGE = 0.1


@dataclass(frozen=True)
class Thinning:
    """A ridge regression of any coordinates on the log counts of these cells, in its dual form."""

    logs: Array
    inverse: Array
    by_log_depth: Csr

    @classmethod
    def of(cls, counts: Csr, depth: Array) -> Thinning | None:
        """Return None if the cells' log counts are all alike."""
        counts = counts[:, counts.getnnz(axis=0) > 0].astype(np.float64)
        y, unit = counts.data, np.repeat(np.median(depth) / depth, np.diff(counts.indptr))
        logs, by_log_depth = counts.copy(), counts.copy()
        logs.data = np.log1p(y * unit)
        # The mean over all ways of thinning slightly: each of y molecules may go, and the rest
        # then count for more.
        one_less = np.log1p(np.maximum(y - 1, 0) * unit)
        by_log_depth.data = np.maximum(y, 1) * (logs.data - one_less) - y * unit / (1 + y * unit)
        centred = logs.astype(np.float32).toarray()
        centred -= centred.mean(axis=0)
        with workers.parallel_blas():
            gram = (centred @ centred.T).astype(np.float64)
            if not (size := gram.diagonal().mean()) > 0:
                return None
            inverse = np.linalg.inv(gram + size * (1 + _RIDGE * np.eye(len(gram))))
        return cls(centred, inverse - inverse.mean(axis=0), by_log_depth)

    def influence(self, weights: Array) -> Array:
        """For each row of `weights`, a weighted sum of the cells' moves per unit of log depth.

        The result times the cells' coordinates is that sum, in those coordinates.
        """
        by_gene = (self.by_log_depth.T @ weights.T).astype(np.float32)
        return (self.inverse @ (self.logs @ by_gene)).T

    def explained(self, coordinate: Array) -> float:
        """The share of its variance that the map gives for cells that it was not fitted on."""
        missed = self.inverse @ coordinate / self.inverse.diagonal()
        return float(1 - missed.var() / coordinate.var())
