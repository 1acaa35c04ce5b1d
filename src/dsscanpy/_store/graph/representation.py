"""Where the coordinates of a graph are, and reading and checking them."""

from __future__ import annotations

import weakref
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import copies
from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.plan import Plan, limits
from dsscanpy._errors import InputError
from dsscanpy._store import matrices

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from anndata import AnnData

    from dsscanpy._core.geometry.order import CellOrder
    from dsscanpy._core.types import Array, Csr

# The longest row must lie in this range, so that its square fits float32.
_SCALE_RANGE = (1e-13, 1e13)
_latest: dict[Hashable, DistinctCells] = {}


@dataclass(frozen=True)
class Representation:
    """Checked coordinates; of unit length for the cosine metric."""

    source: Location
    points: Array | Csr
    fingerprint: str
    original: Representation | None = None  # of which this is an adjusted copy

    def moved_to(self, points: Array) -> Representation:
        """An adjusted copy, in which the same cells count as identical."""
        return Representation(self.source, points, matrices.fingerprint(points), self)

    @cached_property
    def distinct(self) -> CellOrder:
        """The order that merges identical cells."""
        return self.original.distinct if self.original else copies.among_points(self.points)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of distinct cells, and of coordinates."""
        return self.distinct.n_distinct, self.points.shape[1]

    def cells(
        self, owner: AnnData, plan: Plan, seed: int, known: Array | None = None
    ) -> DistinctCells:
        """The distinct cells under `plan`. Distances of wide coordinates stay with `owner`."""

        def build() -> DistinctCells:
            return DistinctCells.of_points(self.points, self.distinct, plan, seed, known)

        if plan.distances == "kept" and self.shape[1] > plan.limits.wide_columns:
            return _kept_cells(owner, (self.fingerprint, self.source.metric), plan, build)
        return build()


def read(adata: AnnData, source: Location, matrix: Any = None) -> Representation:
    """Load and check the coordinates, or `matrix` in their place."""
    name = str(source)
    matrix = source.find(adata) if matrix is None else matrix
    points = matrices.in_memory(matrix, name, source.n_pcs or None)
    if points.shape[1] == 0:
        msg = f"`{name}` has no columns; at least 1 gene or component is needed."
        raise InputError(msg)
    if not isinstance(points, np.ndarray) and points.shape[1] <= limits().wide_columns:
        points = points.toarray()
    norms = squared_norms(points)
    matrices.refuse_not_finite(np.isfinite(norms), name, adata.obs_names)
    fingerprint = matrices.fingerprint(points)
    if source.metric == "cosine":
        if n_zero := int((norms == 0).sum()):
            msg = (
                f"{n_zero} cell(s) are all zero in `{name}` and so have no cosine distance. "
                "Remove them, for instance with `sc.pp.filter_cells`."
            )
            raise InputError(msg)
        points = sparse.diags(norms**-0.5) @ points
        points = matrices.in_memory(points, name)
    elif (size := np.sqrt(norms.max())) > 0 and not _SCALE_RANGE[0] < size < _SCALE_RANGE[1]:
        msg = (
            f"The rows of `{name}` reach a length of {size:.1e}; it must lie between "
            f"{_SCALE_RANGE[0]:.0e} and {_SCALE_RANGE[1]:.0e}. Rescale it by a constant."
        )
        raise InputError(msg)
    return Representation(source, points, fingerprint)


@dataclass(frozen=True)
class Location:
    """Where the coordinates are: `slot` is `"obsm"`, `"layers"` or `"X"`; `n_pcs` 0 means all."""

    slot: str
    key: str = ""
    n_pcs: int = 0
    metric: str = "euclidean"

    def __str__(self) -> str:
        return "adata.X" if self.slot == "X" else f"adata.{self.slot}[{self.key!r}]"

    def find(self, adata: AnnData) -> Any:
        """The matrix as stored, or None."""
        return matrices.main(adata) if self.slot == "X" else getattr(adata, self.slot).get(self.key)


def _kept_cells(
    owner: AnnData, name: Hashable, plan: Plan, build: Callable[[], DistinctCells]
) -> DistinctCells:
    """The cells kept under `name`, or else those that `build` makes.

    The distances of wide coordinates take seconds to compute and up to 800 MB to hold. Sweeps over
    the bandwidth reuse them, so the latest set is kept for as long as its `owner` lives.
    """
    if (cells := _latest.get(name)) is None:
        _latest.clear()
        cells = _latest[name] = build()
        weakref.finalize(owner, _latest.pop, name, None)
    return replace(cells, plan=plan)
