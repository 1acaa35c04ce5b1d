"""Loom files: HDF5 with a dense matrix of genes by cells, and attributes for both."""

from __future__ import annotations

from typing import TYPE_CHECKING

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from dsscanpy._core.runtime import memory, workers

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr

_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "Barcode", "barcode")
_GENE_NAMES = ("Gene", "var_names", "gene_names", "gene_name", "Accession", "gene_id")
_BLOCK_VALUES = 8_000_000  # made dense at a time
_CHUNK = 64  # loompy stores squares of this side, which a block should not cut


def is_loom(file: h5py.File) -> bool:
    """Whether it has loom's three parts."""
    return {"matrix", "row_attrs", "col_attrs"} <= set(file)


def read(file: h5py.File) -> AnnData:
    """The matrix, the layers and the attributes; not the graphs."""
    n_genes, n_cells = file["matrix"].shape
    obs, obsm = _attributes(file["col_attrs"], _CELL_NAMES, n_cells)
    var, varm = _attributes(file["row_attrs"], _GENE_NAMES, n_genes)
    layers = {name: _by_cell(layer) for name, layer in file.get("layers", {}).items()}
    return AnnData(_by_cell(file["matrix"]), obs, var, obsm=obsm, varm=varm, layers=layers)


def _by_cell(matrix: h5py.Dataset) -> Csr:
    n_genes, n_cells = matrix.shape
    blocks, n_bytes = [], 0
    for cells in workers.spans(n_cells, _CHUNK * max(1, _BLOCK_VALUES // (_CHUNK * n_genes))):
        blocks.append(sparse.csr_matrix(matrix[:, cells].T, dtype=np.float32))
        n_bytes += 8 * blocks[-1].nnz
        memory.require(n_bytes, "The matrix so far", "Use a larger machine.")
    return sparse.vstack(blocks, format="csr")


def _attributes(
    group: h5py.Group, index: tuple[str, ...], n: int
) -> tuple[pd.DataFrame, dict[str, Array]]:
    found = {
        name: (item.asstr("utf-8", "replace") if h5py.check_string_dtype(item.dtype) else item)[()]
        for name, item in group.items()
        if isinstance(item, h5py.Dataset) and item.dtype.names is None
    }
    labels = next((found.pop(name) for name in index if name in found), range(n))
    columns = {name: values for name, values in found.items() if values.ndim == 1}
    frame = pd.DataFrame(columns, index=[str(label) for label in labels])
    return frame, {name: values for name, values in found.items() if values.ndim == 2}
