"""Recognising the marks that a PCA leaves on the cells that it was fitted on."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.types import Array

# Only this many columns are examined, since iterative solvers leave later ones less exact.
_COLUMNS = 5
# A PCA's columns correlate by less than this over √n. Those of any other cells do so some twenty
# times more.
_BY_CHANCE = 0.05


def are_principal(points: Array) -> bool:
    """Whether the leading columns are as exactly centred and uncorrelated as a PCA leaves them."""
    leading = np.column_stack([np.ones(len(points)), points[:, :_COLUMNS]])
    leading /= np.maximum(np.linalg.norm(leading, axis=0), 1e-300)
    overlap = np.abs(leading.T @ leading - np.eye(leading.shape[1])).max()
    return leading.shape[1] > 3 and bool(overlap < _BY_CHANCE / np.sqrt(len(points)))
