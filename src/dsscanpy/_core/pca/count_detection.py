"""Telling counts from values that were normalised, by the values alone."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np

from dsscanpy._core.pca.logs import LARGEST_LOG, LOG_BASES, undone
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# Rounding explains this relative spread of the totals, and sampling never does.
_SAME_TOTAL = 1e-3
# The logs of size factors spread more than this. A correction of each cell's total does less.
_UNEVEN = 0.1
# Beyond this multiple of a unit, rounded files no longer show whether it is whole.
_LARGEST_MULTIPLE = 50
# Values have a unit if this share are its multiples. Chance gives a fiftieth.
_MANY_MULTIPLES = 0.3
# Fewer values than this give no verdict.
_FEWEST_VALUES = 20
# Variance over mean is 1 or more for counts, and below this for logs (empirical).
_BELOW_POISSON = 0.4
# If a gene's counts above 0 have this mean, Poisson sampling gives it few zeros.
_WELL_SEEN = 3
# A group needs this many cells to be judged apart from the others.
_SMALLEST_JUDGED_GROUP = 20
# Each run of this many cells is judged as a group, since joined studies lie side by side.
_RUN = 200
# Counts that a quantifier estimates have more than this share of whole values (empirical).
_MOSTLY_FRACTIONS = 0.2
# Values "per million" have a median total in this range (empirical).
_PER_MILLION = 1e5, 3e6
# A spread of log totals under this shows by itself that depth was divided out (empirical).
_EVEN = 0.05
# One under this needs a second sign. Estimated counts have totals that differ more (empirical).
_FAIRLY_EVEN = 0.4
# Without a log, cells whose size factor is 1 stay whole. They are at most this share (empirical).
_BY_CHANCE = 0.05
# A correlation or a slope beyond this is clear (empirical).
_CLEAR = 0.6
# Counts leave no gap among a cell's smallest values, of which so many are looked at.
_FIRST_STEPS = 3
# A gap is no chance if the value after it occurs this often.
_RECURRING = 10
# A gene shows its variance in the sample if this share of the cells have it.
_OFTEN_SEEN = 0.1
# In a sample of cells, two equal variances mostly come out within this factor.
_SAME_VARIANCE = 1.35
# Cells are usually normalised to one of these totals.
_TARGETS = 10_000, 100_000, 1_000_000
# Rounding moves the median total from its target by less than this share (empirical).
_NEAR_TARGET = 0.1
# Rounding each gene to a whole number can change a cell's total by this share.
_ROUNDED_TOTAL = 0.2
# This share of the cells is nearly all.
_NEARLY_ALL = 0.9


class Step(Enum):
    """What was done to counts. The values are the words that messages use."""

    SCALED = "scaled or centred"
    LOGGED = "log-normalised"
    LOGGED_OR_SMOOTHED = "log-normalised or smoothed"
    ONE_TOTAL = "normalised to one total"
    SIZE_FACTORS = "divided by size factors"
    PER_LENGTH = "normalised by depth and gene length, as FPKM and TPM are"
    ROUNDED = "normalised or logged, and then rounded to whole numbers"


class Transformation(NamedTuple):
    """The step that the values show. If they are `mixed`, other cells still hold counts."""

    step: Step
    mixed: bool = False

    @property
    def is_reversible(self) -> bool:
        """Whether one formula may give the counts back."""
        return self.step not in (Step.PER_LENGTH, Step.SCALED) and not self.mixed

    def __str__(self) -> str:
        return (
            "like a mix of counts and of cells that are " if self.mixed else ""
        ) + self.step.value


def transformation(sample: Csr, *, whole_share: float = 0) -> Transformation | None:
    """What was done to these cells' values; None for counts, even ones corrected to fractions.

    `whole_share` is that of the cells with only whole numbers, if the sample leaves those out.
    """
    sample = sample.astype(np.float64)
    sample.eliminate_zeros()
    sample = sample[np.diff(sample.indptr) > 0]
    edges, values = Edges.of(sample), sample.data
    if (values < 0).any():
        return Transformation(Step.SCALED)
    if not (len(values) and np.isfinite(values).all()):
        return None
    if are_whole(values):
        # Values of 0 and 1 alone, as of peaks, vary less than Poisson's too.
        logged = 2 < values.max() < LARGEST_LOG and _is_below_poisson(sample)
        rounded = logged or _are_multiplied(sample) or _are_per_total(edges.row_sums(values))
        return Transformation(Step.ROUNDED) if rounded else None
    fractional = edges.row_sums(values != np.floor(values)) > 0
    small = edges.row_maxima(values) < LARGEST_LOG
    # Joined studies may each have been prepared in another way. Logs are small, wherever they are.
    runs = np.cumsum(fractional) // _RUN
    groups = [fractional & mark for mark in (small, ~small, *(runs == k for k in set(runs)))]
    whole_share = max(whole_share, 1 - float(fractional.mean()))
    few = whole_share > _BY_CHANCE and int(fractional.sum()) < _SMALLEST_JUDGED_GROUP
    if step := _common_step(sample[fractional], sure=few):
        logged = step in (Step.LOGGED, Step.LOGGED_OR_SMOOTHED)
        return Transformation(step, mixed=whole_share > (0 if logged else _BY_CHANCE))
    steps = (_common_step(sample[one]) for one in groups if one.sum() >= _SMALLEST_JUDGED_GROUP)
    return next((Transformation(step, mixed=True) for step in steps if step), None)


def _common_step(sample: Csr, *, sure: bool = False) -> Step | None:
    """Judge cells with fractions that were all treated alike.

    With `sure`, only signs count that a very few cells do not show by chance.
    """
    edges, values = Edges.of(sample), sample.data
    if values.max() < LARGEST_LOG:
        for base in LOG_BASES:
            plain = undone(values, base)
            totals = edges.row_sums(plain)
            is_even = is_constant(totals) or (are_even(totals) and not are_even(edges.degree))
            if (is_even and not sure) or _unit(edges, plain) is not None:
                return Step.LOGGED
    totals, unit = edges.row_sums(values), _unit(edges, values)
    if sure and not (edges.n > 2 and is_constant(totals)):
        return None
    if unit is None and _is_per_length(edges, values):
        return Step.PER_LENGTH
    if is_constant(totals):
        return Step.ONE_TOTAL
    # Reads that are shared between genes have a unit too, but leave many values whole.
    if unit is not None and np.log(unit).std() > _UNEVEN and not _are_often_whole(values):
        return Step.SIZE_FACTORS
    if unit is None and values.max() < LARGEST_LOG and _is_below_poisson(sample):
        return Step.LOGGED_OR_SMOOTHED
    return Step.SCALED if unit is None and _have_unit_variance(sample) else None


def are_whole(values: Array) -> bool:
    """Whether no value has a fraction."""
    return bool((values == np.floor(values)).all())


def _are_multiplied(sample: Csr) -> bool:
    """Whether cells skip a whole number among their first steps, as multiplied counts do."""
    marked = 0
    for row in np.split(sample.data, sample.indptr[1:-1]):
        steps, times = (part[:_FIRST_STEPS] for part in np.unique(row[row > 0], return_counts=True))
        # Counts of 1 alone may have been filtered out.
        skipped = (np.diff(steps, prepend=1) > 1) & (times >= _RECURRING)
        marked += len(steps) > 1 and bool(skipped.any())
    return bool(marked > _BY_CHANCE * sample.shape[0])


def _are_per_total(totals: Array) -> bool:
    """Whether rounding has scattered a usual total. True counts have it exactly, or by sampling."""
    middle = np.median(totals)
    if not (are_even(totals) and any(abs(middle / one - 1) < _NEAR_TARGET for one in _TARGETS)):
        return False
    is_sampled = 1 / _SAME_VARIANCE < totals.var() / middle < _SAME_VARIANCE
    return not is_sampled and bool(np.mean(totals == middle) < 0.5)


def are_even(totals: Array) -> bool:
    """Whether nearly all of these totals are as alike as rounding would leave equal ones."""
    if len(totals) < _SMALLEST_JUDGED_GROUP:
        return False
    near = np.abs(totals - np.median(totals)) < _ROUNDED_TOTAL * np.median(totals)
    return bool(near.mean() > _NEARLY_ALL)


def is_constant(totals: Array) -> bool:
    """Whether these cells' totals differ by no more than rounding."""
    return len(totals) > 1 and bool(totals.std() < _SAME_TOTAL * totals.mean())


