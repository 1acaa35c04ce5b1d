"""The runs of `pp.pca` on whose components a graph of any tool was built."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from dsscanpy._store import keys, scanpy_version
from dsscanpy._store.components import provenance
from dsscanpy._store.components.record import CellValues, PcaRecord
from dsscanpy._store.components.study_design import RemovedEffects
from dsscanpy._store.graph import stored_graph
from dsscanpy._store.graph.modalities import member_of
from dsscanpy._store.graph.record import GraphRecord, modalities_of

if TYPE_CHECKING:
    from anndata import AnnData


class Fit(NamedTuple):
    """A run, and the object or the modality that holds it."""

    owner: AnnData
    where: keys.PcaKeys

    @property
    def removed(self) -> RemovedEffects:
        """What it corrected."""
        record = PcaRecord.read(self.owner, self.where)
        return record.removed if record else RemovedEffects()

    @property
    def values(self) -> CellValues | None:
        """What it keeps for each cell. Unlike its record, this survives a join."""
        return CellValues.read(self.owner, self.where)


def behind(adata: AnnData, neighbors_key: str | None) -> list[Fit]:
    """There is at most one, or one for each modality."""
    entry = adata.uns[stored_graph.locate(adata, neighbors_key).uns]
    source = GraphRecord.source_of(entry)
    params = entry.get("params", {})
    key = source.key if source else params.get("use_rep")
    if key is None and keys.RECORD not in entry and params.get("n_pcs") != 0:  # scanpy's default
        key = scanpy_version.default_representation(adata)
    parts = modalities_of(entry.get(keys.RECORD, {}))
    places = [(member_of(adata, part.member), part.source.key) for part in parts] or [(adata, key)]
    named = [(owner, key) for owner, key in places if isinstance(key, str) and key]
    return [Fit(owner, run) for owner, key in named if (run := provenance.by_name(owner, key))]
