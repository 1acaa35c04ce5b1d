"""Reading h5ad, h5mu and zarr, with the large matrices left on disk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import anndata
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset

from dsscanpy._core.runtime import memory
from dsscanpy._errors import UnreadableFileError
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store import keys, matrices
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from pathlib import Path

_SMALL_SLOTS = ("obs", "var", "uns", "obsm", "varm", "obsp", "varp")


def read(path: Path, store: Any, options: ReadOptions) -> AnnData:
    """From an open HDF5 file or zarr group."""
    if "mod" in store:
        return _modality(store, options)
    if store.attrs.get("encoding-type") != "anndata":  # written before anndata 0.8
        _require_room(store)
        return anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)
    return _opened(store)


def loaded(adata: AnnData) -> AnnData:
    """With everything in memory."""
    large = {name: layer for name, layer in adata.layers.items() if name is not None}
    main, raw = adata.X, None if adata.raw is None else adata.raw.X
    if not (
        stored := [m for m in map(disk_element, (main, raw, *large.values())) if m is not None]
    ):
        return adata
    _require_room(*stored)

    def load(matrix: Any) -> Any:
        with matrices.from_disk():
            return matrix if (found := disk_element(matrix)) is None else read_elem(found)

    return with_matrices(adata, load(main), {k: load(v) for k, v in large.items()}, load(raw))


def with_matrices(adata: AnnData, main: Any, layers: dict[str, Any], raw: Any) -> AnnData:
    """The small parts of `adata`, with these matrices."""
    small = {name: getattr(adata, name) for name in _SMALL_SLOTS}
    parts = {name: v if name in ("obs", "var") else dict(v) for name, v in small.items()}
    if raw is not None:
        parts["raw"] = {"X": raw, "var": adata.raw.var, "varm": dict(adata.raw.varm)}
    return AnnData(main, layers=layers, **parts)


def disk_element(matrix: Any) -> Any:
    """The group or array that a matrix is read from; None if it is in memory."""
    if hasattr(matrix, "group"):
        return matrix.group
    return matrix if hasattr(matrix, "attrs") else None


def _opened(store: Any) -> AnnData:
    _require_room(*(store[name] for name in _SMALL_SLOTS if name in store))
    parts = {name: read_elem(store[name]) for name in _SMALL_SLOTS if name in store}
    layers = store["layers"] if "layers" in store else {}  # noqa: SIM401
    raw = store["raw"] if "raw" in store else None  # noqa: SIM401
    if raw is not None and not hasattr(raw, "dtype") and "X" in raw:
        small = {name: read_elem(raw[name]) for name in ("var", "varm") if name in raw}
        parts["raw"] = {"X": _on_disk(raw["X"]), **small}
    main = _on_disk(store["X"]) if "X" in store else None
    return AnnData(main, layers={name: _on_disk(layers[name]) for name in layers}, **parts)


def _modality(store: Any, options: ReadOptions) -> AnnData:
    """One modality of a MuData, with the columns that describe all of them."""
    present = sorted(store["mod"])
    usual = [name for name in present if name.lower() in keys.RNA_MODALITIES or len(present) == 1]
    chosen = options.modality or (usual[0] if len(usual) == 1 else None)
    if chosen not in present:
        msg = f"it is a MuData with the modalities {listed(present)}. Choose one with `modality=`."
        raise UnreadableFileError(msg)
    if options.modality is None and (others := [name for name in present if name != chosen]):
        options.notes.append(
            f"It is a MuData, of which {chosen!r} is read and not {listed(others)}. Choose another "
            "with `modality=`."
        )
    adata = _opened(store["mod"][chosen])
    shared = read_elem(store["obs"]) if "obs" in store else adata.obs
    if shared.index.is_unique and adata.obs_names.isin(shared.index).all():
        for name in shared.columns.difference(adata.obs.columns, sort=False):
            if name.partition(":")[0] not in present:
                adata.obs[name] = shared[name].loc[adata.obs_names].array
    return adata


def _on_disk(element: Any) -> Any:
    if element.attrs.get("encoding-type") == "null":
        return None
    return element if hasattr(element, "dtype") else sparse_dataset(element)


def _require_room(*elements: Any) -> None:
    remedy = "Leave the counts on disk: `dsscanpy run` does so with one input of h5ad or zarr."
    memory.require(sum(map(_n_bytes, elements)), "Loading it", remedy)


def _n_bytes(element: Any) -> int:
    if hasattr(element, "dtype"):
        return int(element.size or 0) * element.dtype.itemsize
    return sum(_n_bytes(element[name]) for name in element)
