"""Joining the coordinates that several modalities give the same cells.

Each modality's noise adds one term for each cell to the joint squared distance, so the scaling
cancels it. Weights that differed between cells would break that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.runtime import workers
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
# This share of the cells may be strays.
_STRAYS = 0.01
# They are if their squared distance from the middle is this many times that of any other cell.
_BEYOND = 4
# So many of the outermost cells can show a rare type.
_RARE = 10
# They must do so by this many standard errors.
_CHANCE = 4
# Skewed noise shortens their edges too, by up to about this factor (empirical).
_SKEW = 1.25
# On the rim a spread counts as at least this share of the median. Thinner axes have long tails.
_THIN = 0.5
# A spread under this share of the usual one is rounding.
_FLAT = 1e-5


class Judgement(NamedTuple):
    """The variance of a modality's noise, and how clearly it holds anything else, from 0 to 1."""

    noise: float
    structure: float

    @classmethod
    def of(cls, points: Array, copies: float, beyond_sampling: float, seed: int) -> Judgement:
        """Set these distinct cells against two clouds, in which each keeps its way from the mean.

        A round one tells how much of the variance is noise. In one of the cells' own shape, only
        structure is missing, which shortens all edges, crowds the cells along an axis, or gathers
        the outermost. Nor has a cloud `copies`, the share of all cells that repeat another.
        """
        generator = np.random.default_rng(seed)
        some = _without_strays(points[np.sort(generator.permutation(len(points))[:_JUDGED_CELLS])])
        mean = some.mean(axis=0)
        whitened, spread, axes = np.linalg.svd(some - mean, full_matrices=False)
        telling = spread > _FLAT * spread[0]
        floored = np.maximum(spread, _THIN * np.median(spread[telling]))
        rim = _on_the_rim(points, mean, axes.T / floored, spread / floored, generator)
        whitened, spread = whitened[:, telling], spread[telling]
        some, cloud = whitened * spread, _turned(whitened, generator)
        edge = _typical(_squared_edges(some))
        noise = max(edge / _typical(_squared_edges(_turned(some, generator))), 1 - beyond_sampling)
        likeness = min(
            float(edge / _typical(_squared_edges(cloud * spread))),
            float(np.average(_squared_gap(whitened) / _squared_gap(cloud), weights=spread**2)),
            rim,
        )
        structure = min(max(1 - likeness**_STEEPNESS, copies), beyond_sampling)
        noise, structure = np.clip([noise, structure], _LEAST_SHARE, 1).tolist()
        return cls(noise * float(squared_norms(some).mean()), structure)


def joined(parts: Sequence[Array], scales: Sequence[float]) -> Array:
    """The columns of all parts, each times its scale."""
    ends = np.cumsum([part.shape[1] for part in parts])
    points = np.empty((len(parts[0]), ends[-1]), dtype=np.result_type(*parts))
    for part, scale, end in zip(parts, scales, ends, strict=True):
        np.multiply(part, scale, out=points[:, end - part.shape[1] : end])
    return points


def _turned(points: Array, generator: np.random.Generator, shape: Array | float = 1) -> Array:
    """Each point in a random direction from the origin, drawn with this `shape` by axis."""
    cloud = generator.normal(size=points.shape) * shape
    return cloud * np.sqrt(squared_norms(points) / squared_norms(cloud))[:, None]


def _without_strays(points: Array) -> Array:
    """One far cell would set all spreads."""
    lengths = squared_norms(points - np.median(points, axis=0))
    rim = np.sort(lengths)[max(2, int((1 - _STRAYS) * (len(lengths) - 1)))]
    return points[lengths <= _BEYOND * rim].astype(float)


def _on_the_rim(
    points: Array, mean: Array, whitening: Array, shape: Array, generator: np.random.Generator
) -> float:
    """The edges of the outermost of all cells over those in a cloud, allowing for chance.

    A rare type is too few cells to move a mean over all, or to be in a sample.
    """
    blocks = workers.spans(len(points), workers.BLOCK_ROWS)
    lengths = np.concatenate([squared_norms((points[rows] - mean) @ whitening) for rows in blocks])
    outer = (points[np.argsort(-lengths)[:_JUDGED_CELLS]] - mean) @ whitening
    real, turned = (
        _squared_edges(one, _RARE // 2) for one in (outer, _turned(outer, generator, shape))
    )
    logs = np.log(real / turned)
    return _SKEW * float(np.exp(logs[:_RARE].mean() + _CHANCE * logs.std() / np.sqrt(_RARE)))


def _squared_edges(points: Array, k: int = _NEIGHBORS) -> Array:
    """From each cell to its `k` nearest, on average."""
    norms, k = squared_norms(points), min(k, len(points) // 2)
    squares = np.maximum(norms + norms[:, None] - 2 * points @ points.T, _FLAT**2 * norms.mean())
    return np.partition(squares, k, axis=1)[:, : k + 1].mean(axis=1)


def _squared_gap(points: Array) -> Array:
    """Along each axis, from a cell to the one that comes √n places later."""
    ordered, places = np.sort(points / points.std(axis=0), axis=0), int(np.sqrt(len(points)))
    return _typical((ordered[places:] - ordered[:-places]) ** 2)


def _typical(squares: Array) -> Array:
    """The geometric mean. In few coordinates, the outermost cells would rule a plain one."""
    return np.exp(np.log(squares + _FLAT**2 * squares.mean(axis=0)).mean(axis=0))
