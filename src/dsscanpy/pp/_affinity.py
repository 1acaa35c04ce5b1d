"""Building either kernel on checked input, for `neighbors`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core import adaptive, graph, search
from dsscanpy._core.edges import Edges
from dsscanpy._core.space import Graph
from dsscanpy._store import runtime, solves
from dsscanpy._store.graph import OWN_SCALING

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.cells import Cells
    from dsscanpy._core.types import Array


@dataclass(frozen=True)
class Affinity:
    """The stored weights, each cell's bandwidth, and what `uns` says of the solve."""

    stored: graph.Stored
    cell_bandwidth: Array
    record: dict[str, Any]


def capped_neighbors(cells: Cells, n_neighbors: int) -> int:
    """`n_neighbors`, or with a warning the most that these cells allow."""
    n, n_copied = cells.space.n, cells.copies.n_involved
    if n_copied:
        runtime.warn(
            f"{n_copied} cells are identical to another cell. Each set of copies is solved as one "
            "cell, whose noise and density they share. Remove them if they are an accident."
        )
    most, reason = n, f"there are only {n} distinct cells"
    if isinstance(cells.space, Graph):
        degree = Edges.of(cells.space.distances).degree
        most = int(degree.min()) + 1
        reason = f"{(degree < n_neighbors - 1).sum()} cell(s) have fewer neighbours in `distances`"
    if n_neighbors > most:
        runtime.warn(f"`n_neighbors={n_neighbors}` is capped at {most}: {reason}.")
    return min(n_neighbors, most)


def capped_perplexity(perplexity: float | None, n: int) -> float | None:
    """A perplexity near `n` would need an infinite bandwidth."""
    if perplexity is not None and perplexity > (most := max(2, (n - 1) / 2)):
        runtime.warn(f"`perplexity={perplexity}` is capped at {most} for {n} distinct cells.")
        return most
    return perplexity


def with_cell_bandwidths(
    cells: Cells,
    n_neighbors: int,
    perplexity: float | None,
    depth: Array | None,
    find: Callable[..., search.Found],
) -> Affinity:
    """The adaptive kernel."""
    perplexity = perplexity or max(2, min(max(n_neighbors, 3), (cells.space.n - 1) / 2))
    depth = None if depth is None else depth[cells.copies.cell]
    solved = adaptive.solve(cells.space, perplexity, n_neighbors, depth, find)
    position = cells.copies.position
    record = {
        "bandwidth": "adaptive",
        "perplexity": float(perplexity),
        "iterations": solved.sweeps,
        "recall": solved.recall,
        "depth_repulsion": solved.depth_repulsion,
        "potential": solved.potential[position],
        "cell_bandwidth": solved.bandwidth[position],
        "solver_converged": True,
    }
    stored = graph.of_adaptive(solved, cells, n_neighbors, perplexity)
    return Affinity(stored, solved.bandwidth[position], record)


def with_one_bandwidth(
    cells: Cells,
    n_neighbors: int,
    bandwidth: float | None,
    perplexity: float | None,
    tolerance: float,
    find: Callable[..., search.Found] | None,
) -> Affinity:
    """The paper's kernel; without `find`, every entry is stored."""
    solved = solves.solve(cells, bandwidth, perplexity, tolerance)
    if find is None:
        stored, recall = graph.Stored(graph.whole(solved.kernel, cells, n_neighbors), 1.0), 1.0
    else:
        entries = graph.stored_entries(cells.space.n, n_neighbors)
        found = find(cells.space, search.Ranking.of(solved.potential), entries)
        stored, recall = graph.of_scaling(solved.kernel, cells, n_neighbors, found), found.recall
    record = {
        "bandwidth": solved.bandwidth,
        "iterations": solved.iterations,
        "recall": recall,
        "scalings": {OWN_SCALING: solves.record(solved, cells)},
        "solver_converged": solved.converged,
    }
    if solved.converged and (trouble := _degenerate(solved.entropy)):
        runtime.warn(
            f"At bandwidth {solved.bandwidth:.3g}, {trouble} `ds.pl.bandwidth` helps to choose."
        )
    return Affinity(stored, np.full(len(cells.copies.position), solved.bandwidth), record)


def _degenerate(entropy: Array) -> str | None:
    n = len(entropy)
    if n < 20:
        return None
    if (paired := int((entropy < np.log(1.2)).sum())) > n / 2:
        return f"{paired} of {n} cells give nearly all their weight to one other: it is too small."
    if (flat := int((entropy > np.log(0.98 * (n - 1))).sum())) > n / 2:
        return f"{flat} of {n} cells weigh all others alike: it is too large."
    return None
