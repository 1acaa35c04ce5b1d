"""Refusing, or warning of, a key that would overwrite another function's record or the input.

What would destroy a record of ours is refused. What may be meant gets a warning.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from dsscanpy._errors import KeyClashError, OverwriteWarning
from dsscanpy._store import keys, scanpy_version
from dsscanpy._store.call import messages
from dsscanpy._store.components.record import PcaRecord
from dsscanpy._store.graph.record import GraphRecord

if TYPE_CHECKING:
    from anndata import AnnData

_GRAPH, _PCA, _DIFFMAP = "a neighbour graph", "a PCA", "a diffusion map"
_ABUNDANCE = "a test of abundance"
_REMEDY = "Choose another `key_added`, or delete that entry first."


def of_graph(adata: AnnData, where: keys.GraphKeys) -> None:
    """Before `pp.neighbors` writes."""
    _of_uns(adata, where.uns, _GRAPH)
    for key in (where.connectivities, where.distances):
        _of_obsp(adata, key, apart_from=where.uns)


def of_pca(adata: AnnData, where: keys.PcaKeys) -> None:
    """Before components are written."""
    _of_uns(adata, where.uns, _PCA)
    default = keys.PcaKeys.of(None)
    other = default.uns if where == default else default.obsm  # these two share a key of `uns`
    if (
        where.uns == default.uns
        and other in adata.obsm
        and PcaRecord.is_one(adata.uns.get(where.uns))
    ):
        _refuse(f"uns[{where.uns!r}]", f"the model behind `obsm[{other!r}]`")
    if where.obsm == keys.DIFFMAP and keys.DIFFMAP in adata.obsm:
        _refuse(f"obsm[{where.obsm!r}]", _DIFFMAP)
    _of_helpers(adata, where.obsm)


def of_diffmap(adata: AnnData, key: str | None) -> None:
    """Before a diffusion map is written."""
    if key is None and (also := scanpy_version.diffmap_key()):
        of_diffmap(adata, also)
    key = key or keys.DIFFMAP
    if key != keys.DIFFMAP:
        _of_uns(adata, key, _DIFFMAP)
    if key in adata.obsm and (key == keys.PCA or keys.PcaKeys.of(key).cells in adata.obsm):
        _refuse(f"obsm[{key!r}]", "the components of `ds.pp.pca`")
    _of_helpers(adata, key)
    for name, _ in _graphs(adata):
        source = GraphRecord.source_of(adata.uns[name])
        if source is not None and (source.slot, source.key) == ("obsm", key):
            messages.warn(
                OverwriteWarning,
                f"This overwrites `obsm[{key!r}]`, on which the graph in `uns[{name!r}]` was "
                "built, so `ds.tl` functions will find that graph stale. Pass `key_added` to keep "
                "both.",
            )


def of_abundance(adata: AnnData, key: str | None) -> None:
    """Before `tl.abundance` writes."""
    _of_uns(adata, keys.abundance(key), _ABUNDANCE)


def of_pairs(adata: AnnData, key: str) -> None:
    """Before a matrix of cells by cells is written."""
    _of_obsp(adata, key, apart_from=None)


def of_column(adata: AnnData, column: str) -> None:
    """Before an estimate is written to a column that the user named."""
    if column in adata.obs and column.endswith(("_total_counts", "_left_out", "_poisson_noise")):
        _refuse(f"obs[{column!r}]", "values of `ds.pp.pca` or `ds.pp.normalize`")
    if column in adata.obs and adata.obs[column].dtype.kind != "f":
        messages.warn(
            OverwriteWarning,
            f"This overwrites `obs[{column!r}]`, which is not an estimate. {_REMEDY}",
        )


def of_layer(key: str, source: str | None) -> None:
    """Before the layer `key` is made from the layer `source`."""
    if key == source:
        messages.warn(
            OverwriteWarning,
            f"This replaces the counts in `layers[{key!r}]` by their proportions. Choose another "
            "`key_added` to keep them.",
        )


def _kind(entry: Any) -> str | None:
    marks = {
        "connectivities_key": _GRAPH,
        "variance": _PCA,
        "evals": _DIFFMAP,
        "condition_key": _ABUNDANCE,
    }
    found = (kind for mark, kind in marks.items() if isinstance(entry, Mapping) and mark in entry)
    return next(found, None)


def _graphs(adata: AnnData) -> Iterator[tuple[str, Any]]:
    return ((name, entry) for name, entry in adata.uns.items() if _kind(entry) == _GRAPH)


def _of_uns(adata: AnnData, key: str, kind: str) -> None:
    if key not in adata.uns:
        return
    found = _DIFFMAP if key == keys.DIFFMAP_EVALS else _kind(adata.uns[key])
    if found is not None and (found != kind or key == keys.DIFFMAP_EVALS):
        _refuse(f"uns[{key!r}]", f"the record of {found}")
    if found is None and key != keys.NEIGHBORS:  # old files have graphs without key names
        messages.warn(
            OverwriteWarning,
            f"This overwrites `uns[{key!r}]`, which is not the record of {kind}. {_REMEDY}",
        )


def _of_obsp(adata: AnnData, key: str | None, *, apart_from: str | None) -> None:
    for name, entry in _graphs(adata):
        if name == apart_from or key not in adata.obsp:
            continue
        if key == entry["connectivities_key"]:
            _refuse(f"obsp[{key!r}]", f"the graph of `uns[{name!r}]`")
        if key == entry.get("distances_key"):
            messages.warn(
                OverwriteWarning,
                f"This overwrites `obsp[{key!r}]`, the neighbours of `uns[{name!r}]`.",
            )


def _of_helpers(adata: AnnData, key: str) -> None:
    if key in adata.obsm and key.endswith("_cells") and "ds_" in key:
        _refuse(f"obsm[{key!r}]", "values of `ds.pp.pca` or `ds.pp.normalize`")


def _refuse(place: str, holder: str) -> None:
    msg = f"`{place}` holds {holder}, which this call would destroy. {_REMEDY}"
    raise KeyClashError(msg)
