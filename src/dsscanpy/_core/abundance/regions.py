"""The regions around each cell in which samples are counted: neighbourhoods, and then clusters."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.clusters import communities
from dsscanpy._core.diffusion import pooling
from dsscanpy._core.plan import limits
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from collections.abc import Iterator

# This many random columns measure a neighbourhood's size. Its own variance absorbs their error.
PROBES = 32
# Leiden's resolutions. The first tells kin types apart, and the last mostly keeps a lineage whole.
_RESOLUTIONS = 2, 0.6, 0.2


def clusters(walk: Csr, seed: int) -> list[Array]:
    """Each cell's cluster at each resolution, from fine to coarse. None knows the conditions."""
    found = [communities.knots(walk, limits().leiden_knots)]
    for resolution in _RESOLUTIONS:
        found.append(communities.find(walk, found[-1], seed, resolution))
    return found[1:]


def table(sample: Array, group: Array, n_samples: int) -> Csr:
    """How many cells each sample has in each group."""
    return sparse.csr_matrix((np.ones(len(group)), (sample, group)), (n_samples, group.max() + 1))


def effective_cells(walk: Csr, steps: tuple[int, ...], seed: int) -> list[Array]:
    """After each number of `steps`, how many equally weighted cells would be as noisy.

    For weights `w` that is `1 / Σ w²`, and a pooled random sign's expected square is `Σ w²`.
    """
    n = walk.shape[0]
    signs = 2 * np.random.default_rng(seed).integers(2, size=(n, PROBES), dtype=np.int8) - 1
    squares = (np.einsum("ij,ij->i", one, one) / PROBES for one in _after(walk, signs, steps))
    return [1 / np.maximum(one, 1 / n) for one in squares]


def shares(walk: Csr, sample: Array, chosen: Array, steps: tuple[int, ...]) -> Iterator[Array]:
    """After each number of `steps`, the weight of each `chosen` sample around each cell."""
    return _after(walk, sample[:, None] == chosen, steps)


def walked(walk: Csr, steps: int, values: Array) -> Array:
    """The means of a few columns over each cell's neighbourhood."""
    values = values.astype(walk.dtype)
    for _ in range(steps):
        values = walk @ values
    return values.astype(float)


def mean_in(cluster: Array, values: Array) -> Array:
    """The means of a few columns over each cell's cluster."""
    sums = np.column_stack([np.bincount(cluster, column) for column in values.T])
    return (sums / np.bincount(cluster)[:, None])[cluster]


def _after(walk: Csr, values: Array, steps: tuple[int, ...]) -> Iterator[Array]:
    taken = enumerate(islice(pooling.steps_of(walk, values), max(steps)), start=1)
    return (pooled for step, pooled in taken if step in steps)
