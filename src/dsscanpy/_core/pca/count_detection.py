"""Telling counts from values that were normalised, by the values alone."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

LOG_BASES = (np.e, 2.0, 10.0)  # those that single-cell tools use
LARGEST_LOG = 25  # above log2 of any library's size
_SAME_TOTAL = 1e-3  # relative spread of totals that rounding explains and sampling never does
_NARROWED = 0.7  # size factors shrink the spread of log totals by more than this (empirical)
_LARGEST_MULTIPLE = 50  # beyond it, rounded files no longer show whether a multiple is whole
_FEWEST_VALUES = 20  # from fewer, no verdict
_BELOW_POISSON = 0.4  # variance over mean: 1 or more for counts, far less for logs (empirical)


def transformation(sample: Csr) -> str | None:
    """What was done to these cells' values; None for counts, even ones corrected to fractions."""
    sample = sample.astype(np.float64)
    sample.eliminate_zeros()
    sample = sample[np.diff(sample.indptr) > 0]
    edges, values = Edges.of(sample), sample.data
    if (values < 0).any():
        return "scaled or centred"
    if are_whole(values) or not np.isfinite(values).all():
        return None
    if values.max() < LARGEST_LOG:
        for base in LOG_BASES:
            undone = np.expm1(values * np.log(base))
            if is_constant(edges.row_sums(undone)) or _unit(edges, undone) is not None:
                return "log-normalised"
    totals = edges.row_sums(values)
    if is_constant(totals):
        return "normalised to one total"
    unit = _unit(edges, values)
    if unit is not None and np.log(totals).std() < _NARROWED * np.log(totals / unit).std():
        return "divided by size factors"
    if unit is None and values.max() < LARGEST_LOG and _is_below_poisson(sample):
        return "log-normalised or smoothed"
    return None


def are_whole(values: Array) -> bool:
    """Whether no value has a fraction."""
    return bool((values == np.floor(values)).all())


def is_constant(totals: Array) -> bool:
    """Whether these cells' totals differ by no more than rounding."""
    return len(totals) > 1 and bool(totals.std() < _SAME_TOTAL * totals.mean())


def _unit(edges: Edges, values: Array) -> Array | None:
    """Each cell's smallest value, if its others are whole multiples of that."""
    unit = -edges.row_maxima(-values)
    multiples = values / np.repeat(unit, edges.degree)
    telling = multiples[(multiples > 1.01) & (multiples < _LARGEST_MULTIPLE)]
    whole = (
        len(telling) >= _FEWEST_VALUES and np.mean(np.abs(telling - telling.round()) < 0.01) > 0.8
    )
    return unit if whole else None


def _is_below_poisson(sample: Csr) -> bool:
    """Counts vary at least as much as their mean; logs of abundant genes vary far less."""
    mean = np.asarray(sample.mean(axis=0)).ravel()
    top = sample[:, np.argsort(-mean)[: min(_FEWEST_VALUES, np.count_nonzero(mean))]].toarray()
    return len(top) >= _FEWEST_VALUES and bool(
        np.median(top.var(axis=0) / top.mean(axis=0)) < _BELOW_POISSON
    )
