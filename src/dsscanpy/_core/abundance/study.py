"""A study's replicates, and the comparisons that they allow."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import sparse

from dsscanpy._core.abundance.design import Comparison
from dsscanpy._core.clusters import groups
from dsscanpy._core.types import Array, Csr

# Donors are set against themselves if at least this share of the condition's variance lies in them.
# Those with one value then count for nothing, so they must be few.
_WITHIN_DONORS = 0.75


@dataclass(frozen=True)
class Study:
    """Each cell's sample, and for each sample its value, its row of each covariate and its donor.

    A value is a number, or else the position of a level, where 0 is the baseline.
    """

    sample: Array
    values: Array
    covariates: dict[str, Csr]
    is_numeric: bool
    donor: Array | None = None

    @property
    def unit(self) -> float:
        """Numbers are fitted in this unit, which is as far as two equal groups lie apart."""
        return float(2 * self.values.std()) if self.is_numeric else 1.0

    def by_donor(self, donor: Array) -> Study:
        """Join the samples that a donor gave in one condition, since they are no replicates."""
        by_value = not self.is_numeric or _varies_within(self.values, donor)
        value = np.unique(self.values, return_inverse=True)[1] * by_value
        _, first, joined = np.unique(
            donor * (value.max() + 1) + value, return_index=True, return_inverse=True
        )
        cells = np.bincount(self.sample)
        mean = groups.indicator(joined).T @ sparse.diags(cells / np.bincount(joined, cells)[joined])
        return replace(
            self,
            sample=joined[self.sample],
            values=self.values[first] if by_value else mean @ self.values,
            covariates={name: (mean @ rows).tocsr() for name, rows in self.covariates.items()},
            donor=donor[first],
        )

    def comparisons(self) -> list[Comparison]:
        """A level is fitted with the baseline alone, unless the covariates need the others too."""
        everyone = np.arange(len(self.values))
        if self.is_numeric:
            tested = (self.values - self.values.mean()) / self.unit
            return [self._comparison(everyone, tested, np.array([tested < 0, tested >= 0]), [])]
        (baseline, *others), found = groups.members(self.values), []
        for level, own in enumerate(others, start=1):
            pair = self._of_level(level, np.union1d(baseline, own))
            could_be_tested = min(len(own), len(baseline)) > 1
            suffices = pair.plain.is_replicated if could_be_tested else pair.plain.is_estimable
            found.append(pair if suffices else self._of_level(level, everyone))
        return found

    def first_confounded(self) -> str | None:
        """The covariate with which, after those before it, some effect cannot be estimated."""
        for n, name in enumerate(self.covariates, start=1):
            fewer = replace(self, covariates=dict(islice(self.covariates.items(), n)))
            if not all(one.plain.is_estimable for one in fewer.comparisons()):
                return name
        return None

    def _of_level(self, level: int, samples: Array) -> Comparison:
        values = self.values[samples]
        sides = np.array([values == 0, values == level])
        others = groups.indicator(np.where(sides[1], 0, values))
        return self._comparison(samples, sides[1].astype(float), sides, [others])

    def _comparison(
        self, samples: Array, tested: Array, sides: Array, more: list[Csr]
    ) -> Comparison:
        terms = [groups.indicator(np.zeros(len(samples), int)), *more]
        terms += [rows[samples] for rows in self.covariates.values()]
        compared = sides.any(axis=0)
        if self.donor is not None and _varies_within(
            tested[compared], self.donor[samples][compared]
        ):
            terms.append(groups.indicator(self.donor[samples]))
        terms = [term[:, np.unique(term.indices)] for term in terms]
        labels = [k for k, term in enumerate(terms) if _is_of_labels(term)]
        block = terms.pop(max(labels, key=lambda k: terms[k].shape[1])).indices
        covariates = np.hstack([np.empty((len(samples), 0)), *(term.toarray() for term in terms)])
        return Comparison(samples, tested, sides, block, covariates.astype(float))


def _is_of_labels(term: Csr) -> bool:
    return bool((np.diff(term.indptr) == 1).all() and np.allclose(term.data, 1))


def _varies_within(values: Array, donor: Array) -> bool:
    donor = groups.renumbered(donor)
    means = np.bincount(donor, values) / np.bincount(donor)
    return bool(np.var(values - means[donor]) >= _WITHIN_DONORS * np.var(values))
