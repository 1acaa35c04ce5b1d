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
_WELL_SEEN = 3  # a mean of the counts above 0 at which Poisson sampling gives few zeros
_FEWEST_CELLS, _RUN = 20, 200  # that are judged apart from the others, and side by side
# All empirical. Counts that a quantifier estimates are mostly whole, and their totals differ more.
_MOSTLY_FRACTIONS, _PER_MILLION = 0.2, (1e5, 3e6)
_EVEN, _FAIRLY_EVEN = 0.05, 0.4  # spreads of log totals
_BY_CHANCE = 0.05  # of the cells: without a log, those whose size factor is 1 stay whole
_CLEAR = 0.6  # a correlation, or a slope
_PER_LENGTH = "normalised by depth and gene length, as FPKM and TPM are"
_MIX = "like a mix of counts and of cells that are"


def transformation(sample: Csr, *, whole_share: float = 0) -> str | None:
    """What was done to these cells' values; None for counts, even ones corrected to fractions.

    `whole_share` is that of the cells with only whole numbers, if the sample leaves those out.
    """
    sample = sample.astype(np.float64)
    sample.eliminate_zeros()
    sample = sample[np.diff(sample.indptr) > 0]
    edges, values = Edges.of(sample), sample.data
    if (values < 0).any():
        return "scaled or centred"
    if are_whole(values) or not np.isfinite(values).all():
        return None
    fractional = edges.row_sums(values != np.floor(values)) > 0
    small = edges.row_maxima(values) < LARGEST_LOG
    # Joined studies may each have been prepared in another way. Logs are small, wherever they are.
    runs = np.cumsum(fractional) // _RUN
    groups = [fractional & mark for mark in (small, ~small, *(runs == k for k in set(runs)))]
    whole_share = max(whole_share, 1 - float(fractional.mean()))
    few = whole_share > _BY_CHANCE and int(fractional.sum()) < _FEWEST_CELLS
    if seen := _of_one_kind(sample[fractional], sure=few):
        return f"{_MIX} {seen}" if whole_share > _BY_CHANCE * ("log" not in seen) else seen
    found = (_of_one_kind(sample[group]) for group in groups if group.sum() >= _FEWEST_CELLS)
    return next((f"{_MIX} {seen}" for seen in found if seen), None)


def _of_one_kind(sample: Csr, *, sure: bool = False) -> str | None:
    """The same for cells with fractions that were all treated alike. `sure` suits very few."""
    edges, values = Edges.of(sample), sample.data
    if values.max() < LARGEST_LOG:
        for base in LOG_BASES:
            undone = np.expm1(values * np.log(base))
            if (is_constant(edges.row_sums(undone)) and not sure) or _unit(
                edges, undone
            ) is not None:
                return "log-normalised"
    totals, unit = edges.row_sums(values), _unit(edges, values)
    if sure and not (edges.n > 2 and is_constant(totals)):
        return None
    if unit is None and _is_per_length(edges, values):
        return _PER_LENGTH
    if is_constant(totals):
        return "normalised to one total"
    if unit is not None and np.log(totals).std() < _NARROWED * np.log(totals / unit).std():
        return "divided by size factors"
    if unit is None and values.max() < LARGEST_LOG and _is_below_poisson(sample):
        return "log-normalised or smoothed"
    return None


def is_reversible(seen: str) -> bool:
    """Whether one formula may give the counts back."""
    return seen != _PER_LENGTH and not seen.startswith(_MIX)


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


def _is_per_length(edges: Edges, values: Array) -> bool:
    """Dividing by the genes' lengths leaves no unit. Dividing by depth still shows."""
    if np.mean(values == np.floor(values)) > _MOSTLY_FRACTIONS or values.max() < LARGEST_LOG:
        return False
    totals, detected = np.log(edges.row_sums(values)), np.log(edges.degree)
    per_million = _PER_MILLION[0] < np.exp(np.median(totals)) < _PER_MILLION[1]
    if per_million and totals.std() < _EVEN:
        return True
    if edges.n < _FEWEST_CELLS:
        return False
    # In counts, a cell's usual value rises with its total, and never falls as it shows more genes.
    usual = edges.row_sums(np.log(values)) / edges.degree
    with_total, with_genes = (np.cov(x, usual, ddof=0)[0, 1] for x in (totals, detected))
    rises = with_total > _CLEAR * totals.std() * usual.std()
    falls = with_genes < -_CLEAR * detected.std() * max(detected.std(), usual.std())
    return bool(falls or (per_million and totals.std() < _FAIRLY_EVEN and not rises))


def _is_below_poisson(sample: Csr) -> bool:
    """Counts vary at least as much as their mean; logs of abundant genes vary far less."""
    mean = np.asarray(sample.mean(axis=0)).ravel()
    top = sample[:, np.argsort(-mean)[: min(_FEWEST_VALUES, np.count_nonzero(mean))]].toarray()
    if len(top) < _FEWEST_VALUES:
        return False
    # Dropouts add variance to logs. Leaving zeros out takes none from counts that are well above 0.
    seen = np.ma.masked_array(top, (top == 0) & (top.sum(0) > _WELL_SEEN * (top > 0).sum(0)))
    return bool(np.ma.median(seen.var(axis=0) / seen.mean(axis=0)) < _BELOW_POISSON)
