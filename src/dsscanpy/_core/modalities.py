"""Joining the coordinates that several modalities give the same cells.

Each modality's noise adds one term for each cell to the joint squared distance, so the scaling
cancels it. Weights that differed between cells would break that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Sequence

# A modality is judged on this many cells. On all, one of few columns would gain with their number.
_JUDGED_CELLS = 2000
# Each is judged with this many neighbours, whatever the joint graph has.
_NEIGHBORS = 15
# Noise and structure each count as at least this share, so that no weight is 0 or infinite.
_LEAST_SHARE = 0.01
# A smooth lineage differs less from a cloud than types do. At this power, both count nearly fully.
_STEEPNESS = 4
# A spread under this share of the usual one is rounding.
_FLAT = 1e-5


class Judgement(NamedTuple):
    """The variance of a modality's noise, and how clearly it holds anything else, from 0 to 1."""

    noise: float
    structure: float

    @classmethod
    def of(cls, points: Array, beyond_sampling: float, seed: int) -> Judgement:
        """Set these distinct cells against two clouds, in which each keeps its way from the mean.

        A round one tells how much of the variance is noise. In one of the cells' own shape, only
        structure is missing, which shortens the edges or crowds the cells along an axis.
        """
        generator = np.random.default_rng(seed)
        some = points[np.sort(generator.permutation(len(points))[:_JUDGED_CELLS])].astype(float)
        whitened, spread, _ = np.linalg.svd(some - some.mean(axis=0), full_matrices=False)
        whitened, spread = (both[..., spread > _FLAT * spread[0]] for both in (whitened, spread))
        edge, cloud = _squared_edge(some := whitened * spread), _turned(whitened, generator)
        noise = max(edge / _squared_edge(_turned(some, generator)), 1 - beyond_sampling)
        along_axes = np.average(_squared_gap(whitened) / _squared_gap(cloud), weights=spread**2)
        likeness = min(edge / _squared_edge(cloud * spread), along_axes)
        structure = min(1 - likeness**_STEEPNESS, beyond_sampling)
        noise, structure = np.clip([noise, structure], _LEAST_SHARE, 1).tolist()
        return cls(noise * float(squared_norms(some).mean()), structure)


def joined(parts: Sequence[Array], scales: Sequence[float]) -> Array:
    """The columns of all parts, each times its scale."""
    ends = np.cumsum([part.shape[1] for part in parts])
    points = np.empty((len(parts[0]), ends[-1]), dtype=np.result_type(*parts))
    for part, scale, end in zip(parts, scales, ends, strict=True):
        np.multiply(part, scale, out=points[:, end - part.shape[1] : end])
    return points


def _turned(points: Array, generator: np.random.Generator) -> Array:
    """Each point in a random direction from the origin."""
    cloud = generator.normal(size=points.shape)
    return cloud * np.sqrt(squared_norms(points) / squared_norms(cloud))[:, None]


def _squared_edge(points: Array) -> float:
    """From a cell to its nearest neighbours."""
    norms, k = squared_norms(points), min(_NEIGHBORS, len(points) // 2)
    squares = np.maximum(norms + norms[:, None] - 2 * points @ points.T, 0)
    return float(_typical(np.partition(squares, k, axis=1)[:, : k + 1].mean(axis=1)))


def _squared_gap(points: Array) -> Array:
    """Along each axis, from a cell to the one that comes √n places later."""
    ordered, places = np.sort(points / points.std(axis=0), axis=0), int(np.sqrt(len(points)))
    return _typical((ordered[places:] - ordered[:-places]) ** 2)


def _typical(squares: Array) -> Array:
    """The geometric mean. In few coordinates, the outermost cells would rule a plain one."""
    return np.exp(np.log(squares + _FLAT**2 * squares.mean(axis=0)).mean(axis=0))
