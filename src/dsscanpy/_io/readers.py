"""Telling what kind of input a path is, by its content, and reading it."""

from __future__ import annotations

import re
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
    tenx,
    text,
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
# The start of a file that shows its kind is shorter than this.
_HEAD_BYTES = 4096
# Folders and packing may be nested this deep. GEO's tar of gzipped tars has five layers.
_MOST_LAYERS = 8
# This is the remedy for the formats of R.
_EXPORT = "Export the counts as h5ad or Matrix Market"
# Files that start in these ways are not read, and the message says what they are.
_FOREIGN = {
    rb"(RD[XA]\d\n)?[XA]\n[\0\d]": f"an R object. {_EXPORT}, for instance with anndataR",
    rb"PK\x03\x04.*?(\[Content_Types\]|xl/|docProps/|opendocument)": "a workbook. Save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    rb"PAR1|ARROW1": "a Parquet or Arrow table. Save it as CSV",
    rb"BAM\x01|@\S.*?\n[ACGTN]+\r?\n\+": "a file of reads. Count them first, as Cell Ranger does",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!": "packed with zstd, 7-Zip or RAR. Unpack it first",
    rb"(?i:\s*<(!doctype )?html)": "a web page, as a failed download leaves. Fetch the file again",
    rb"version https://git-lfs": "a pointer of Git LFS. Fetch the file with `git lfs pull`",
    rb"\Z": "empty. Fetch it again",
}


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
    for _ in range(_MOST_LAYERS):
        if folders.is_zarr(path):
            break
        if path.is_dir():
            path, options = folders.choose(path, options)
            continue
        head = _head(path)
        if kind := next((k for mark, k in _FOREIGN.items() if re.match(mark, head, re.S)), None):
            msg = f"it is {kind}."
            raise UnreadableFileError(msg)
        if not archives.is_packed(path, head):
            break
        path = archives.unpacked(path, head, options.open_files)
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
    elif h5py.is_hdf5(path) or path.suffix.lower() in (".h5", ".h5ad", ".h5mu", ".loom"):
        with damage.in_library():
            store = options.open_files.enter_context(h5py.File(path, "r"))
    else:
        # UTF-16 has zeros between the letters.
        banner = _head(path).replace(b"\0", b"").lower()
        is_matrix = b"%%matrixmarket" in banner or ".mtx" in path.name.lower()
        if is_matrix:
            return _with_unique_genes(matrix_reader.read(path, options)), options
        adata = _with_unique_genes(table_reader.read(path, options))
        return adata, replace(options, set_aside=(), keep=())
    held = elements.names(store)
    if "obs" in held or "mod" in held:
        return h5ad_zarr.read(path, store, options), options
    if not path.is_dir() and loom.is_loom(store):
        return _with_unique_genes(loom.read(store)), options
    if not path.is_dir() and tenx.count_groups(store):
        adata, options = tenx.read(path, store, options)
        return _with_unique_genes(adata), options
    if "assays" in held:
        msg = f"it is an h5Seurat file. {_EXPORT}, for instance with SeuratDisk's `Convert`."
    elif "umi" in held:
        msg = "it is Cell Ranger's list of molecules. Take filtered_feature_bc_matrix.h5."
    else:
        msg = f"it is an HDF5 file or zarr store with {listed(held) or 'nothing'}, not {_KINDS}."
    raise UnreadableFileError(msg)


def _head(path: Path) -> bytes:
    with text.open_bytes(path) as file:
        return file.read(_HEAD_BYTES)


def _with_unique_genes(adata: AnnData) -> AnnData:
    """Make the genes' names unique, since symbols repeat in every genome."""
    adata.var_names_make_unique()
    return adata
