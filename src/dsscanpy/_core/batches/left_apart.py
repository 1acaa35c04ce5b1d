"""Which batches the user is told of, because nothing has joined them to the others."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.batches import anchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.types import Array

# This share of the cells is nearly all.
_MOST = 0.9
# A family needs no link if its cells lie beside others at least this often, against chance.
_MINGLED = 0.8


def joined(points: Array, batch: Array, family: Array, level: Array, seed: int) -> Array:
    """Mark the batches in their level's largest family, and those that lie among others anyway.

    One batch alone is such a family only if it has nearly all of the cells.
    """
    marked = np.zeros(family.max() + 1, dtype=bool)
    n_batches = np.bincount(family)
    for rows in rows_by_group(level[batch]):
        families, own, cells = np.unique(
            family[batch[rows]], return_inverse=True, return_counts=True
        )
        eligible = (n_batches[families] > 1) | (cells > _MOST * len(rows))
        marked[families[np.argmax(cells * eligible)]] = eligible.any()
        if len(families) > 1:
            marked[families] |= _mingling(Anchors.of(points[rows], seed).label, own) >= _MINGLED
    return marked[family]


def _mingling(group: Array, family: Array) -> Array:
    """The share of other families' cells in the groups of a family's cells, over that by chance."""
    table = (anchors.members(family) @ anchors.members(group).T).toarray()
    cells, sizes = table.sum(axis=1), table.sum(axis=0)
    beside_others = np.sum(table * (sizes - table), axis=1) / np.maximum(table @ (sizes - 1), 1)
    return beside_others * (len(group) - 1) / (len(group) - cells)
