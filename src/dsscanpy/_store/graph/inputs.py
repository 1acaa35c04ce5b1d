"""What `pp.neighbors` builds on: a representation, a PCA that it has to run first, or distances."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from dsscanpy._core.affinity.adaptive import depth_term
from dsscanpy._core.geometry import edge_lengths
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.plan import Plan, Task
from dsscanpy._errors import InputError
from dsscanpy._store import keys
from dsscanpy._store.components.placed_cells import Components
from dsscanpy._store.components.provenance import Origin
from dsscanpy._store.components.record import PcaRecord
from dsscanpy._store.counts import depth_search
from dsscanpy._store.graph.adjustment import Adjustment, Wanted, counts_behind, depth_behind

if TYPE_CHECKING:
    from dsscanpy._core.pca.model import Model
    from dsscanpy._core.sparse.edges import Edges
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph.modalities import Modality
    from dsscanpy._store.graph.representation import Representation


@dataclass(frozen=True)
class ScanpyPca:
    """The result of `sc.pp.pca`, in a scratch object."""

    scratch: AnnData

    def write(self, adata: AnnData) -> None:
        """Write it as scanpy would have."""
        for slot in ("obsm", "varm", "uns"):
            getattr(adata, slot).update(getattr(self.scratch, slot))


@dataclass(frozen=True)
class Coordinates:
    """A representation, the run of ours behind it if any, and that PCA if it is new."""

    representation: Representation
    made_by: Origin | None = None
    new_pca: Components | ScanpyPca | None = None
    # For the adaptive graph: how `representation` was adjusted, and the depth to discount.
    adjustment: Adjustment = field(default_factory=Adjustment)
    depth: Array | None = None
    shift_unknown: bool = False  # for want of counts
    modalities: tuple[Modality, ...] = ()  # that were joined

    @property
    def noisy(self) -> bool:
        """Whether the coordinates are known to come from counts."""
        ours = self.made_by is not None or self.representation.source.key == keys.PCA
        return ours or self.depth is not None

    def discounting_depth(self, adata: AnnData, wanted: Wanted) -> Coordinates:
        """Prepare them for the adaptive graph. In our own components, depth moves no cell."""
        if self.made_by is None and self.representation.source.key != keys.PCA:
            return self._adjusted(adata, wanted)
        if wanted is False:
            return self
        if wanted is None and self.made_by is not None:
            heeded = (model := self.model(adata)) is None or model.follows_depth
            return replace(self, depth=self.made_by.values.depth) if heeded else self
        found = depth_search.find(adata, wanted)
        return replace(self, depth=found.values) if found else self

    def model(self, adata: AnnData) -> Model | None:
        """That of the PCA behind them, if it is ours and still there."""
        where = self.made_by and self.made_by.where
        new = self.new_pca.record if isinstance(self.new_pca, Components) else None
        record = new or (PcaRecord.read(adata, where) if where else None)
        return None if record is None else record.model

    def _adjusted(self, adata: AnnData, wanted: Wanted) -> Coordinates:
        if (depth := depth_behind(adata, self.representation, wanted)) is None:
            return self
        counts = counts_behind(adata)
        adjustment = Adjustment.fit(adata, self.representation, depth, counts)
        return replace(
            self,
            representation=adjustment.apply(self.representation),
            adjustment=adjustment,
            depth=depth.values,
            shift_unknown=counts is None,
        )

    @property
    def origin(self) -> str:
        """The name of that run, or nothing."""
        return self.made_by.name if self.made_by else ""

    def plan(self, task: Task, *, exact: bool, transformer: Any = None) -> Plan:
        """Choose the path."""
        shape = self.representation.shape
        return Plan.for_points(shape, task, exact=exact, transformer=transformer)

    def cells(
        self, owner: AnnData, plan: Plan, seed: int, known: Array | None = None
    ) -> DistinctCells:
        """The distinct cells under `plan`, in the lists that are `known`, if any."""
        check_distinct(self.representation.shape[0], owner.n_obs)
        return self.representation.cells(owner, plan, seed, known)

    def unexplained_depths(self, cells: DistinctCells) -> list[Array]:
        """The part of log depth that is not known to be biology, in the solver's order."""
        if self.depth is None:
            return []
        if self.shift_unknown:  # a direction that follows depth may be the shift
            return [cells.order.to_solver(np.log(self.depth) - np.log(self.depth).mean())]
        unexplained = depth_term.unexplained(self.depth, self.representation.points)
        return [cells.order.to_solver(unexplained)]

    def lengths(self, edges: Edges) -> Array:
        """The distances that scanpy would give: in the coordinates as the user sees them."""
        seen = self.representation.original or self.representation
        squared = edge_lengths.among_points(seen.points, edges)
        lengths = np.empty(len(squared), seen.points.dtype)
        if seen.source.metric == "cosine":  # between unit vectors, this is 1 - cos
            return np.divide(squared, 2, out=lengths)
        return np.sqrt(squared, out=lengths)

    def write(self, adata: AnnData) -> None:
        """Write the PCA, if one was run."""
        if self.new_pca is not None:
            self.new_pca.write(adata)


@dataclass(frozen=True)
class GivenDistances:
    """Symmetric squared distances, with the methods of `Coordinates`."""

    squared: Array | Csr
    noisy = False

    def plan(self, task: Task, *, exact: bool, transformer: Any = None) -> Plan:
        """There is one path."""
        return Plan.for_distances(exact=exact)

    def cells(
        self, owner: AnnData, plan: Plan, seed: int, known: Array | None = None
    ) -> DistinctCells:
        """The distinct cells."""
        cells = DistinctCells.of_distances(self.squared, plan)
        check_distinct(cells.n, owner.n_obs)
        return cells

    def unexplained_depths(self, cells: DistinctCells) -> list[Array]:
        """Distances say nothing of depth."""
        return []

    def lengths(self, edges: Edges) -> Array:
        """The given distances."""
        return np.sqrt(edge_lengths.among_distances(self.squared, edges))

    def write(self, adata: AnnData) -> None:
        """Nothing was computed."""


def check_distinct(n_distinct: int, n: int) -> None:
    """The scaling is defined from 3 cells on."""
    if n_distinct < 3:
        identical = f", all identical to one of {n_distinct}" if n_distinct < n else ""
        msg = f"At least 3 distinct cells are needed; `adata` has {n}{identical}."
        raise InputError(msg)
