"""Whole rows of distances by brute force, against which a search of many cells is measured.

Nothing here uses the package's own search, or its own estimate of its recall.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

# Scanpy's default gives a cell this many neighbours besides itself.
K = 14
# This many random cells get their whole row.
_ROWS = 1_000
# So few rows of a million cells fit in memory together.
_AT_ONCE = 20


def blocks(points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Random rows, a few at a time, with their squared distances to all other cells."""
    centred = points - points.mean(axis=0, dtype=np.float64)
    norms = (centred**2).sum(axis=1)
    # Identical cells are solved as one, so their rows are not those of the plain formula.
    _, first, copies = np.unique(norms, return_index=True, return_counts=True)
    chosen = np.random.default_rng(0).choice(first[copies == 1], _ROWS, replace=False)
    for rows in chosen.reshape(-1, _AT_ONCE):
        distances = -2 * centred[rows] @ centred.T
        distances += norms
        distances += norms[rows, None]
        distances[np.arange(len(rows)), rows] = np.inf
        yield rows, distances


def recalls(costs: np.ndarray, listed: list[np.ndarray]) -> np.ndarray:
    """For each row, the share of its `K` cheapest cells that are listed."""
    return _are_listed(_cheapest(costs), listed).mean(axis=1)


def recalls_by_weight(costs: np.ndarray, listed: list[np.ndarray]) -> np.ndarray:
    """The same, where each of those cells counts by its weight, which is exp(−cost)."""
    best = _cheapest(costs)
    least = np.take_along_axis(costs, best, axis=1)
    weights = np.exp(least.min(axis=1, keepdims=True) - least)
    return np.average(_are_listed(best, listed), axis=1, weights=weights)


def plain_recall(points: np.ndarray, listed: Callable[[int], np.ndarray]) -> float:
    """The share of the nearest cells by plain distance that are listed."""
    parts = [recalls(costs, [listed(i) for i in rows]) for rows, costs in blocks(points)]
    return float(np.mean(parts))


def _cheapest(costs: np.ndarray) -> np.ndarray:
    return np.argpartition(costs, K, axis=1)[:, :K]


def _are_listed(best: np.ndarray, listed: list[np.ndarray]) -> np.ndarray:
    return np.array([np.isin(true, row) for true, row in zip(best, listed, strict=True)])
