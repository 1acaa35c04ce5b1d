"""Reading h5ad and zarr with the large matrices left on disk, and writing h5ad from that."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import anndata
import h5py
import numpy as np
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset, write_elem

from dsscanpy._core.runtime import workers

if TYPE_CHECKING:
    from contextlib import ExitStack
    from pathlib import Path

_SMALL = ("obs", "var", "uns", "obsm", "varm", "obsp", "varp")
_COPIED_ENTRIES = 8_000_000  # at a time, so that copying takes tens of MB


class _Opened(AnnData):
    """An AnnData whose `X`, layers and `raw` are still in the store that it was read from."""

    store: Any


def read(path: Path, stack: ExitStack) -> AnnData:
    """Open an h5ad file or a zarr store for as long as `stack` lasts."""
    if path.is_dir():
        import zarr

        store = zarr.open_group(path, mode="r")
    else:
        store = stack.enter_context(h5py.File(path, "r"))
    if store.attrs.get("encoding-type") != "anndata":  # written before anndata 0.8
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)
    layers = store["layers"] if "layers" in store else {}  # noqa: SIM401
    adata = _Opened(
        _on_disk(store["X"]) if "X" in store else None,
        layers={name: _on_disk(layers[name]) for name in layers},
        **{name: read_elem(store[name]) for name in _SMALL if name in store},
    )
    adata.store = store
    return adata


def loaded(adata: AnnData) -> AnnData:
    """With everything in memory."""
    return read_elem(adata.store) if isinstance(adata, _Opened) else adata


def write(adata: AnnData, path: Path) -> None:
    """Write an h5ad file, streaming whatever is still on disk."""
    with anndata.settings.override(allow_write_nullable_strings=True):
        if not isinstance(adata, _Opened):
            adata.write_h5ad(path)
            return
        small = {name: getattr(adata, name) for name in _SMALL}
        AnnData(**{k: v if k in ("obs", "var") else dict(v) for k, v in small.items()}).write_h5ad(
            path
        )
        with h5py.File(path, "r+") as file:
            for name in ("X", "layers", "raw"):
                if name in adata.store:
                    file.pop(name, None)
                    _copy(adata.store[name], file, name)


def _on_disk(element: Any) -> Any:
    return element if hasattr(element, "dtype") else sparse_dataset(element)


def _copy(element: Any, parent: h5py.Group, name: str) -> None:
    kind = element.attrs.get("encoding-type")
    if isinstance(element, h5py.HLObject):
        parent.copy(element, name)
    elif kind in ("dict", "raw", "csr_matrix", "csc_matrix"):
        group = parent.create_group(name)
        group.attrs.update(element.attrs)
        for member in element:
            _copy(element[member], group, member)
    elif kind in ("array", None) and element.ndim and element.dtype.kind in "biuf":
        array = parent.create_dataset(name, element.shape, element.dtype)
        array.attrs.update(element.attrs)
        for rows in workers.spans(
            element.shape[0], _COPIED_ENTRIES // max(1, int(np.prod(element.shape[1:])))
        ):
            array[rows] = element[rows]
    elif kind != "null":
        write_elem(parent, name, read_elem(element))
