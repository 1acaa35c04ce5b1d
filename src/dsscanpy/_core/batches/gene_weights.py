"""Turning down the genes that tell batches or covariates apart, against those that tell regions.

No factor undoes a response that differs between types, and left at full weight it would take
components of its own.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.batches.anchors import members
from dsscanpy._core.types import Array, Csr

# This many standard deviations of a sum of squares are put down to chance.
_CHANCE = 2
# A gene keeps this power of its share of wanted variance. At 1/2, types that respond strongly mix
# less; at 1, a large batch effect leaves too few genes to tell the types apart (empirical).
_POWER = 0.75


def kept(
    values: Csr, depth: Array, region: Array, batch: Array | None, covariates: Array | None
) -> Array:
    """For each column of `values`, the factor on its weight. Cells count by their depth."""
    region = np.unique(region, return_inverse=True)[1]
    group = region
    if batch is not None:
        group = np.unique(region * (batch.max() + 1) + batch, return_inverse=True)[1]
    n_regions, n_groups = region.max() + 1, group.max() + 1
    of_mean, of_regions, explained = (
        _explained(values, depth, label) for label in (np.zeros_like(region), region, group)
    )
    freedom = n_groups - n_regions
    if covariates is not None:
        means = members(group, depth) @ covariates / np.bincount(group, depth)[:, None]
        root = np.sqrt(depth)[:, None]
        axes, sizes, _ = np.linalg.svd(root * (covariates - means[group]), full_matrices=False)
        axes = axes[:, sizes > 1e-6 * np.sqrt(depth.sum())]
        explained = explained + np.sum((values.T @ (root * axes)) ** 2, axis=1)
        freedom += axes.shape[1]
    rest = np.maximum(depth @ values.power(2) - explained, 0)
    noise = rest / max(len(depth) - n_regions - freedom, 1)
    by_chance = noise * (freedom + _CHANCE * np.sqrt(2 * freedom))
    unwanted = np.maximum(explained - of_regions - by_chance, 0)
    wanted = np.maximum(of_regions - of_mean, 0) + noise * n_regions + 1e-30
    return (wanted / (wanted + unwanted)) ** _POWER


def _explained(values: Csr, depth: Array, label: Array) -> Array:
    """The weighted sum of squares of the groups' means."""
    return (1 / np.bincount(label, depth)) @ (members(label, depth) @ values).power(2)
