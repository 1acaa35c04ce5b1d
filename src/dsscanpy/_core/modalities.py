"""Joining the coordinates that several modalities give the same cells.

Each modality's noise adds one term for each cell to the joint squared distance, so the scaling
cancels it. Weights that differed between cells would break that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity.adaptive.solve import solve
from dsscanpy._core.affinity.interface import TOLERANCE, KernelRequest
from dsscanpy._core.geometry import copies, edge_lengths
from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.plan import Plan
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Sequence

# A modality is judged on this many cells. On all, one of few columns would gain with their number.
_JUDGED_CELLS = 2000
# Their graph has this many neighbours, whatever the joint one has.
_NEIGHBORS = 15
# Noise and structure each count as at least this share, so that no weight is 0 or infinite.
_LEAST_SHARE = 0.01


class Judgement(NamedTuple):
    """The variance of a modality's noise, and the share of its variance that is no noise."""

    noise: float
    structure: float

    @classmethod
    def of(cls, points: Array, beyond_sampling: float, seed: int) -> Judgement:
        """Set these distinct cells' edges against those that they have in random directions.

        The structure is at most the share of the variance that is `beyond_sampling`.
        """
        generator = np.random.default_rng(seed)
        some = points[np.sort(generator.permutation(len(points))[:_JUDGED_CELLS])].astype(float)
        some = (some - some.mean(axis=0))[:, np.ptp(some, axis=0) > 0]
        cloud = generator.normal(size=some.shape)
        cloud *= np.sqrt((squares := squared_norms(some)) / squared_norms(cloud))[:, None]
        share = _squared_edge(some, seed) / _squared_edge(cloud, seed)
        share = float(np.clip(max(share, 1 - beyond_sampling), _LEAST_SHARE, 1 - _LEAST_SHARE))
        return cls(share * float(squares.mean()), 1 - share)


def joined(parts: Sequence[Array], scales: Sequence[float]) -> Array:
    """The columns of all parts, each times its scale."""
    ends = np.cumsum([part.shape[1] for part in parts])
    points = np.empty((len(parts[0]), ends[-1]), dtype=np.result_type(*parts))
    for part, scale, end in zip(parts, scales, ends, strict=True):
        np.multiply(part, scale, out=points[:, end - part.shape[1] : end])
    return points


def _squared_edge(points: Array, seed: int) -> float:
    plan = Plan.for_points(points.shape, "adaptive graph", exact=False)
    cells = DistinctCells.of_points(points, copies.among_points(points), plan, seed, None)
    found = solve(cells, KernelRequest(min(_NEIGHBORS, cells.n), None, None, TOLERANCE))
    squares = edge_lengths.among_points(cells.order.to_solver(points), found.edges)
    return float(np.average(squares, weights=np.exp(found.log_weights)))
