"""Reading a stored graph back, unless it has gone stale."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

from scipy import sparse

from dsscanpy._core.affinity.adaptive.affinity import Adaptive
from dsscanpy._core.affinity.one_bandwidth.affinity import OneBandwidth
from dsscanpy._core.affinity.one_bandwidth.scaling import HeadStart
from dsscanpy._core.sparse import csr
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._errors import InputError, StaleGraphError
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import arguments, messages
from dsscanpy._store.components import provenance
from dsscanpy._store.graph import representation, spare_copy
from dsscanpy._store.graph.inputs import Coordinates, GivenDistances
from dsscanpy._store.graph.modalities import Modality, member_of
from dsscanpy._store.graph.record import GraphRecord
from dsscanpy._store.graph.representation import Location
from dsscanpy._store.keys import GraphKeys
from dsscanpy._store.record_kinds import Kind, records_of

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.affinity.interface import Affinity
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph.representation import Representation


@dataclass
class Graph:
    """A stored graph of ours, checked against the cells and the representation."""

    adata: AnnData
    where: GraphKeys
    record: GraphRecord
    representation: Representation | None

    @property
    def adaptive(self) -> bool:
        """Whether each cell has its own bandwidth."""
        return self.record.settings.kernel == "adaptive"

    @cached_property
    def cells(self) -> DistinctCells:
        """The cells as given, on which one-bandwidth problems are solved."""
        return self._cells_of(self.representation)

    @cached_property
    def adjusted(self) -> Representation | None:
        """The coordinates that the graph's own kernel was solved on."""
        return self.representation and self.record.adjustment.apply(self.representation)

    @cached_property
    def own_cells(self) -> DistinctCells:
        """The cells at those coordinates."""
        return self._cells_of(self.adjusted) if self.record.adjustment else self.cells

    @cached_property
    def affinity(self) -> Affinity:
        """The graph's kernel, in the order of `own_cells`."""
        return self.record.affinity.converted(self.own_cells.order.to_solver)

    @cached_property
    def weights(self) -> Csr:
        """`W` as it was written. Do not modify it."""
        stored = self.adata.obsp[self.where.connectivities]
        if not (
            isinstance(stored, sparse.csr_matrix)
            and csr.is_canonical(stored.indptr, stored.indices)
        ):
            stored = csr.canonical(stored)
        if matrices.fingerprint(stored) == self.record.graph_fingerprint:
            return stored
        stored, spare = csr.canonical(stored), self.record.upper_triangle
        original = self.whole_kernel() if spare is None else spare_copy.restored(stored, spare)
        is_whole = spare is None or matrices.fingerprint(original) == self.record.graph_fingerprint
        if not (is_whole and spare_copy.only_pruned(stored, original)):
            reason = f"`obsp[{self.where.connectivities!r}]` was changed"
            raise StaleGraphError(_stale(self.where, reason))
        return original

    def head_start(self) -> HeadStart | None:
        """A start for solves on `cells`, if a large adaptive graph was built on them."""
        if self.record.list_of_cell is None or self.record.adjustment:
            return None
        own = self.record.affinity
        if not isinstance(own, Adaptive) or own.tied:  # ties have no own scale
            return None
        return HeadStart(Edges.of(self.weights), own.potential, own.bandwidth, own.perplexity)

    def origin(self) -> provenance.Origin | None:
        """What made the representation, if we did; with a warning if that is in doubt."""
        if self.representation is None:
            return None
        return provenance.of_graph(self.adata, self.representation.source, self.record.origin)

    def of_modality(self, modality: Modality) -> Graph:
        """A stand-in with that modality's own coordinates, for estimates and for placing cells."""
        owner = member_of(self.adata, modality.member)
        with messages.naming(modality.name):
            found = _unchanged(owner, self.where, modality.source, modality.fingerprint)
        record = replace(
            self.record,
            settings=replace(self.record.settings, kernel="adaptive"),  # so no solve is its own
            source=modality.source,
            origin=modality.origin,
            list_of_cell=None,
            modalities=(),
            scalings={},
        )
        return Graph(owner, self.where, record, found)

    def whole_kernel(self) -> Csr:
        """Every entry of a one-bandwidth graph, whatever was stored."""
        return cast("OneBandwidth", self.affinity).whole(self.cells, self.record.n_neighbors)

    def note(self, **additions: Any) -> None:
        """Add to the record; `save` writes it."""
        self.record = replace(self.record, **additions)

    def save(self, adata: AnnData) -> None:
        """Write to `adata` what was noted since the record was read."""
        self.record.rewrite(adata, self.where)

    def _cells_of(self, coordinates: Representation | None) -> DistinctCells:
        settings = self.record.settings
        given = (
            GivenDistances(self.record.given_distances)
            if coordinates is None
            else Coordinates(coordinates)
        )
        plan = given.plan("estimators", exact=settings.exact)
        # The graph's partition does not suit other coordinates than its own.
        known = (
            None
            if self.record.adjustment and coordinates is self.representation
            else self.record.list_of_cell
        )
        return given.cells(self.adata, plan, settings.seed, known)


