"""How far new cells are from anything that the reference holds."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

# This is just above the median novelty of the reference's own batch, 0.58 (empirical).
_USUAL_NOVELTY = 0.65
# The spread of a cell's neighbours counts as at least this share of the median cell's.
_LEAST_SPREAD = 0.1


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
    """One batch's novelty, without what its batch or depth adds in cells with counterparts."""
    order = np.argsort(scores)
    mass = np.cumsum(matched[order].astype(float) ** 2)
    usual = scores[order[np.searchsorted(mass, mass[-1] / 2)]]
    return scores * _USUAL_NOVELTY / max(usual, _USUAL_NOVELTY)
