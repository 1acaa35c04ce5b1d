"""What `pp.neighbors` builds on: a representation, a PCA that it has to run first, or distances."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scanpy as sc
from anndata import AnnData

from dsscanpy._core.affinity import depth as depth_term
from dsscanpy._core.geometry import principal
from dsscanpy._core.geometry.distinct_cells import DistinctCells
from dsscanpy._core.plan import Plan, Task
from dsscanpy._core.runtime import progress
from dsscanpy._store import (
    arguments,
    calls,
    claims,
    components,
    counts,
    depth_source,
    keys,
    provenance,
    representation,
)
from dsscanpy._store.adjustment import Adjustment, Wanted
from dsscanpy._store.provenance import Origin
from dsscanpy._store.source import Source, choose

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.components import Components
    from dsscanpy._store.representation import Representation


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

    @property
    def noisy(self) -> bool:
        """Whether the coordinates are known to come from counts."""
        ours = self.made_by is not None or self.representation.source.key == keys.PCA
        return ours or self.depth is not None or bool(self.adjustment)

    @progress.part(0.1, passes=4)
    def discounting_depth(self, adata: AnnData, wanted: Wanted) -> Coordinates:
        """As the adaptive graph takes them. In our own, depth moves no cell."""
        if self.made_by is None and self.representation.source.key != keys.PCA:
            adjustment, depth = Adjustment.fit(adata, self.representation, wanted)
            adjusted = adjustment.apply(self.representation)
            return replace(self, representation=adjusted, adjustment=adjustment, depth=depth)
        if wanted is False:
            return self
        if wanted is None and self.made_by is not None:
            return replace(self, depth=self.made_by.values.depth)
        found = depth_source.find(adata, wanted)
        return replace(self, depth=found.values) if found else self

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

    def unexplained_depth(self, cells: DistinctCells) -> Array | None:
        """By the solver's rows, the log depth that the coordinates do not explain."""
        if self.depth is None:
            return None
        return cells.order.to_solver(depth_term.unexplained(self.depth, self.representation.points))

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

    def unexplained_depth(self, cells: DistinctCells) -> None:
        """Distances say nothing of depth."""

    def write(self, adata: AnnData) -> None:
        """Nothing was computed."""


def read_coordinates(
    adata: AnnData, use_rep: Any, layer: str | None, n_pcs: int | None, metric: str, seed: int
) -> Coordinates:
    """Choose the representation and read it. A PCA that is missing is run, but not yet written."""
    source = choose(adata, use_rep, layer, n_pcs, metric)
    if source is not None:
        made_by = provenance.find(adata, source)
        found = Coordinates(representation.read(adata, source), made_by)
        if made_by is None:
            _warn_of_joined_pcas(found.representation)
    elif adata.n_vars <= sc.settings.N_PCS:
        found = _of_small_panel(adata, n_pcs, metric, seed)
    elif counts.look_like_counts(adata.X):
        found = _with_our_pca(adata, n_pcs, metric, seed)
    else:
        found = _with_scanpys_pca(adata, n_pcs, metric, seed)
    chosen = found.representation
    calls.note(f"using `{chosen.source}`, with {chosen.points.shape[1]} columns")
    return found


def check_distinct(n_distinct: int, n: int) -> None:
    """The scaling is defined from 3 cells on."""
    if n_distinct < 3:
        identical = f", all identical to one of {n_distinct}" if n_distinct < n else ""
        msg = f"At least 3 distinct cells are needed; `adata` has {n}{identical}."
        raise ValueError(msg)


def _warn_of_joined_pcas(found: Representation) -> None:
    points = found.points
    if isinstance(points, np.ndarray) and (n_first := principal.first_of_several(points)):
        calls.warn(
            f"The first {n_first} cells in `{found.source}` have a PCA of their own, as after "
            "joining samples that each ran one. Each PCA has its own axes, so the samples will "
            "seem to differ. Run the PCA on the joined cells."
        )


def _with_our_pca(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    calls.note("`adata.X` holds counts and there is no PCA: running `ds.pp.pca`")
    claims.of_pca(adata, where := keys.PcaKeys.of(None))
    with progress.part(0.75, components.PASSES):
        pca = components.compute(adata, n_pcs, where, seed=seed)
    source = Source("obsm", keys.PCA, min(n_pcs or 0, pca.coordinates.shape[1]), metric)
    found = representation.read(adata, source, pca.coordinates)
    return Coordinates(found, Origin(pca.values, pca.where), pca)


def _of_small_panel(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    """Scanpy takes so few columns as they are, so what the PCA cannot take must still work."""
    try:
        return _with_our_pca(adata, n_pcs, metric, seed)
    except ValueError as error:
        found = representation.read(adata, Source("X", metric=metric))
        calls.warn(
            "`adata.X` looks like counts, but its values are used as they are, so the graph will "
            f"follow sequencing depth: `ds.pp.pca` cannot run on it. {error} If they are "
            "coordinates, `use_rep='X'` silences this."
        )
        return Coordinates(found)


def _with_scanpys_pca(adata: AnnData, n_pcs: int | None, metric: str, seed: int) -> Coordinates:
    values = representation.read(adata, Source("X")).points
    calls.warn(
        f"`adata.X` has {adata.n_vars} columns, is not counts, and has no PCA: running "
        "`sc.pp.pca`, as scanpy does. Pass `use_rep='X'` to use the values themselves."
    )
    columns = [c for c in ["highly_variable"] if c in adata.var]
    var = adata.var[columns].set_axis(np.arange(adata.n_vars).astype(str))
    scratch = AnnData(values, var=var)
    most = min(adata.n_obs, int(var[columns[0]].sum()) if columns else adata.n_vars) - 1
    if n_pcs is not None:
        arguments.check_integer("n_pcs", n_pcs, low=1, high=most)
    sc.pp.pca(scratch, n_comps=n_pcs or min(sc.settings.N_PCS, most), random_state=seed)
    source = Source("obsm", next(iter(scratch.obsm)), int(n_pcs or 0), metric)
    found = representation.read(adata, source, source.find(scratch))
    return Coordinates(found, new_pca=ScanpyPca(scratch))
