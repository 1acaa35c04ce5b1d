"""How the share of each cell's state differs between the conditions of samples."""

from __future__ import annotations

from functools import partial
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.abundance import composition, multiplicity, regions, widths
from dsscanpy._core.abundance.composition import Background
from dsscanpy._core.abundance.depth_sorting import Depths, DepthSorting
from dsscanpy._core.diffusion import pooling
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator

    from dsscanpy._core.abundance.design import Comparison

# The neighbourhoods take this many steps of the walk. More would blur small types into their kin.
_STEPS = 2, 6
# The shares of a false call's chance that go to those, and to clusters from fine to coarse.
# Donors differ so much that a type's change needs most of it, and a new state stands out anyway.
_WEIGHTS = np.array([1, 1, 2, 4, 4]) / 12
# In the q-values, a cluster with a smaller share of the cells than this counts for less than one.
_SMALL_CLUSTER = 0.01
# A sample weighs at least this much, in cells. A directed graph may give it no weight.
_LEAST_WEIGHT = 0.01
# This many cells settle what the neighbourhoods of one width share.
_JUDGED_CELLS = 2000
# Levels are walked together until they have this many samples, which bounds the memory.
_SAMPLES_AT_ONCE = 128
# A walk holds three float32 matrices of cells by samples at once.
_WALK_BYTES = 12
# A comparison has three float64 columns, which are copied into `obs`.
_RESULT_BYTES = 48
# A fit holds seven float64 matrices of samples by regions.
_FIT_BYTES = 56


class Experiment(NamedTuple):
    """Each cell's sample, and a comparison for each level but the baseline, or for a number."""

    sample: Array
    comparisons: list[Comparison]

    @property
    def n_samples(self) -> int:
        """Those of one donor and condition count as one."""
        return int(self.sample.max()) + 1

    def background(self, comparison: Comparison, counts: Csr, marked: Array | None) -> Background:
        """From the samples' `counts` in clusters, unless each one's `marked` cells are given."""
        own = counts[comparison.samples].toarray()
        if marked is None:
            return composition.unchanged(comparison, own)
        marked = marked[comparison.samples]
        return Background(marked / own.sum(axis=1), float(marked.sum() / own.sum()))


class Changes(NamedTuple):
    """The results, as comparisons by cells. The p-values are NaN without replicates."""

    log_folds: Array
    p_values: Array
    # Each cell's weight in the q-values, with which all clusters count alike.
    weights: Array
    # Each cell's cluster, among which the unchanged ones were sought.
    cluster: Array
    # The widest walk, its median cell's number of cells, and its dispersion.
    steps: int
    neighborhood: float
    dispersion: float
    # The smallest share of the cells on which the samples' sizes were counted, or NaN.
    unchanged: float

    def q_values(self, p_values: Array) -> Array:
        """They are NaN if the p-values are."""
        return multiplicity.q_values(p_values, self.weights)


def changes(
    weights: Csr,
    experiment: Experiment,
    steps: int | None,
    marked: Array | None,
    depths: list[Depths],
    seed: int,
) -> Changes:
    """Test the regions around each cell for a change, or only the one that `steps` reach.

    `marked` has the number of cells that make up each sample's size. By default they are sought.
    `depths` has the cells' depth in each modality in which it is known.
    """
    sample, walk, taken = experiment.sample, pooling.walk_on(weights), (steps,) if steps else _STEPS
    judged = np.random.default_rng(seed).permutation(len(sample))[:_JUDGED_CELLS]
    partitions, cells = regions.clusters(walk, seed), regions.effective_cells(walk, taken, seed)
    coarse, totals = partitions[-1], np.bincount(sample).astype(float)
    tables = [regions.table(sample, cluster, len(totals)) for cluster in partitions]
    means = [partial(regions.walked, walk, b - a) for a, b in pairwise(taken)]
    means += [] if steps else [partial(regions.mean_in, cluster) for cluster in partitions]
    narrow = [partial(regions.walked, walk, n_steps) for n_steps in taken]
    narrow += [] if steps else [partial(regions.mean_in, partitions[0])]
    sortings = [DepthSorting.of(depth, sample, partitions[1], narrow) for depth in depths]
    log_folds, p_values = np.full((2, len(experiment.comparisons), len(sample)), np.nan)
    dispersions, shares_unchanged = [], []
    for batch, chosen in _batches(experiment.comparisons):
        walked = list(regions.shares(walk, sample, chosen, taken))
        # On our graph a sample's weight is its number of cells. On others, hubs weigh more.
        sums = [np.maximum(shares.sum(axis=0, dtype=float), _LEAST_WEIGHT) for shares in walked]
        for k in batch:
            own = experiment.comparisons[k]
            background = experiment.background(own, tables[1], marked)
            columns, found = np.searchsorted(chosen, own.samples), []
            for shares, weight, size in zip(walked, sums, cells, strict=True):
                model_of = partial(background.model, own, weight[columns])
                found.append(widths.of_neighborhoods(model_of, shares, columns, size, judged))
            dispersions.append(found[-1].model.dispersion)
            shares_unchanged.append(background.share)
            model_of = partial(background.model, own, totals[own.samples])
            for cluster, table in () if steps else zip(partitions, tables, strict=True):
                found.append(widths.of_clusters(model_of, table[own.samples].toarray(), cluster))
            for sorting, w in product(sortings, range(len(narrow))):
                found[w] = found[w].doubting(sorting.effects(w, found[w].model))
            log_folds[k], p = widths.combined(found, len(taken), means, _WEIGHTS[: len(found)])
            p_values[k] = p if own.plain.is_replicated else np.nan
        del walked, shares
    alike = 1 / np.maximum(np.bincount(coarse), _SMALL_CLUSTER * len(sample))[coarse]
    typical = float(np.median(cells[-1])), float(np.median(dispersions))
    return Changes(
        log_folds,
        p_values,
        alike,
        partitions[1],
        taken[-1],
        *typical,
        float(np.min(shares_unchanged)),
    )


def bytes_needed(experiment: Experiment) -> int:
    """For the walks, the judged cells' fit, and each comparison's results."""
    n, comparisons = len(experiment.sample), experiment.comparisons
    columns = max(regions.PROBES, *(len(chosen) for _, chosen in _batches(comparisons)))
    fitted = min(n, _JUDGED_CELLS) * max(len(one.samples) for one in comparisons)
    return n * (_WALK_BYTES * columns + _RESULT_BYTES * len(comparisons)) + _FIT_BYTES * fitted


def _batches(comparisons: list[Comparison]) -> Iterator[tuple[list[int], Array]]:
    """Runs of comparisons, with the samples that they need. All need the baseline's."""
    batch: list[int] = []
    chosen = comparisons[0].samples
    for k, comparison in enumerate(comparisons):
        more = np.union1d(chosen, comparison.samples)
        if len(more) > max(_SAMPLES_AT_ONCE, 2 * len(comparison.samples)) and batch:
            yield batch, chosen
            batch, more = [], comparison.samples
        batch.append(k)
        chosen = more
    yield batch, chosen
