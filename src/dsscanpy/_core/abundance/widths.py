"""One comparison at several widths, and the result that they give each cell together."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.abundance import multiplicity
from dsscanpy._core.abundance.count_model import CountModel, Effects
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    # It learns a model from the counts of some regions.
    ModelOf = Callable[[Array], CountModel]

# A region's change is taken to be shared by at most this part of its cells.
_MOST_SHARED = 0.95
# A wide region speaks for a cell that is this many times as likely to share its change as not.
_ODDS = 3.0
# At least this share of a narrow effect's variance is its own, and not the wide one's too.
_OWN_VARIANCE = 0.25
# A further error under this share of the first changes it by less than 1%.
_NOTICED = 0.1
# A fold change is refitted this often. More would move a typical one by under 1%.
_REFITS = 2
# The arrays of a block with this many counts stay in the cache.
_BLOCK_COUNTS = 60_000


class Width(NamedTuple):
    """For each cell, the result of its region of one width; and the model of all those regions."""

    effects: Effects
    p_values: Array
    log_folds: Array
    model: CountModel

    def doubting(self, false_effects: Array) -> Width:
        """Where an effect has the sign of its false one, that counts as a further error.

        The effects keep their errors of sampling, since those decide for whom a region speaks.
        """
        values, errors, df = self.effects
        at = np.flatnonzero(false_effects * np.sign(values) > _NOTICED * errors)
        p_values = self.p_values.copy()
        p_values[at] = Effects(values[at], np.hypot(errors[at], false_effects[at]), df[at]).p_values
        return self._replace(p_values=p_values)


def of_neighborhoods(
    model_of: ModelOf, shares: Array, columns: Array, cells: Array, judged: Array
) -> Width:
    """The samples have these `columns` of the `shares`, which are shares of so many `cells`."""

    def counts(rows: slice | Array) -> Array:
        return np.multiply(shares[rows][:, columns].T, cells[rows], dtype=float, order="C")

    model = model_of(counts(judged))
    spans = workers.spans(len(shares), _BLOCK_COUNTS // len(columns))
    parts = workers.map_local(lambda rows: _results(model, counts(rows)), spans)
    *effects, p_values, folds = np.hstack(list(parts))
    return Width(Effects(*effects), p_values, folds, model)


def of_clusters(model_of: ModelOf, counts: Array, cluster: Array) -> Width:
    """`counts` has a row for each sample, and a column for each `cluster`."""
    model = model_of(counts[:, counts.any(axis=0)])
    *effects, p_values, folds = _results(model, counts)[:, cluster]
    return Width(Effects(*effects), p_values, folds, model)


def combined(
    widths: list[Width], n_walks: int, means: Sequence[Callable[[Array], Array]], weights: Array
) -> tuple[Array, Array]:
    """Each cell's log fold change and p-value. The `widths` go from narrow to wide.

    For each but the first, one of the `means` averages values of cells over its regions. The first
    `n_walks` are centred on the cell, so they tell whether a wider region speaks for it.
    """
    p_values = np.array([one.p_values for one in widths])
    speaks = np.ones(p_values.shape, dtype=bool)
    for k, mean in enumerate(means, start=1):
        for narrow in widths[: min(k, n_walks)]:
            speaks[k] &= _takes_part(narrow.effects, widths[k].effects, mean)
    evidence = speaks * weights[:, None] / np.maximum(p_values, 1e-200)
    folds = np.sum(evidence * [one.log_folds for one in widths], axis=0) / evidence.sum(axis=0)
    return folds, multiplicity.simes(np.where(speaks, p_values, 1), weights)


def _results(model: CountModel, counts: Array) -> Array:
    effects = model.effects(counts)
    return np.array([*effects, effects.p_values, model.log_folds(counts, _REFITS)])


def _takes_part(narrow: Effects, wide: Effects, mean: Callable[[Array], Array]) -> Array:
    """Whether each cell is likely to share the change of its wide region.

    Some part of the region has changed, and the rest has not. The more the narrow effects differ
    beyond their noise, the smaller is that part, and the larger its change.
    """
    # What the samples add to both widths does not make the narrow effects differ.
    noise = np.maximum(narrow.errors**2 - wide.errors**2, narrow.errors**2 * _OWN_VARIANCE)
    first, second = mean(np.column_stack([narrow.values, narrow.values**2 - noise])).T
    squared = np.maximum(first**2, 1e-12)
    part = squared / np.maximum(second, squared / _MOST_SHARED)
    change = first / part
    evidence = change * (narrow.values - change / 2) / noise
    return np.log(part / (1 - part)) + evidence > np.log(_ODDS)
