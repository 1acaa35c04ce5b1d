"""The copy of someone else's representation on which the adaptive graph is built.

After a log, depth moves a cell as well as blurring it, and the scaling cancels only the blur. So
each cell is moved back along the direction in which deeper cells differ from their neighbours, by
as much as it is deeper than they are. Depth that differs between types is thereby kept. A PCA's
components are also shrunk towards its noise, as ours are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import coordinates
from dsscanpy._core.geometry.distances import PointCloud, squared_norms
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# A neighbourhood must hold deep and shallow cells, yet of one type only (empirical).
_NEIGHBORS, _CELLS_PER_NEIGHBOR, _HOPS = 60, 12, 4
# Each round finds neighbours of more varied depth, until the shift changes by this share. Further
# rounds change no score, and begin to take a trajectory along which depth grows for a shift.
_MOST_ROUNDS, _SETTLED = 4, 0.05
_MOST_COLUMNS, _CELLS_PER_COLUMN = 50, 6  # with more, the fit would explain depth by chance
_FEWEST_CELLS = 48  # fewer have no neighbourhoods to compare
EVEN_DEPTH = 1e-4  # a spread of log depth under this is rounding
_LARGEST_CONTRAST = 3  # in log depth: no straight line holds beyond twenty times
_FAR = 25  # times the squared distance from the centre that nine cells in ten stay within
_NOISE_SHARE = 0.65  # of the last component's variance; the rest may be signal (empirical)


@dataclass(frozen=True)
class DepthShift:
    """A cell moves by `-contrast × slope`. Its contrast is linear in its place and log depth."""

    slope: Array
    by_place: Array
    by_depth: float
    offset: float

    @classmethod
    def fit(cls, points: Array | Csr, depth: Array) -> DepthShift | None:
        """On distinct cells; None if depth does not vary among neighbours."""
        n, bounds = len(depth), limits()
        most = n if n <= bounds.all_pairs_search_cells else bounds.flattening_cells
        rows = np.unique(np.linspace(0, n - 1, most).round().astype(np.int64))
        rows = rows[_ordinary(points[rows])]
        points, log_depth = points[rows].astype(np.float64), np.log(depth[rows])
        if len(rows) < _FEWEST_CELLS or log_depth.std() < EVEN_DEPTH:
            return None
        axes, places = _leading(points)
        design = np.column_stack([places, log_depth, np.ones(len(rows))])
        shift, k = np.zeros_like(places), min(_NEIGHBORS, len(rows) // _CELLS_PER_NEIGHBOR)
        for _ in range(_MOST_ROUNDS):
            walk = _wide_walk(places - shift, k)
            contrast = log_depth - _smoothed(walk, log_depth)
            if contrast.std() < EVEN_DEPTH:
                return None
            # The slope of each coordinate's own contrast on that of depth, as a sum over cells.
            influence = (contrast - _smoothed(walk.T, contrast)) / (contrast @ contrast)
            fit = np.linalg.lstsq(design, contrast, rcond=1e-10)[0]
            last, shift = shift, np.outer(design @ fit, influence @ places)
            if np.linalg.norm(shift - last) < _SETTLED * np.linalg.norm(shift):
                break
        by_place = axes.T @ fit[:-2]
        offset = fit[-1] - np.ravel(points.mean(axis=0)) @ by_place
        return cls(points.T @ influence, by_place, float(fit[-2]), float(offset))

    def contrast(self, points: Array | Csr, depth: Array) -> Array:
        """How much deeper each cell is than cells like it, in logs."""
        blocks = workers.spans(len(depth), workers.BLOCK_ROWS)
        expected = np.concatenate([points[rows] @ self.by_place for rows in blocks])
        contrast = expected + self.by_depth * np.log(depth) + self.offset
        return np.clip(contrast, -_LARGEST_CONTRAST, _LARGEST_CONTRAST)


def without_shift(points: Array | Csr, slope: Array, contrast: Array) -> Array:
    """A dense copy, with each cell moved by its contrast."""
    out = np.array(coordinates.as_given(points))
    for rows in workers.spans(len(out), workers.BLOCK_ROWS):
        out[rows] -= np.outer(contrast[rows], slope)
    return out


def spreads(points: Array) -> Array:
    """The standard deviation of each column, without far outliers."""
    return points[_ordinary(points)].std(axis=0, dtype=np.float64)


def shrinkage(spread: Array) -> Array:
    """For a PCA, the factor on each component: the root of its share of variance above noise."""
    return np.sqrt(1 - _NOISE_SHARE * (spread.min() / spread) ** 2)


def quietness(points: Array, spread: Array) -> Array:
    """A stand-in for depth: one over a cell's noise, which the later components of a PCA hold."""
    later = slice(len(spread) // 3, None)
    size = np.abs(points[:, later]) @ (1 / spread[later]) / len(spread[later])
    return 1 / np.maximum(size, 0.1) ** 2  # a cell at the very centre is not endlessly deep


def _ordinary(points: Array | Csr) -> Array:
    """Mark the cells that are not so far out that they would rule a least-squares fit."""
    if isinstance(points, np.ndarray):
        points = points - coordinates.centre_of(points).astype(points.dtype)
    radius = squared_norms(points)
    return radius <= _FAR * np.quantile(radius, 0.9)


def _leading(points: Array | Csr) -> tuple[Array, Array]:
    """Orthogonal axes, as rows, and the centred cells on them."""
    n, width = points.shape
    most = min(_MOST_COLUMNS, n // _CELLS_PER_COLUMN)
    if width <= most:
        return np.eye(width), points - points.mean(axis=0)
    from sklearn.decomposition import PCA

    with workers.parallel_blas():
        pca = PCA(most, svd_solver="arpack", random_state=0).fit(points)
        return pca.components_, pca.transform(points)


def _wide_walk(points: Array, k: int) -> Csr:
    n = len(points)
    nearest = brute_force.all_rows(PointCloud(points), Ranking.of(np.zeros(n), 1.0), k).columns
    chosen = Edges.directed(nearest, n).matrix().astype(np.float64)
    links = chosen + chosen.T
    return sparse.diags(1 / np.ravel(links.sum(axis=1))) @ links


def _smoothed(walk: Csr, values: Array) -> Array:
    for _ in range(_HOPS):
        values = walk @ values
    return values