def locate(adata: AnnData, neighbors_key: str | None) -> GraphKeys:
    """The keys of an existing graph, ours or scanpy's."""
    arguments.check_adata(adata)
    where = GraphKeys.of(neighbors_key)
    graphs = list(records_of(adata, Kind.GRAPH))
    if where.uns not in graphs:
        others = f" Or take one of {graphs} as `neighbors_key`." if graphs else ""
        msg = f"There is no graph in `uns[{where.uns!r}]`. Run `ds.pp.neighbors` first.{others}"
        raise InputError(msg)
    entry = adata.uns[where.uns]
    # Scanpy's readers ignore the names in its default record, which `key_added` can get wrong.
    if where.uns != keys.NEIGHBORS or GraphRecord.is_in(adata, where):
        where = GraphKeys(where.uns, str(entry["connectivities_key"]), entry.get("distances_key"))
    if where.connectivities not in adata.obsp:
        raise StaleGraphError(_stale(where, f"`obsp[{where.connectivities!r}]` is gone"))
    matrices.refuse_gpu(adata.obsp[where.connectivities], f"adata.obsp[{where.connectivities!r}]")
    return where


def read(adata: AnnData, neighbors_key: str | None) -> Graph:
    """Read our graph; raise if it no longer describes `adata`."""
    where = locate(adata, neighbors_key)
    if not GraphRecord.is_in(adata, where):
        raise StaleGraphError(_stale(where, "it was written, or overwritten, by another tool"))
    record = GraphRecord.read(adata, where)
    if record.n_cells != adata.n_obs:
        raise StaleGraphError(
            _stale(where, f"it has {record.n_cells} cells, `adata` {adata.n_obs}")
        )
    source = record.source
    coordinates = None if source is None else _unchanged(adata, where, source, record.fingerprint)
    graph = Graph(adata, where, record, coordinates)
    _ = graph.weights
    return graph


def weights_of_any(adata: AnnData, neighbors_key: str | None) -> Array | Csr:
    """The connectivities of a graph, ours or scanpy's."""
    where = locate(adata, neighbors_key)
    if GraphRecord.is_in(adata, where):
        return read(adata, neighbors_key).weights
    return adata.obsp[where.connectivities]


def sparse_weights_of_any(adata: AnnData, neighbors_key: str | None) -> Csr:
    """The connectivities of any graph as a sparse matrix, if a walk can follow them."""
    weights = weights_of_any(adata, neighbors_key)
    weights = weights if isinstance(weights, sparse.csr_matrix) else csr.canonical(weights)
    if not (weights.nnz and 0 <= weights.data.min() <= weights.data.max() < float("inf")):
        reason = "its weights are empty, negative or not finite"
        raise StaleGraphError(_stale(locate(adata, neighbors_key), reason))
    return weights if weights.dtype.kind == "f" else csr.canonical(weights)


def points_of_any(adata: AnnData, neighbors_key: str | None) -> Array | Csr | None:
    """The coordinates that a graph of ours was built on, or those in `obsm` of scanpy's."""
    where = locate(adata, neighbors_key)
    if GraphRecord.is_in(adata, where):
        adjusted = read(adata, neighbors_key).adjusted
        return None if adjusted is None else adjusted.points
    params = adata.uns[where.uns].get("params", {})
    named = [params["use_rep"]] if "use_rep" in params else keys.SCANPY_PCA
    key = next((one for one in named if isinstance(one, str) and one in adata.obsm), None)
    return None if key is None else representation.read(adata, Location("obsm", key)).points


def _unchanged(
    adata: AnnData, where: GraphKeys, source: Location, fingerprint: str | None
) -> Representation:
    if source.find(adata) is None:
        raise StaleGraphError(_stale(where, f"`{source}` is gone"))
    try:
        coordinates = representation.read(adata, source)
    except InputError as error:
        raise StaleGraphError(_stale(where, f"`{source}` has changed")) from error
    if coordinates.fingerprint != fingerprint:
        raise StaleGraphError(_stale(where, f"the cells' order or `{source}` has changed"))
    return coordinates


def _stale(where: GraphKeys, reason: str) -> str:
    return f"The graph in `uns[{where.uns!r}]` is stale: {reason}. Run `ds.pp.neighbors` again."
