"""Carrying a reference's values over to new cells, by the new cells' rows of weights."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# A row needs this much weight on known values. A mean over less would be of cells far away.
_LEAST_MASS = 1e-3
# This many steps of Weiszfeld's iteration are enough to reach the heavier island (empirical).
_MEDIAN_STEPS = 4


def average(weights: Csr, values: Array) -> Array:
    """The weighted mean of `values` over each row's neighbours, leaving out NaN and infinity."""
    known = np.isfinite(values)
    total, mass = weights @ np.where(known, values, 0), weights @ known.astype(float)
    return np.divide(total, mass, out=np.full(total.shape, np.nan), where=mass > _LEAST_MASS)


def mean_and_agreement(weights: Csr, values: Array) -> tuple[Array, Array]:
    """The weighted mean, and 1 less the neighbours' standard deviation over that of all cells.

    The agreement counts only for the share of the weight that is on cells with a value.
    """
    known = values[np.isfinite(values)]
    centre, spread = (known.mean(), known.std()) if len(known) else (0.0, 0.0)
    mean = average(weights, values - centre)
    local = np.sqrt(np.maximum(average(weights, (values - centre) ** 2) - mean**2, 0))
    agreement = (1 - local / (spread or 1)) * (weights @ np.isfinite(values).astype(float))
    return mean + centre, np.nan_to_num(np.clip(agreement, 0, 1))


def median(weights: Csr, layout: Array) -> Array:
    """The weighted geometric median: unlike a mean, it does not fall between two islands.

    Cells without a place in `layout` are left out, and a row with only such gets NaN.
    """
    placed = np.isfinite(layout).all(axis=1)
    layout = np.where(placed[:, None], layout, 0)
    least = 1e-3 * (layout[placed].std() if placed.any() else 0) + 1e-30
    edges, known = Edges.of(weights), weights.data * placed[weights.indices]
    around, pull = layout[edges.indices].T.copy(), known
    for step in range(_MEDIAN_STEPS + 1):
        centre = edges.matrix(pull) @ layout / np.maximum(edges.row_sums(pull), 1e-300)[:, None]
        if step < _MEDIAN_STEPS:
            pairs = zip(around, centre.T, strict=True)
            gaps = sum((x - np.repeat(c, edges.degree)) ** 2 for x, c in pairs)
            pull = known / np.sqrt(gaps + least**2)
    return np.where(edges.row_sums(known)[:, None] > _LEAST_MASS, centre, np.nan)


def levelled(weights: Csr) -> Csr:
    """Rows with the roots of their weights, for votes where noise decides who is nearest."""
    edges = Edges.of(weights)
    roots = np.sqrt(weights.data)
    return edges.matrix(roots / np.repeat(edges.row_sums(roots), edges.degree))


def vote(weights: Csr, labels: Array) -> tuple[Array, Array]:
    """Each row's heaviest label and its share of the weight; -1 where no neighbour has one."""
    tally = Edges(weights.indptr, labels[weights.indices] + 1, int(labels.max()) + 2)
    shares = tally.matrix(weights.data * (tally.indices > 0)).copy()
    shares.sum_duplicates()
    best = Edges.of(shares).largest(shares.data, 1)[:, 0]
    winner = np.where(shares.data[best] > 0, shares.indices[best] - 1, -1)
    return winner, shares.data[best].clip(0, 1)
