"""Coordinates that are dense, centred and few, for the tools that work on cells' positions."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from dsscanpy._core.types import Array, Csr

# Wider coordinates are reduced to this many components, which is what scanpy keeps.
_WIDTH = 50


def narrowed(points: Array | Csr) -> Array:
    """Centred, since sums of squares lose their digits far from 0."""
    if min(points.shape) > _WIDTH:
        solver = "arpack" if sparse.issparse(points) else "auto"
        return PCA(_WIDTH, svd_solver=solver, random_state=0).fit_transform(points)
    points = points if isinstance(points, np.ndarray) else points.toarray()
    centred = points - points.mean(axis=0, dtype=float).astype(points.dtype)
    return np.linalg.qr(centred.T, mode="r").T if centred.shape[1] > _WIDTH else centred
