"""The copy of someone else's representation on which the adaptive graph is built.

After a log, depth moves a cell as well as blurring it, and the scaling cancels only the blur. So
each cell is moved to where it would be at the usual depth of cells like it. Thinning gives the
direction, since the coordinates alone cannot tell a shift from biology that follows depth.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsscanpy._core.depth.thinning import Thinning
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
# Counts are read for this many cells. The work grows with the square.
_THINNED_CELLS = 1_000
# Unless the counts give this share of the variance along the shift, they did not make it.
_LEAST_EXPLAINED = 0.5
# A type's own genes fade with depth, so the direction turns along this many axes (empirical).
_TURNING_AXES = 10
# With fewer cells than this for each of those, the turn would be noise.
_CELLS_PER_TURN = 30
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
# This share of the cells at either end of depth would rule a least-squares fit.
_ODD_DEPTH = 0.005
# A cell is an outlier beyond this many times the squared radius that holds nine cells in ten.
_FAR = 25
# This share of the last component's variance is noise. The rest may be signal (empirical).
_NOISE_SHARE = 0.65


@dataclass(frozen=True)
class DepthShift:
    """A cell at `y` moves by `-contrast × (slope + y axesᵀ turn)`.

    Its contrast is linear in its place and log depth.
    """

    slope: Array
    axes: Array
    turn: Array
    by_place: Array
    by_depth: float
    offset: float

    @classmethod
    def fit(
        cls, points: Array | Csr, depth: Array, counts_of: Callable[[Array], Csr]
    ) -> DepthShift | None:
        """Fit on distinct cells. Return None unless both thinning and the cells show a shift."""
        rows = _of_all_depths(depth, limits().flattening_cells)
        low, high = np.quantile(depth[rows], [_ODD_DEPTH, 1 - _ODD_DEPTH])
        rows = rows[(low <= depth[rows]) & (depth[rows] <= high)]
        rows = rows[_ordinary(points[rows])]
        points, depth = points[rows].astype(np.float64), depth[rows]
        if len(rows) < _FEWEST_CELLS or np.log(depth).std() < EVEN_DEPTH:
            return None
        few = _of_all_depths(depth, _THINNED_CELLS)
        if (thinning := Thinning.of(counts_of(rows[few]), depth[few])) is None:
            return None
        shift = np.ravel(thinning.influence(np.full((1, len(few)), 1 / len(few))) @ points[few])
        along = points @ shift
        if not along[few].var() > 0 or thinning.explained(along[few]) < _LEAST_EXPLAINED:
            return None
        axes = _across(shift, points)
        centre = np.ravel(points.mean(axis=0)) @ axes.T
        places, log_depth, ones = points @ axes.T - centre, np.log(depth), np.ones(len(rows))
        walk = _wide_walk(places, min(_NEIGHBORS, len(rows) // _CELLS_PER_NEIGHBOR))
        design = np.column_stack([places, log_depth, ones])
        fit = np.linalg.lstsq(design, log_depth - _smoothed(walk, log_depth), rcond=1e-10)[0]
        contrast = np.clip(design @ fit, -_LARGEST_CONTRAST, _LARGEST_CONTRAST)
        if contrast.std() < EVEN_DEPTH:
            return None
        # The cells may show less of it, as after `regress_out`. What they show beyond is biology.
        size = np.cov(contrast, along)[0, 1] / contrast.var(ddof=1) / (shift @ shift)
        if not size > 0:
            return None
        k = min(_TURNING_AXES, len(few) // _CELLS_PER_TURN, len(axes))
        regression = np.linalg.pinv(np.column_stack([places[:, :k], ones])[few])
        moves = min(size, 1) * (thinning.influence(regression) @ points[few])
        return cls(
            slope=moves[-1] - centre[:k] @ moves[:-1],
            axes=axes[:k],
            turn=moves[:-1],
            by_place=axes.T @ fit[:-2],
            by_depth=float(fit[-2]),
            offset=float(fit[-1] - centre @ fit[:-2]),
        )

    def contrast(self, points: Array | Csr, depth: Array) -> Array:
        """How much deeper each cell is than cells like it, in logs."""
        blocks = workers.spans(len(depth), workers.BLOCK_ROWS)
        expected = np.concatenate([points[rows] @ self.by_place for rows in blocks])
        contrast = expected + self.by_depth * np.log(depth) + self.offset
        return np.clip(contrast, -_LARGEST_CONTRAST, _LARGEST_CONTRAST)


def without_shift(points: Array | Csr, shift: DepthShift, contrast: Array) -> Array:
    """A dense copy, with each cell moved by its contrast."""
    out = np.array(coordinates.as_given(points))
    for rows in workers.spans(len(out), workers.BLOCK_ROWS):
        out[rows] -= contrast[rows, None] * (shift.slope + out[rows] @ shift.axes.T @ shift.turn)
    return out


def spreads(points: Array) -> Array:
    """The standard deviation of each column, without far outliers."""
    return points[_ordinary(points)].std(axis=0, dtype=np.float64)


def shrinkage(spread: Array) -> Array:
    """The factor on each column: the root of its share of variance above noise."""
    return np.sqrt(1 - _NOISE_SHARE * (spread.min() / np.maximum(spread, 1e-300)) ** 2)


def _of_all_depths(depth: Array, most: int) -> Array:
    """At most so many rows, in order, at even steps from the shallowest cell to the deepest."""
    ranks = np.linspace(0, len(depth) - 1, min(most, len(depth))).round().astype(np.int64)
    return np.sort(np.argsort(depth, kind="stable")[ranks])


def _ordinary(points: Array | Csr) -> Array:
    """Mark the cells that are not so far out that they would rule a least-squares fit."""
    if isinstance(points, np.ndarray):
        points = points - coordinates.centre_of(points).astype(points.dtype)
    radius = squared_norms(points)
    return radius <= _FAR * np.quantile(radius, 0.9)


def _leading_axes(points: Array | Csr) -> Array:
    """Orthogonal axes, as rows."""
    n, width = points.shape
    if width <= (most := min(_MOST_COLUMNS, n // _CELLS_PER_COLUMN)):
        return np.eye(width)
    from sklearn.decomposition import PCA

    with workers.parallel_blas():
        return PCA(most, svd_solver="arpack", random_state=0).fit(points).components_


def _across(shift: Array, points: Array | Csr) -> Array:
    """Axes at right angles to the shift, along which depth moves no cell; the widest first."""
    axes = _leading_axes(points)
    axes = axes - np.outer(axes @ shift, shift) / (shift @ shift)
    turned = np.linalg.eigh(np.atleast_2d(np.cov(points @ axes.T, rowvar=False)))[1]
    return turned.T[:0:-1] @ axes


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
