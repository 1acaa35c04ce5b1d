"""How the share of each cell's state differs between the conditions of samples."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dsscanpy._core.abundance import composition
from dsscanpy._core.abundance.count_model import CountModel, moderated
from dsscanpy._core.diffusion import pooling
from dsscanpy._core.types import Array, Csr

# This many random columns measure a neighbourhood's size. Its own variance absorbs their error.
PROBES = 32
# A neighbourhood widens until its standard error is this, so that a doubling is over three of them.
# Wider ones blur kin types into each other (empirical).
_WANTED_ERROR = 0.2
# It takes at least this many steps of the walk (empirical).
_FEWEST_STEPS = 2
# It takes at most this many, since more would shrink a fold by a quarter (empirical).
_MOST_STEPS = 6
# A sample weighs at least this much, in cells. A directed graph may give it no weight.
_LEAST_WEIGHT = 0.01
# This many cells settle what all share: the width, the dispersion and the samples' sizes.
_JUDGED_CELLS = 4000


@dataclass(frozen=True)
class Experiment:
    """Each cell's sample, and the samples' design, whose last `n_tested` columns are tested."""

    sample: Array
    design: Array
    n_tested: int
    replicated: bool

    @property
    def tested(self) -> Array:
        """The columns of the condition."""
        return np.arange(self.design.shape[1])[-self.n_tested :]


class Changes(NamedTuple):
    """The results, as cells by tested columns. The p-values are NaN without replicates."""

    log_folds: Array
    p_values: Array
    p_of_any: Array
    steps: int
    # The median cell's neighbourhood has this many cells.
    neighborhood: float
    dispersion: float
    # The samples' sizes were counted on this share of the cells.
    unchanged: float | None


def changes(
    weights: Csr, experiment: Experiment, steps: int | None, background: Array | None, seed: int
) -> Changes:
    """Test each cell's neighbourhood for a change between the conditions.

    `background` marks the cells that make up a sample's size. By default they are looked for.
    """
    generator, sample, tested = np.random.default_rng(seed), experiment.sample, experiment.tested
    judged = generator.permutation(len(sample))[:_JUDGED_CELLS]

    def model_of(pooled: Array) -> CountModel:
        # On our graph a sample's weight is its number of cells. On others, hubs weigh more.
        weight = pooled[:, :-PROBES].sum(axis=0, dtype=float)
        return CountModel(experiment.design, np.maximum(weight, _LEAST_WEIGHT))

    def is_wide_enough(pooled: Array) -> bool:
        model, counts = model_of(pooled), _counts(pooled[judged])
        variances = model.fit(counts).pearson / model.df if model.df else 1
        return bool(np.median(model.squared_errors(counts, variances, tested)) < _WANTED_ERROR**2)

    walk = pooling.steps_of(pooling.walk_on(weights), _marks(sample, generator))
    for taken, pooled in enumerate(walk, start=1):
        if taken == (steps or _MOST_STEPS) or (
            steps is None and taken >= _FEWEST_STEPS and is_wide_enough(pooled)
        ):
            break
    model, counts = model_of(pooled), _counts(pooled)
    del walk, pooled
    if background is None:
        sizes, share = composition.unchanged(
            model.with_dispersion_of(counts[judged]), counts[judged], tested
        )
    else:
        sizes = model.sizes * np.bincount(sample, background) / np.bincount(sample)
        share = float(background.mean())
    model = replace(model, sizes=sizes).with_dispersion_of(counts[judged])
    fit = model.fit(counts)
    p_values, p_of_any = np.full((len(sample), len(tested)), np.nan), np.full(len(sample), np.nan)
    if experiment.replicated:
        variances = moderated(fit.pearson / model.df, model.df)
        for k in range(len(tested)):
            p_values[:, k] = model.p_values(counts, fit, variances, tested[[k]])
        several = len(tested) > 1
        p_of_any = model.p_values(counts, fit, variances, tested) if several else p_values[:, 0]
    width = float(np.median(counts[judged].sum(axis=1)))
    folds = fit.coefficients[:, tested]
    return Changes(folds, p_values, p_of_any, taken, width, model.dispersion, share)


def _marks(sample: Array, generator: np.random.Generator) -> Array:
    """A column for each sample, with 1 for its cells; then the probes, of random signs."""
    marks = np.zeros((len(sample), sample.max() + 1 + PROBES), dtype=np.float32)
    marks[np.arange(len(sample)), sample] = 1
    marks[:, -PROBES:] = 2 * generator.integers(2, size=(len(sample), PROBES), dtype=np.int8) - 1
    return marks


def _counts(pooled: Array) -> Array:
    """Each sample's cells in each neighbourhood, scaled so that they vary as counts do.

    A mean with weights `w` is as noisy as a plain one of `1 / Σ w²` cells, and a pooled probe's
    expected square is `Σ w²`.
    """
    probes = pooled[:, -PROBES:]
    squares = np.einsum("ij,ij->i", probes, probes) / PROBES
    return pooled[:, :-PROBES] / np.maximum(squares, np.float32(1 / len(pooled)))[:, None]
