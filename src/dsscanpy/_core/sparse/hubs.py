"""Repairing rows that cannot sum to 1 because too many of them lean on the same few cells."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


def siblings(edges: Edges, cells: Array, hubs: Array, reach: int) -> Edges:
    """Link each of `cells` to the next `reach` of them that lean on the same hub.

    Cells that have only a few hubs between them cannot all sum to 1, since each hub takes a
    total of 1. Edges among themselves let them.
    """
    order = np.argsort(hubs, kind="stable")
    cells, hubs = cells[order], hubs[order]
    first = np.searchsorted(hubs, hubs, side="left")
    size = np.searchsorted(hubs, hubs, side="right") - first
    place = np.arange(len(cells)) - first
    rows = np.tile(cells, reach)
    columns = np.concatenate([cells[first + (place + s) % size] for s in range(1, reach + 1)])
    distinct = rows != columns
    return Edges.between(rows[distinct], columns[distinct], edges.n).symmetric()


def widened(weights: Csr, reach: int) -> Csr:
    """Link the rows that sweeps leave short. Ties cause this: such rows all chose the same hubs."""
    edges, scale = Edges.of(weights), np.ones(weights.shape[0])
    for _ in range(30):
        sums = scale * (weights @ scale)
        scale /= np.sqrt(sums)
    starved = np.flatnonzero(sums < 0.999)
    hubs = edges.indices[edges.largest(edges.degree[edges.indices], 1)[starved, 0]]
    extra = siblings(edges, starved, hubs, reach)
    return weights + extra.matrix(np.full(len(extra), 0.5 / reach))
