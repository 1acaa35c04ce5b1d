"""Reading h5ad, h5mu and zarr, with the large matrices left on disk."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import read_elem, sparse_dataset
from scipy import sparse

from dsscanpy._errors import UnreadableFileError
from dsscanpy._io import damage, elements
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._store import keys
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from collections.abc import Iterable
    from pathlib import Path

# These slots are always loaded, unlike `X`, the layers and the matrix of `raw`.
_MATRIX_SLOTS = ("obsm", "varm", "obsp", "varp")
_SMALL_SLOTS = ("obs", "var", "uns", *_MATRIX_SLOTS)
# This is the remedy for a file that is too large to load.
_LEAVE_ON_DISK = "Leave the counts on disk: `dsscanpy run` does so with one input of h5ad or zarr."


def is_anndata(store: Any) -> bool:
    """Whether it has the parts of an AnnData or a MuData, and not just a member of such a name."""
    held = set(elements.names(store))
    declared = elements.encoding(store) in ("anndata", "MuData")
    return declared or {"obs", "var"} <= held or {"obs", "mod"} <= held or held == {"mod"}


def read(path: Path, store: Any, options: ReadOptions) -> AnnData:
    """Read an open HDF5 file or zarr group."""
    if elements.encoding(store) == "anndata":
        return _opened(store)
    if "mod" in elements.names(store):
        return _modality(store, options)
    # A file from before anndata 0.8 can only be read whole.
    elements.require_room([store], _LEAVE_ON_DISK)
    with damage.in_library():
        adata = anndata.read_zarr(path) if path.is_dir() else anndata.read_h5ad(path)
    _check_indices([adata.X, getattr(adata.raw, "X", None), *adata.layers.values()])
    _check_indices(m for slot in _MATRIX_SLOTS for m in getattr(adata, slot).values())
    return adata


def loaded(adata: AnnData) -> AnnData:
    """The same cells, with every matrix in memory."""
    layers = {name: layer for name, layer in adata.layers.items() if name is not None}
    main, raw = adata.X, None if adata.raw is None else adata.raw.X
    on_disk = [m for m in map(disk_element, (main, raw, *layers.values())) if m is not None]
    if not on_disk:
        return adata
    elements.require_room(on_disk, _LEAVE_ON_DISK)
    layers = {name: _loaded_matrix(layer) for name, layer in layers.items()}
    return with_matrices(adata, _loaded_matrix(main), layers, _loaded_matrix(raw))


def with_matrices(adata: AnnData, main: Any, layers: dict[str, Any], raw: Any) -> AnnData:
    """A new object that has the small slots of `adata`, and these matrices."""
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


def _loaded_matrix(matrix: Any) -> Any:
    if (element := disk_element(matrix)) is None:
        return matrix
    with damage.in_library():
        matrix = read_elem(element)
    _check_indices([matrix])
    return matrix


def _check_indices(matrices: Iterable[Any]) -> None:
    """Compiled code, SciPy's too, takes a sparse matrix's indices on trust."""
    for matrix in filter(sparse.issparse, matrices):
        with damage.in_library():
            matrix.check_format()


def _opened(store: Any) -> AnnData:
    parts = _loaded_members(store, _SMALL_SLOTS)
    large = elements.members(store, ("X", "layers", "raw"))
    if "X" in large:
        parts["X"] = _on_disk(large["X"])
    if "layers" in large:
        layers = elements.members(large["layers"])
        parts["layers"] = {name: _on_disk(layer) for name, layer in layers.items()}
    raw = large.get("raw")
    if raw is not None and not elements.is_array(raw) and (held := elements.members(raw, ["X"])):
        parts["raw"] = {"X": _on_disk(held["X"]), **_loaded_members(raw, ("var", "varm"))}
    # It is anndata that checks whether the parts fit each other.
    with damage.in_library():
        adata = AnnData(**parts)
    if adata.raw is not None and np.shape(adata.raw.X) != (adata.n_obs, len(adata.raw.var)):
        detail = "the matrix of `raw` does not fit its cells and genes"
        raise damage.error(detail)
    _check_indices(m for slot in _MATRIX_SLOTS for m in getattr(adata, slot).values())
    return adata


def _loaded_members(group: Any, names: tuple[str, ...]) -> dict[str, Any]:
    members = elements.members(group, names)
    elements.require_room(members.values(), _LEAVE_ON_DISK)
    with damage.in_library():
        return {name: read_elem(member) for name, member in members.items()}


def _modality(store: Any, options: ReadOptions) -> AnnData:
    """Read one modality of a MuData, with the columns that describe all of them."""
    modalities = elements.members(elements.members(store, ["mod"])["mod"])
    present = sorted(modalities)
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
    adata = _opened(modalities[chosen])
    shared = _loaded_members(store, ("obs",)).get("obs", adata.obs)
    if not isinstance(shared, pd.DataFrame):
        detail = "its `obs` is not a table"
        raise damage.error(detail)
    if shared.index.is_unique and adata.obs_names.isin(shared.index).all():
        for name in shared.columns.difference(adata.obs.columns, sort=False):
            if name.partition(":")[0] not in present:
                adata.obs[name] = shared[name].loc[adata.obs_names].array
    return adata


def _on_disk(element: Any) -> Any:
    """A matrix that reads its rows from the file as they are asked for."""
    if elements.encoding(element) == "null":
        return None
    if elements.is_array(element):
        elements.check_sides(element, element.shape or ())
        return element
    with damage.in_library():
        matrix = sparse_dataset(element)
        n_runs = matrix.shape[matrix.format == "csc"]
    elements.check_sides(element, matrix.shape)
    _check_sparse(element, n_runs)
    return matrix


def _check_sparse(group: Any, n_runs: int) -> None:
    """Refuse a matrix whose rows or columns could not be cut out of it later."""
    arrays = elements.members(group, ("data", "indices", "indptr"))
    sizes = [elements.shape_of_numbers(array, 1)[0] for array in arrays.values()]
    if len(sizes) == 3 and sizes[0] == sizes[1] and sizes[2] == n_runs + 1:
        elements.require_room([arrays["indptr"]])
        with damage.in_library():
            starts = arrays["indptr"][:]
        if starts[0] == 0 and starts[-1] <= sizes[0] and (starts[1:] >= starts[:-1]).all():
            return
    detail = f"the arrays of the sparse matrix {group.name} do not fit each other"
    raise damage.error(detail)
