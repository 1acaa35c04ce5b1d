"""The roads between landmarks: straight ones nearby, and one across each gap."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from dsscanpy._core.types import Array, Csr

# A landmark has roads to at least this many others, and a smaller group of them carries none.
_FEWEST = 10
# It has roads to at most this many, so that much noise cannot make them cut across a bend.
_MOST = 60


class Roads(NamedTuple):
    """Which of the `used` landmarks each finds `near`, and which are `joined`, also to itself."""

    used: Array
    near: Csr
    joined: Csr

    def lengths(self, landmarks: Array) -> Csr:
        """With the used landmarks at these places."""
        return self.joined.multiply(_distances_among(landmarks)).tocsr()


def between(landmarks: Array, noise: float) -> Roads:
    """Join the landmarks that lie within the `noise` of each other, and then the pieces."""
    distances = _distances_among(landmarks)
    used = _without_strays(distances, noise)
    distances = distances[np.ix_(used, used)]
    near = sparse.csr_matrix(_near(distances, noise))
    return Roads(used, near, _bridged(near + near.T, distances))


def _distances_among(points: Array) -> Array:
    """None is 0, which the routines for graphs take for a missing edge."""
    distances = squareform(pdist(points))
    return distances + 1e-9 * (distances.max() or 1)


def _bridged(pattern: Csr, distances: Array) -> Csr:
    """With the edges that join its pieces into a tree, across the narrowest gaps."""
    n_pieces, piece = connected_components(pattern, directed=False)
    # A piece with few genes of its own is near all others, which says nothing about its place.
    scale = np.mean(distances**2, axis=1) ** 0.25
    gaps, members = distances / np.outer(scale, scale), np.argsort(piece, kind="stable")
    starts = np.searchsorted(piece[members], np.arange(n_pieces))
    narrowest = np.minimum.reduceat(gaps[members], starts)
    narrowest = np.minimum.reduceat(narrowest[:, members], starts, axis=1)
    tree = minimum_spanning_tree(sparse.csr_matrix(np.triu(narrowest, 1)))
    bridges = sparse.lil_matrix(pattern.shape, dtype=bool)
    for pair in zip(*tree.nonzero(), strict=True):
        ours, theirs = (np.flatnonzero(piece == one) for one in pair)
        first, second = divmod(gaps[np.ix_(ours, theirs)].argmin(), len(theirs))
        bridges[ours[first], theirs[second]] = True
    return (pattern + bridges + bridges.T).tocsr()


def _near(distances: Array, noise: float) -> Array:
    ranks = np.minimum([_FEWEST, _MOST], len(distances) - 1)
    reach = np.clip(noise, *np.partition(distances, ranks, axis=1)[:, ranks].T)
    return distances <= reach[:, None]


def _without_strays(distances: Array, noise: float) -> Array:
    """A few doublets lie half way between two stages, and would be a stepping stone."""
    near = _near(distances, noise)
    group = connected_components(sparse.csr_matrix(near & near.T), directed=False)[1]
    sizes = np.bincount(group)
    return np.flatnonzero(sizes[group] >= min(_FEWEST, sizes.max()))
