"""The same test for groups of cells that the user names, with an interval."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.abundance import regions
from dsscanpy._core.abundance.changes import Experiment
from dsscanpy._core.abundance.count_model import CountModel
from dsscanpy._core.types import Array

# An interval misses the true change with this chance.
_MISS = 0.05
# Groups are few, so their fold changes are refitted until they have surely settled.
_REFITS = 20


class GroupTests:
    """Each comparison's test of each group. Every cell has a `group`, numbered from 0.

    The unchanged cells are sought by `cluster`, since a user's groups may be too few to show them.
    """

    def __init__(
        self, experiment: Experiment, group: Array, cluster: Array, marked: Array | None
    ) -> None:
        self.counts = regions.table(experiment.sample, group, experiment.n_samples)
        self._in_clusters = regions.table(experiment.sample, cluster, experiment.n_samples)
        self._experiment, self._marked = experiment, marked
        self._models = [self._model(k) for k in range(len(experiment.comparisons))]

    def p_values(self) -> Array:
        """Comparisons by groups, and NaN without replicates."""
        found = np.full((len(self._models), self.counts.shape[1]), np.nan)
        for k, (model, counts) in enumerate(self._models):
            if model.regression.is_replicated:
                found[k] = model.effects(counts).p_values
        return found

    def log_folds(self) -> Array:
        """Comparisons by groups."""
        return np.array([model.log_folds(counts, _REFITS) for model, counts in self._models])

    def interval(self, k: int, log_folds: Array, among: int) -> Array:
        """The two ends for comparison `k`, which hold though it was chosen `among` so many."""
        model, counts = self._models[k]
        if not model.regression.is_replicated:
            return np.full((2, len(log_folds)), np.nan)
        return model.interval(counts, log_folds, _MISS / among)

    def _model(self, k: int) -> _Fitted:
        comparison = self._experiment.comparisons[k]
        counts = self.counts[comparison.samples].toarray()
        background = self._experiment.background(comparison, self._in_clusters, self._marked)
        model = background.model(comparison, counts.sum(axis=1), counts[:, counts.any(axis=0)])
        return _Fitted(model, counts)


class _Fitted(NamedTuple):
    model: CountModel
    counts: Array
