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

# A neighbourhood of this many cells holds deep and shallow ones, yet of one type (empirical).
_NEIGHBORS = 60
# In small data it holds at most one cell in this many (empirical).
_CELLS_PER_NEIGHBOR = 12
# A cell is compared with the mean over this many steps between neighbours (empirical).
_HOPS = 4
# Each round finds neighbours of more varied depth. Further rounds change no score, and begin to
# take a trajectory along which depth grows for a shift.
_MOST_ROUNDS = 4
# The rounds end early once the shift changes by less than this share.
_SETTLED = 0.05
# The contrast is fitted on at most this many leading axes.
_MOST_COLUMNS = 50
# With fewer cells than this for each axis, the fit would explain depth by chance.
_CELLS_PER_COLUMN = 6
# Fewer cells than this have no neighbourhoods to compare.
_FEWEST_CELLS = 48
# A spread of log depth under this is rounding.
EVEN_DEPTH = 1e-4
# A contrast stops at this log depth, since no straight line holds beyond twenty times.
_LARGEST_CONTRAST = 3
# A cell is an outlier beyond this many times the squared radius that holds nine cells in ten.
_FAR = 25
# This share of the last component's variance is noise. The rest may be signal (empirical).
_NOISE_SHARE = 0.65


@dataclass(frozen=True)
class DepthShift:
    """A cell moves by `-contrast × slope`. Its contrast is linear in its place and log depth."""

    slope: Array
    by_place: Array
    by_depth: float
    offset: float

    @classmethod
    def fit(cls, points: Array | Csr, depth: Array) -> DepthShift | None:
        """Fit on distinct cells. Return None if depth does not vary among neighbours."""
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
            # Summed over the cells, this gives the slope of a coordinate's contrast on depth's.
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
    # A cell at the very centre is not endlessly deep.
    return 1 / np.maximum(size, 0.1) ** 2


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
