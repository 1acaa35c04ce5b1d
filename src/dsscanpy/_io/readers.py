"""Telling what kind of input a path is, by its content, and reading it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import h5py
import scanpy as sc

from dsscanpy._io import h5ad_zarr, tables, tenx, text

if TYPE_CHECKING:
    from contextlib import ExitStack
    from pathlib import Path

    from anndata import AnnData

_KINDS = "an h5ad, zarr, 10x h5 or 10x mtx input, or a CSV or TSV table of counts"


def read(
    path: Path, stack: ExitStack, *, cells_in: str | None = None, genome: str | None = None
) -> AnnData:
    """Read any supported input; whatever goes wrong becomes one ValueError."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            return _read(path, stack, cells_in, genome)
    except text.UnreadableError as error:
        msg = f"Cannot read {path}: {error}"
        raise ValueError(msg) from error
    except Exception as error:  # each format's library has errors of its own
        msg = (
            f"Cannot read {path}: it is cut off, damaged or of another kind "
            f"({type(error).__name__}: {error}). Expected {_KINDS}."
        )
        raise ValueError(msg) from error


def read_reference(path: Path, stack: ExitStack) -> AnnData:
    """Read a finished analysis."""
    if not (_is_zarr(path) or h5py.is_hdf5(path)):
        msg = (
            f"--reference must be an h5ad or zarr that `dsscanpy run` finished, and {path} is not."
        )
        raise ValueError(msg)
    return read(path, stack)


def _read(path: Path, stack: ExitStack, cells_in: str | None, genome: str | None) -> AnnData:
    if _is_zarr(path):
        return h5ad_zarr.read(path, stack)
    if path.is_dir() or ".mtx" in path.name.lower():
        return tenx.read_folder(path, genome)
    if h5py.is_hdf5(path) or path.suffix.lower() in (".h5", ".h5ad"):
        with h5py.File(path, "r") as file:
            groups = list(file)
            genomes = [
                g for g in groups if isinstance(file[g], h5py.Group) and "barcodes" in file[g]
            ]
        if "obs" in groups:
            return h5ad_zarr.read(path, stack)
        if not genomes:
            msg = f"it is an HDF5 file with {groups}, but not {_KINDS}."
            raise text.UnreadableError(msg)
        if genomes != ["matrix"]:
            genome = tenx.one_of(genomes, genome)
        scanpy_io = getattr(sc, "io", sc)  # a module of its own from scanpy 1.13 on
        adata = scanpy_io.read_10x_h5(path, genome=genome, gex_only=False)
        adata.var_names_make_unique()
        return adata
    return tables.read(path, cells_in)


def _is_zarr(path: Path) -> bool:
    return path.is_dir() and any((path / name).exists() for name in ("zarr.json", ".zgroup"))
