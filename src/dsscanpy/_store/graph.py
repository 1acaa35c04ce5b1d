"""The record of `pp.neighbors`: writing it, and reading it back unless it has gone stale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from dsscanpy._core import cells as core_cells
from dsscanpy._core import counts
from dsscanpy._core import graph as core
from dsscanpy._core.edges import Edges
from dsscanpy._core.moments import Kernel
from dsscanpy._store import arguments, keys, matrices, representation
from dsscanpy._store.keys import GraphKeys
from dsscanpy._store.representation import Representation, Source

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr

OWN_SCALING = "graph"


@dataclass(frozen=True)
class Built:
    """A graph that is not yet written."""

    weights: Csr
    distances: Csr
    params: dict[str, Any]
    record: dict[str, Any]

    def write(self, adata: AnnData, where: GraphKeys) -> None:
        """Write scanpy's whole record, with ours inside it."""
        adata.obsp[where.connectivities] = self.weights
        adata.obsp[where.distances] = self.distances
        adata.uns[where.uns] = {
            "connectivities_key": where.connectivities,
            "distances_key": where.distances,
            "params": self.params,
            keys.RECORD: self.record,
        }


def safeguards(weights: Csr, *, exact: bool) -> dict[str, Any]:
    """What notices a changed graph, and undoes the pruning by `sc.tl.umap` before scanpy 1.12.1.

    An exact graph follows from its scaling, so it needs no spare copy.
    """
    record: dict[str, Any] = {"graph_fingerprint": matrices.fingerprint(weights)}
    if not exact:
        record["upper_triangle"] = Edges.of(weights).upper_triangle(weights.data)
    return record


@dataclass
class Graph:
    """A stored graph of ours, checked against the cells and the representation."""

    adata: AnnData
    where: GraphKeys
    record: Mapping[str, Any]
    n_neighbors: int
    representation: Representation | None
    new_records: dict[str, Any] = field(default_factory=dict)

    @property
    def adaptive(self) -> bool:
        """Whether each cell has its own bandwidth."""
        return str(self.record["kernel"]) == "adaptive"

    @cached_property
    def cells(self) -> core_cells.Cells:
        """The space on which one-bandwidth problems are solved."""
        if self.representation is None:
            return core_cells.of_distances(self.record["given_distances"])
        limit = np.inf if self.record["exact"] else core_cells.ALL_PAIRS_CELLS
        return self.representation.cells(
            self.adata, all_pairs_up_to=limit, seed=int(self.record["seed"])
        )

    @cached_property
    def weights(self) -> Csr:
        """`W` as it was written. Do not modify it."""
        stored = self.adata.obsp[self.where.connectivities]
        if not (
            isinstance(stored, sparse.csr_matrix)
            and counts.is_canonical(stored.indptr, stored.indices)
        ):
            stored = counts.canonical(stored)
        if matrices.fingerprint(stored) == self.record["graph_fingerprint"]:
            return stored
        original, stored = self._rebuilt(), counts.canonical(stored)
        lost = abs(original - stored.astype(original.dtype)) > 1e-5 * original
        # UMAP only ever removes the lightest edges; any other change is someone else's graph.
        if lost.nnz and (
            stored.nnz == 0
            or lost.multiply(stored).count_nonzero()
            or lost.multiply(original).max() > min(stored.data.min(), original.max() / 5)
        ):
            raise ValueError(
                _stale(self.where, f"`obsp[{self.where.connectivities!r}]` was changed")
            )
        return original

    def remember(self, tool: str, used: dict[str, Any]) -> None:
        """Note the arguments of a tool's latest run, so that new cells get the same."""
        self.new_records.setdefault("tools", {})[tool] = used

    def recall(self, tool: str) -> Mapping[str, Any]:
        """What `remember` noted, if anything."""
        return self.record.get("tools", {}).get(tool, {})

    def save(self, adata: AnnData) -> None:
        """Add to `adata`'s record what was solved since it was read."""
        if self.new_records:
            entry = adata.uns[self.where.uns]
            record = dict(entry[keys.RECORD])
            for group, members in self.new_records.items():
                record[group] = {**record.get(group, {}), **members}
            adata.uns[self.where.uns] = {**entry, keys.RECORD: record}

    def _rebuilt(self) -> Csr:
        if "upper_triangle" in self.record:
            upper = sparse.csr_matrix(self.record["upper_triangle"])
            return counts.canonical(upper + upper.T)
        potential = np.asarray(self.record["scalings"][OWN_SCALING]["potential"])[
            self.cells.copies.cell
        ]
        kernel = Kernel(potential, potential, float(self.record["bandwidth"]))
        return core.whole(kernel, self.cells, self.n_neighbors)


def locate(adata: AnnData, neighbors_key: str | None) -> GraphKeys:
    """The keys of an existing graph, ours or scanpy's."""
    arguments.check_adata(adata)
    where = GraphKeys.of(neighbors_key)
    graphs = [
        k for k, v in adata.uns.items() if isinstance(v, Mapping) and "connectivities_key" in v
    ]
    if where.uns not in graphs:
        msg = (
            f"There is no graph in `uns[{where.uns!r}]`; `neighbors_key` can be "
            f"{graphs or 'nothing yet'}. Run `ds.pp.neighbors` first."
        )
        raise ValueError(msg)
    entry = adata.uns[where.uns]
    if where.uns != keys.NEIGHBORS:
        where = GraphKeys(
            where.uns, str(entry["connectivities_key"]), str(entry.get("distances_key"))
        )
    if where.connectivities not in adata.obsp:
        raise ValueError(_stale(where, f"`obsp[{where.connectivities!r}]` is gone"))
    return where


def is_ours(adata: AnnData, where: GraphKeys) -> bool:
    """Whether `ds.pp.neighbors` wrote the record."""
    return keys.RECORD in adata.uns[where.uns]


def read(adata: AnnData, neighbors_key: str | None) -> Graph:
    """Read our graph; raise if it no longer describes `adata`."""
    where = locate(adata, neighbors_key)
    if not is_ours(adata, where):
        raise ValueError(_stale(where, "it was written, or overwritten, by another tool"))
    entry = adata.uns[where.uns]
    record = entry[keys.RECORD]
    keys.check_format(record, f"The graph in `uns[{where.uns!r}]`")
    if int(record["n_cells"]) != adata.n_obs:
        raise ValueError(_stale(where, f"it has {record['n_cells']} cells, `adata` {adata.n_obs}"))
    found = None
    if "representation" in record:
        source = Source.of_record(record["representation"])
        if source.find(adata) is None:
            raise ValueError(_stale(where, f"`{source}` is gone"))
        try:
            found = representation.read(adata, source)
        except ValueError as error:
            raise ValueError(_stale(where, f"`{source}` has changed")) from error
        if found.fingerprint != record["fingerprint"]:
            raise ValueError(_stale(where, f"the cells' order or `{source}` has changed"))
    graph = Graph(adata, where, record, int(entry["params"]["n_neighbors"]), found)
    _ = graph.weights
    return graph


def weights_of_any(adata: AnnData, neighbors_key: str | None) -> Array | Csr:
    """The connectivities of a graph, ours or scanpy's."""
    where = locate(adata, neighbors_key)
    if is_ours(adata, where):
        return read(adata, neighbors_key).weights
    return adata.obsp[where.connectivities]


def _stale(where: GraphKeys, reason: str) -> str:
    return f"The graph in `uns[{where.uns!r}]` is stale: {reason}. Run `ds.pp.neighbors` again."
