"""Telling what kind of input a path is, by its content, and reading it."""

from __future__ import annotations

import errno
import re
import tempfile
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import h5py

from dsscanpy._errors import FileWarning, UnreadableFileError
from dsscanpy._io import archives, folders, h5ad_names, h5ad_zarr, loom, tenx, text
from dsscanpy._io.matrix_market import matrix_reader
from dsscanpy._io.read_options import ReadOptions
from dsscanpy._io.tables import table_reader
from dsscanpy._store.call import messages
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

_KINDS = "an h5ad, h5mu, zarr, loom, 10x h5 or Matrix Market input, or a table of counts"
_HEAD_BYTES = 4096
_MOST_LAYERS = 8  # of folders and packing; GEO's tar of gzipped tars has five
_EXPORT = "Export the counts as h5ad or Matrix Market"
# Formats that hold counts but are not read, by how they start.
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
    """Read any supported input; whatever goes wrong becomes one ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of old formats and odd names, which are mended here
            found, rest = _located(path, options)
            adata = _read_file(found, rest)
            options.notes.extend(h5ad_names.make_writable(adata))
    except UnreadableFileError as error:
        msg = f"Cannot read {path}: {error}"
        raise UnreadableFileError(msg) from error
    except MemoryError:
        raise
    except Exception as error:  # each format's library has errors of its own
        msg = f"Cannot read {path}: {_cause(error)}"
        raise UnreadableFileError(msg) from error
    for note in options.notes:
        messages.warn(FileWarning, f"In {path}: {note}")
    return adata


def _cause(error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"there is no room to unpack it in {tempfile.gettempdir()}. Unpack it yourself, or set "
            "TMPDIR to a folder with room."
        )
    if code in (errno.EACCES, errno.EPERM, errno.ENOENT):
        return f"{error}. Check the permissions and links."
    if code == errno.EAGAIN:
        return "another program has it open for writing. Close it there."
    return (
        f"it is cut off, damaged or of another kind ({type(error).__name__}: {error}). "
        f"Expected {_KINDS}."
    )


def _located(path: Path, options: ReadOptions) -> tuple[Path, ReadOptions]:
    """The file or store behind any folders and packing, and what is still asked of it."""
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

        store = zarr.open_group(path, mode="r")
    elif h5py.is_hdf5(path) or path.suffix.lower() in (".h5", ".h5ad", ".h5mu", ".loom"):
        store = options.open_files.enter_context(h5py.File(path, "r"))
    else:
        banner = _head(path).replace(b"\0", b"").lower()  # in any encoding
        is_matrix = b"%%matrixmarket" in banner or ".mtx" in path.name.lower()
        if is_matrix:
            return _distinct(matrix_reader.read(path, options)), options
        return _distinct(table_reader.read(path, options)), replace(options, set_aside=(), keep=())
    if "obs" in store or "mod" in store:
        return h5ad_zarr.read(path, store, options), options
    if not path.is_dir() and loom.is_loom(store):
        return _distinct(loom.read(store)), options
    if not path.is_dir() and tenx.count_groups(store):
        adata, options = tenx.read(path, store, options)
        return _distinct(adata), options
    if "assays" in store:
        msg = f"it is an h5Seurat file. {_EXPORT}, for instance with SeuratDisk's `Convert`."
    elif "umi" in store:
        msg = "it is Cell Ranger's list of molecules. Take filtered_feature_bc_matrix.h5."
    else:
        msg = f"it is an HDF5 file or zarr store with {listed(store) or 'nothing'}, not {_KINDS}."
    raise UnreadableFileError(msg)


def _head(path: Path) -> bytes:
    with text.open_bytes(path) as file:
        return file.read(_HEAD_BYTES)


def _distinct(adata: AnnData) -> AnnData:
    """Symbols repeat in every genome. An AnnData's own names are left as they were saved."""
    adata.var_names_make_unique()
    return adata