def _unit(edges: Edges, values: Array) -> Array | None:
    """Each cell's smallest value, if many of the others are whole multiples of that."""
    unit = -edges.row_maxima(-values)
    multiples = values / np.repeat(unit, edges.degree)
    telling = multiples[(multiples > 1.01) & (multiples < _LARGEST_MULTIPLE)]
    if len(telling) < _FEWEST_VALUES:
        return None
    return unit if np.mean(np.abs(telling - telling.round()) < 0.01) > _MANY_MULTIPLES else None


def _are_often_whole(values: Array) -> bool:
    return bool(np.mean(values == np.floor(values)) > _MOSTLY_FRACTIONS)


def _is_per_length(edges: Edges, values: Array) -> bool:
    """Dividing by the genes' lengths leaves no unit. Dividing by depth still shows."""
    if _are_often_whole(values) or values.max() < LARGEST_LOG:
        return False
    totals, detected = np.log(edges.row_sums(values)), np.log(edges.degree)
    per_million = _PER_MILLION[0] < np.exp(np.median(totals)) < _PER_MILLION[1]
    if per_million and totals.std() < _EVEN:
        return True
    if edges.n < _SMALLEST_JUDGED_GROUP:
        return False
    # In counts, a cell's usual value rises with its total, and never falls as it shows more genes.
    usual = edges.row_sums(np.log(values)) / edges.degree
    with_total, with_genes = (np.cov(x, usual, ddof=0)[0, 1] for x in (totals, detected))
    rises = with_total > _CLEAR * totals.std() * usual.std()
    falls = with_genes < -_CLEAR * detected.std() * max(detected.std(), usual.std())
    return bool(falls or (per_million and totals.std() < _FAIRLY_EVEN and not rises))


