"""Telling what kind of input a path is, by its content, and reading it."""

from __future__ import annotations

import warnings
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import h5py

from dsscanpy._errors import FileWarning, UnreadableFileError
from dsscanpy._io import (
    archives,
    damage,
    elements,
    folders,
    h5ad_names,
    h5ad_zarr,
    loom,
    signatures,
    tenx,
    text,
    unpacking,
)
from dsscanpy._io.matrix_market import matrix_reader
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.tables import table_reader
from dsscanpy._store.call import messages
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from collections.abc import Iterator
    from pathlib import Path

    from anndata import AnnData

# A message lists these where an input is none of them.
_KINDS = "an h5ad, h5mu, zarr, loom, 10x h5 or Matrix Market input, or a table of counts"
# Folders and packing may be nested this deep. GEO's tar of gzipped tars has five layers.
_MOST_LAYERS = 8
# A file with such an ending that is of no known kind is reported as a damaged one of this kind.
_HDF5_ENDINGS = (".h5", ".h5ad", ".h5mu", ".loom")
_MATRIX_MARKET_ENDINGS = (".mtx", ".mtx.txt", ".mm")


def read(path: Path, options: ReadOptions) -> AnnData:
    """Read any supported input. The matrices of h5ad, h5mu and zarr stay on disk."""
    with _naming(path), damage.in_streams(), warnings.catch_warnings():
        # The libraries warn of old formats and of odd names, which are mended here.
        warnings.simplefilter("ignore")
        adata = _read_file(*_located(path, options))
        options.notes.extend(h5ad_names.make_writable(adata))
    for note in options.notes:
        messages.warn(FileWarning, f"In {path}: {note}")
    return adata


def loaded(adata: AnnData, path: Path) -> AnnData:
    """Bring into memory the matrices that `read` left in the file at `path`."""
    with _naming(path):
        return h5ad_zarr.loaded(adata)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the input's path before a reader's complaint."""
    try:
        yield
    except UnreadableFileError as error:
        msg = f"Cannot read {path}: {error}"
        raise UnreadableFileError(msg) from error


def _located(path: Path, options: ReadOptions) -> tuple[Path, ReadOptions]:
    """Find the file or store behind any folders and packing, and the options left to apply."""
    scratch = unpacking.Scratch(options.open_files)
    for _ in range(_MOST_LAYERS):
        if folders.is_zarr(path):
            break
        if path.is_dir():
            path, options = folders.choose(path, options)
            continue
        head = _head(path)
        signatures.refuse_foreign(head)
        if not archives.is_packed(path, head):
            break
        path, options = archives.unpacked(path, head, options, scratch)
    return path, options


def _read_file(path: Path, options: ReadOptions) -> AnnData:
    adata, options = _by_kind(path, options)
    if options.member is not None:
        options.notes.append("It is no folder or archive, so `member=` is ignored.")
    if options.set_aside or options.keep:
        options.notes.append("It is no table, so `set_aside=` and `keep=` are ignored.")
    if options.genome is not None:
        genes = tenx.genes_of(adata, options.genome, options)
        adata = adata if genes.all() else h5ad_zarr.loaded(adata)[:, genes].copy()
    return adata


def _by_kind(path: Path, options: ReadOptions) -> tuple[AnnData, ReadOptions]:
    if path.is_dir():
        import zarr

        with damage.in_library():
            store = zarr.open_group(path, mode="r")
    elif h5py.is_hdf5(path) or _is_only_named(path, _HDF5_ENDINGS):
        with damage.in_library():
            store = options.open_files.enter_context(h5py.File(path, "r"))
    elif signatures.is_matrix_market(_head(path)) or _is_only_named(path, _MATRIX_MARKET_ENDINGS):
        return _with_unique_genes(matrix_reader.read(path, options)), options
    else:
        adata = _with_unique_genes(table_reader.read(path, options))
        return adata, replace(options, set_aside=(), keep=())
    held = elements.names(store)
    # Loom comes first, since it allows other members of any name.
    if not path.is_dir() and loom.is_loom(store):
        return _with_unique_genes(loom.read(store, options)), options
    if h5ad_zarr.is_anndata(store):
        return h5ad_zarr.read(path, store, options), options
    if not path.is_dir() and tenx.count_groups(store):
        adata, options = tenx.read(path, store, options)
        return _with_unique_genes(adata), options
    if "assays" in held:
        msg = f"it is an h5Seurat file. {signatures.EXPORT}, as SeuratDisk's `Convert` does."
    elif "umi" in held:
        msg = "it is Cell Ranger's list of molecules. Take filtered_feature_bc_matrix.h5."
    else:
        msg = f"it is an HDF5 file or zarr store with {listed(held) or 'nothing'}, not {_KINDS}."
    raise UnreadableFileError(msg)


def _head(path: Path) -> bytes:
    with text.open_bytes(path) as file:
        return file.read(signatures.HEAD_BYTES)


def _is_only_named(path: Path, endings: tuple[str, ...]) -> bool:
    """Whether it has such an ending, and its content does not show it to be something else."""
    if not text.plain_name(path).lower().endswith(endings):
        return False
    head = _head(path)
    return not (signatures.is_table(head) or signatures.is_matrix_market(head))


def _with_unique_genes(adata: AnnData) -> AnnData:
    """Make the genes' names unique, since symbols repeat in every genome."""
    adata.var_names_make_unique()
    return adata
