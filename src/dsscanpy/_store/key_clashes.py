"""Refusing a key that holds another result, which the call would destroy."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from dsscanpy._errors import KeyClashError, OverwriteWarning
from dsscanpy._store import keys, scanpy_version
from dsscanpy._store.call import messages
from dsscanpy._store.graph.record import GraphRecord
from dsscanpy._store.record_kinds import Kind, kind_of, records_of

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

_REMEDY = "Rename or delete that entry first, or in Python choose another `key_added`."


class Footprint(NamedTuple):
    """One result and its places, as pairs of slot and key. A new run under its name replaces it."""

    kind: Kind
    name: str
    places: list[tuple[str, str]]

    @classmethod
    def of_graph(cls, where: keys.GraphKeys) -> Footprint:
        """The record and both matrices of a graph."""
        pairs = [("obsp", key) for key in (where.connectivities, where.distances) if key]
        return cls(Kind.GRAPH, where.uns, [("uns", where.uns), *pairs])

    @classmethod
    def of_pca(cls, where: keys.PcaKeys) -> Footprint:
        """The model, the components and the cells' values."""
        places = [("uns", where.uns), ("obsm", where.obsm), ("obsm", where.cells)]
        return cls(Kind.PCA, where.obsm, places + [("obs", name) for name in where.columns])

    @classmethod
    def of_diffmap(cls, key: str) -> Footprint:
        """The eigenvalues and the eigenvectors."""
        values = keys.DIFFMAP_EVALS if key == keys.DIFFMAP else key
        return cls(Kind.DIFFMAP, key, [("uns", values), ("obsm", key)])

    @classmethod
    def at(cls, kind: Kind, slot: str, key: str) -> Footprint:
        """A result in one place."""
        return cls(kind, key, [(slot, key)])


def check(adata: AnnData, new: Footprint) -> None:
    """Refuse to write over another result. Warn before writing over the user's own entries."""
    others = [old for old in _results(adata) if (old.kind, old.name) != (new.kind, new.name)]
    taken = [(slot, key) for slot, key in new.places if key in getattr(adata, slot)]
    for slot, key in taken:
        if slot == "obs" and new.kind is Kind.PCA:  # another PCA keeps these in its table too
            continue
        if old := next((one for one in others if (slot, key) in one.places), None):
            msg = f"`{slot}[{key!r}]` holds {old.kind.value}, which this call would destroy."
            raise KeyClashError(" ".join([msg, _REMEDY]))
    for slot, key in taken:
        if _is_the_users(adata, slot, key, new):
            messages.warn(
                OverwriteWarning,
                f"This overwrites `{slot}[{key!r}]` with {new.kind.value}. {_REMEDY}",
            )


def check_diffmap(adata: AnnData, key: str | None) -> None:
    """Check every key that a diffusion map goes to. A graph may have been built on the old one."""
    preset = scanpy_version.diffmap_key()
    for name in filter(None, [keys.DIFFMAP, preset] if key in (None, preset) else [key]):
        check(adata, Footprint.of_diffmap(name))
        for graph, entry in records_of(adata, Kind.GRAPH).items():
            source = GraphRecord.source_of(entry)
            if source is not None and (source.slot, source.key) == ("obsm", name):
                messages.warn(
                    OverwriteWarning,
                    f"This overwrites `obsm[{name!r}]`, on which the graph in `uns[{graph!r}]` was "
                    "built, so `ds.tl` functions will find that graph stale. Pass `key_added` to "
                    "keep both.",
                )


def _results(adata: AnnData) -> Iterator[Footprint]:
    """The results in `adata`. Lists of neighbours are left out, since we never read them."""
    for key, entry in adata.uns.items():
        if (kind := kind_of(entry)) is Kind.GRAPH:
            yield Footprint.of_graph(keys.GraphKeys(key, str(entry["connectivities_key"]), None))
        elif kind is Kind.PCA:
            is_default = key == keys.PcaKeys.of(None).uns and key not in adata.obsm
            yield Footprint.of_pca(keys.PcaKeys.of(None if is_default else key))
        elif kind is Kind.DIFFMAP:
            yield Footprint.of_diffmap(key)
        elif kind is Kind.SCANPY_PCA:  # ours may take its place
            yield Footprint.at(Kind.PCA, "uns", key)
        elif kind is not None:
            yield Footprint.at(kind, "uns", key)
    # These have no record in `uns`, or none after cells were mapped or joined.
    yield from map(Footprint.of_pca, keys.PcaKeys.with_tables(adata.obsm))
    yield Footprint.of_diffmap(keys.DIFFMAP)
    for layer in filter(None, getattr(adata, "layers", None) or ()):
        yield Footprint.at(Kind.PROPORTIONS, "obsm", keys.proportions_cells(layer))


def _is_the_users(adata: AnnData, slot: str, key: str, new: Footprint) -> bool:
    if slot == "uns":  # early scanpy saved its graph's record without the marks of one
        return kind_of(adata.uns[key]) is None and key not in (keys.NEIGHBORS, keys.DIFFMAP_EVALS)
    if slot == "obsp":
        graphs = records_of(adata, Kind.GRAPH).items()
        return any(one.get("distances_key") == key for name, one in graphs if name != new.name)
    return new.kind is Kind.DENSITY and adata.obs[key].dtype.kind != "f"