def _have_unit_variance(sample: Csr) -> bool:
    """Scaling leaves no negative value if it does not centre."""
    often = sample[:, sample.getnnz(axis=0) >= max(_OFTEN_SEEN * sample.shape[0], _FEWEST_VALUES)]
    variance = np.ravel(often.power(2).mean(axis=0)) - np.ravel(often.mean(axis=0)) ** 2
    alike = (variance < _SAME_VARIANCE) & (variance * _SAME_VARIANCE > 1)
    return len(alike) >= _FEWEST_VALUES and bool(alike.mean() > 0.75)


def _is_below_poisson(sample: Csr) -> bool:
    """Counts vary at least as much as their mean; logs of abundant genes vary far less."""
    mean = np.asarray(sample.mean(axis=0)).ravel()
    top = sample[:, np.argsort(-mean)[: min(_FEWEST_VALUES, np.count_nonzero(mean))]].toarray()
    if len(top) < _FEWEST_VALUES:
        return False
    # Dropouts add variance to logs. Leaving zeros out takes none from counts that are well above 0.
    seen = np.ma.masked_array(top, (top == 0) & (top.sum(0) > _WELL_SEEN * (top > 0).sum(0)))
    return bool(np.ma.median(seen.var(axis=0) / seen.mean(axis=0)) < _BELOW_POISSON)
