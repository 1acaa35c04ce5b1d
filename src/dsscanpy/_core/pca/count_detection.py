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
# Size factors shrink the spread of log totals to less than this share (empirical).
_NARROWED = 0.7
# Beyond this multiple of a unit, rounded files no longer show whether it is whole.
_LARGEST_MULTIPLE = 50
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


class Step(Enum):
    """What was done to counts. The values are the words that messages use."""

    SCALED = "scaled or centred"
    LOGGED = "log-normalised"
    LOGGED_OR_SMOOTHED = "log-normalised or smoothed"
    ONE_TOTAL = "normalised to one total"
    SIZE_FACTORS = "divided by size factors"
    PER_LENGTH = "normalised by depth and gene length, as FPKM and TPM are"


class Transformation(NamedTuple):
    """The step that the values show. If they are `mixed`, other cells still hold counts."""

    step: Step
    mixed: bool = False

    @property
    def is_reversible(self) -> bool:
        """Whether one formula may give the counts back."""
        return self.step is not Step.PER_LENGTH and not self.mixed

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
    if are_whole(values) or not np.isfinite(values).all():
        return None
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
            if (is_constant(edges.row_sums(plain)) and not sure) or _unit(edges, plain) is not None:
                return Step.LOGGED
    totals, unit = edges.row_sums(values), _unit(edges, values)
    if sure and not (edges.n > 2 and is_constant(totals)):
        return None
    if unit is None and _is_per_length(edges, values):
        return Step.PER_LENGTH
    if is_constant(totals):
        return Step.ONE_TOTAL
    if unit is not None and np.log(totals).std() < _NARROWED * np.log(totals / unit).std():
        return Step.SIZE_FACTORS
    if unit is None and values.max() < LARGEST_LOG and _is_below_poisson(sample):
        return Step.LOGGED_OR_SMOOTHED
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


def _is_per_length(edges: Edges, values: Array) -> bool:
    """Dividing by the genes' lengths leaves no unit. Dividing by depth still shows."""
    if np.mean(values == np.floor(values)) > _MOSTLY_FRACTIONS or values.max() < LARGEST_LOG:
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


def _is_below_poisson(sample: Csr) -> bool:
    """Counts vary at least as much as their mean; logs of abundant genes vary far less."""
    mean = np.asarray(sample.mean(axis=0)).ravel()
    top = sample[:, np.argsort(-mean)[: min(_FEWEST_VALUES, np.count_nonzero(mean))]].toarray()
    if len(top) < _FEWEST_VALUES:
        return False
    # Dropouts add variance to logs. Leaving zeros out takes none from counts that are well above 0.
    seen = np.ma.masked_array(top, (top == 0) & (top.sum(0) > _WELL_SEEN * (top > 0).sum(0)))
    return bool(np.ma.median(seen.var(axis=0) / seen.mean(axis=0)) < _BELOW_POISSON)
