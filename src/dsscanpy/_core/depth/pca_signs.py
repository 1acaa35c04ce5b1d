"""Recognising the marks that a PCA leaves on the cells that it was fitted on."""

from __future__ import annotations

from math import comb

import numpy as np

from dsscanpy._core.types import Array

# Only this many columns are examined, since iterative solvers leave later ones less exact.
_COLUMNS = 5
# A PCA's columns correlate by less than this over √n. Those of any other cells do so some twenty
# times more.
_BY_CHANCE = 0.05
# With fewer components than this, the last is not noise, and their order may be chance.
_FEWEST_COMPONENTS = 10
# In a PCA, over this share of all pairs of columns are in falling order. Chance gives a half.
_IN_ORDER = 0.85
# Fewer points than this may be a symmetric design, which must not be taken for a PCA.
_FEWEST_CELLS = 20


def are_principal(points: Array) -> bool:
    """Whether the leading columns are as exactly centred and uncorrelated as a PCA leaves them."""
    leading = np.column_stack([np.ones(len(points)), points[:, :_COLUMNS]])
    leading /= np.maximum(np.linalg.norm(leading, axis=0), 1e-300)
    overlap = np.abs(leading.T @ leading - np.eye(leading.shape[1])).max()
    return leading.shape[1] > 3 and bool(overlap < _BY_CHANCE / np.sqrt(len(points)))


def are_falling(spread: Array) -> bool:
    """Whether columns with these spreads look like a PCA's, also after subsetting or Harmony."""
    if len(spread) < _FEWEST_COMPONENTS or not spread.min() > 0:
        return False
    in_order = np.triu(spread[:, None] > spread, 1).sum() / comb(len(spread), 2)
    return bool(in_order > _IN_ORDER)


def first_of_several(points: Array) -> int:
    """How many leading rows are a PCA of their own, and only a part of all; or else 0."""
    leading = points[:-_FEWEST_CELLS, :_COLUMNS].astype(np.float64)
    if len(leading) < _FEWEST_CELLS:
        return 0
    drift = np.cumsum(leading, axis=0) ** 2 / np.maximum(np.cumsum(leading**2, axis=0), 1e-300)
    n = _FEWEST_CELLS + int(drift[_FEWEST_CELLS - 1 :].max(axis=1).argmin())
    falling = (np.diff(leading[:n].var(axis=0)) < 0).all()
    return n if falling and are_principal(points[:n]) else 0
