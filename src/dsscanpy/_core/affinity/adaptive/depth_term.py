"""What a cell's depth says beyond its position.

Noisy cells lie on the rim of their cluster and so find each other, which no scaling undoes. The
adaptive kernel therefore adds `-κ r_i r_j`, with `κ` solved so that neighbours' contrasts `r` are
uncorrelated. Depth that is biology must not count: it shows as a direction in the representation
or as a difference between regions, and both are removed from `r`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dsscanpy._core.depth.depth_shift import EVEN_DEPTH
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# With contrasts of up to 3, a larger `κ` would let depth alone choose the neighbours.
MOST_REPULSION = 2
# This many steps of the walk cross a cluster's rim, and yet stay in the cluster (empirical).
_HOPS = 8
# Depth is fitted on at most this many components, since later ones hold little biology.
_MOST_COMPONENTS = 50
# With fewer cells than this for each component, the fit would explain depth by chance.
_CELLS_PER_COMPONENT = 40
# A contrast stops at this many standard deviations, so that no cell rules its neighbours' rows.
_LARGEST_CONTRAST = 3


def unexplained(depth: Array, points: Array | Csr) -> Array:
    """Log depth, less its least-squares fit on the leading coordinates."""
    width = min(_MOST_COMPONENTS, points.shape[1], len(depth) // _CELLS_PER_COMPONENT)
    leading, log_depth = points[:, :width], np.log(depth)
    leading = leading if isinstance(leading, np.ndarray) else leading.toarray()
    log_depth -= log_depth.mean()
    centre = leading.mean(axis=0, dtype=np.float64)
    blocks = workers.spans(len(depth), workers.BLOCK_ROWS)
    gram, moment = np.zeros((width, width)), np.zeros(width)
    for rows in blocks:
        block = leading[rows] - centre
        gram += block.T @ block
        moment += block.T @ log_depth[rows]
    slope = np.linalg.lstsq(gram, moment, rcond=1e-12)[0]
    return log_depth - np.concatenate([(leading[rows] - centre) @ slope for rows in blocks])


def uncorrelated(depths: Sequence[Array]) -> Array:
    """The principal components of several modalities' centred depths, as rows, widest first."""
    rows = np.array(depths)
    return np.linalg.eigh(rows @ rows.T)[1].T[::-1] @ rows


def local_contrast(depth: Array, weights: Csr) -> Array:
    """`depth` less its mean over a wide neighbourhood, standardised."""
    around = depth.astype(weights.dtype)
    sums = weights @ np.ones_like(around)
    for _ in range(_HOPS):
        around = weights @ around / np.maximum(sums, 1e-30)
    contrast = depth - around
    spread = contrast.std()
    if not spread > EVEN_DEPTH:
        return np.zeros(len(depth))
    return np.clip(contrast / spread, -_LARGEST_CONTRAST, _LARGEST_CONTRAST)


def repelled(edges: Edges, log_weights: Array, contrast: Array) -> Array:
    """Add a further `-κ r_i r_j`. One of Newton's steps finds `κ`, which suffices in flat rows."""
    r = contrast.astype(np.float32)
    sums, mean, square = (edges.matrix(np.exp(log_weights)) @ np.vander(r, 3, increasing=True)).T
    mean, square = (moment / np.maximum(sums, 1e-30) for moment in (mean, square))
    attraction, slope = r @ mean, r**2 @ (square - mean**2)
    if not slope > 0:
        return log_weights
    kappa = np.float32(np.clip(attraction / slope, -MOST_REPULSION, MOST_REPULSION))
    term = np.repeat(r, edges.degree)
    for rows in edges.spans:  # All at once would copy the columns to 64 bits.
        term[edges.entries(rows)] *= r[edges.indices[edges.entries(rows)]]
    term *= kappa
    return np.subtract(log_weights, term, out=term)
