"""Carrying a reference's values over to new cells, by the new cells' rows of weights."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.runtime import memory, workers
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

_LEAST_MASS = 1e-3  # of a row on known values; a mean over less would be of cells far away
_MEDIAN_STEPS = 4  # of Weiszfeld's iteration: enough to reach the heavier island (empirical)
_USUAL_NOVELTY = 0.65  # just above the median of the reference's own batch, 0.58 (empirical)
_LEAST_SPREAD = 0.1  # of the median cell's
_EIGENVECTOR_RESIDUAL = 2e-3  # above the solvers' errors, below those of another graph's vectors
_TELLING_LEAD = 0.15  # over the half of all places that chance gives: six standard errors
_LEAST_EIGENVALUE = 1e-3  # dividing by a smaller one would only blow up noise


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


def novelty(
    weights: Csr,
    new: Array | Csr,
    reference: Array | Csr,
    unexplained: Array | float,
    sampling: Array | float,
) -> Array:
    """A cell's distance from the mean of its neighbours, in units of their spread about it.

    `unexplained` is squared distance that the coordinates do not show, and `sampling` the part
    that the cell's own depth accounts for.
    """
    if not isinstance(reference, np.ndarray) or not isinstance(new, np.ndarray):
        new, reference = sparse.csr_matrix(new), sparse.csr_matrix(reference)
    else:
        origin = reference.mean(axis=0, dtype=np.float64)
        new, reference = new - origin, reference - origin
    gap, inner = np.empty(new.shape[0]), np.empty(new.shape[0])
    for rows in workers.spans(len(gap), 4_000_000 // new.shape[1]):
        centre = weights[rows] @ reference
        gap[rows], inner[rows] = squared_norms(new[rows] - centre), squared_norms(centre)
    spread = np.maximum(weights @ squared_norms(reference) - inner, 0)
    # A cell far from everything leans on one neighbour, which has no spread.
    spread = np.maximum(spread, _LEAST_SPREAD * np.median(spread))
    return np.sqrt((gap + unexplained) / np.maximum(spread + sampling, 1e-12 * gap.max() + 1e-300))


def calibrated(scores: Array, matched: Array) -> Array:
    """One batch's novelty, without what is left of its batch effect in cells with counterparts."""
    order = np.argsort(scores)
    mass = np.cumsum(matched[order].astype(float) ** 2)
    usual = scores[order[np.searchsorted(mass, mass[-1] / 2)]]
    return scores * _USUAL_NOVELTY / max(usual, _USUAL_NOVELTY)


def relative_likeness(new: Array, new_around: Array, own: Array, own_around: Array) -> float:
    """How much more new cells resemble their neighbours than other places of the reference.

    Rows are cells' genes, and the mean genes around each. The result is 1 if they do so as much as
    the reference's own cells, 0 if not at all, and NaN if even its own cells hardly do.
    """
    mean = own_around.mean(axis=0)

    def directions(values: Array) -> Array:
        rest = values - np.outer(values @ mean, mean / (mean @ mean + 1e-30))  # without depth
        return rest / (np.linalg.norm(rest, axis=1, keepdims=True) + 1e-30)

    places = directions(own_around)

    def lead(cells: Array, around: Array) -> float:
        cells = directions(cells)
        to_own = np.einsum("ij,ij->i", cells, directions(around))
        return float((to_own[:, None] > cells @ places.T).mean()) - 0.5

    usual = lead(own, own_around)
    return lead(new, new_around) / usual if usual > _TELLING_LEAD else np.nan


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


def are_eigenvectors(weights: Csr, factors: Array | None, vectors: Array, values: Array) -> bool:
    """Whether the leading `vectors` belong to the walk on `weights` reweighted by `factors`."""
    if vectors.shape[1] != len(values):
        return False
    memory.require(8 * weights.nnz, "The reference's graph in float64", "Use a smaller one.")
    factors = np.ones(weights.shape[0]) if factors is None else factors
    leading = vectors[:, :4]
    stepped = weights @ (factors[:, None] * leading) / (weights @ factors)[:, None]
    residuals = np.linalg.norm(stepped - leading * values[:4], axis=0)
    return bool(residuals.max() < _EIGENVECTOR_RESIDUAL)


def nystrom(transitions: Csr, vectors: Array, values: Array) -> Array:
    """Extend eigenvectors by one step of the walk: `v = Ŵ v / λ`."""
    return transitions @ vectors / np.where(np.abs(values) > _LEAST_EIGENVALUE, values, np.inf)
