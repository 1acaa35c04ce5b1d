"""Loom files: HDF5 with a dense matrix of genes by cells, and attributes for both."""

from __future__ import annotations

from typing import TYPE_CHECKING

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._io import damage, elements

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr

# The first of these attributes that a file has names its cells.
_CELL_NAMES = ("CellID", "obs_names", "cell_names", "cell_id", "Barcode", "barcode")
# The first of these attributes that a file has names its genes.
_GENE_NAMES = ("Gene", "var_names", "gene_names", "gene_name", "Accession", "gene_id")
# Every loom file has these members.
_PARTS = ("matrix", "row_attrs", "col_attrs")
# About this many values are held densely at a time.
_BLOCK_VALUES = 8_000_000
# Loompy stores squares of this side, which a block should not cut.
_CHUNK = 64
# Gzip packs about 1,000 bytes into one at best, so a file that claims this many values for each of
# its bytes does not hold them.
_MOST_VALUES_PER_BYTE = 10_000


def is_loom(file: h5py.File) -> bool:
    """Whether it has loom's three parts."""
    return set(_PARTS) <= set(elements.names(file))


def read(file: h5py.File) -> AnnData:
    """Read the matrix, the layers and the attributes, but not the graphs."""
    parts = elements.members(file, (*_PARTS, "layers"))
    n_genes, n_cells = shape = elements.shape_of_numbers(parts["matrix"], 2)
    if not 0 < n_genes * n_cells <= _MOST_VALUES_PER_BYTE * file.id.get_filesize():
        detail = f"it claims to hold {n_genes:,} genes of {n_cells:,} cells"
        raise damage.error(detail)
    obs, obsm = _attributes(parts["col_attrs"], _CELL_NAMES, n_cells)
    var, varm = _attributes(parts["row_attrs"], _GENE_NAMES, n_genes)
    stored = elements.members(parts["layers"]) if "layers" in parts else {}
    layers = {name: _by_cell(layer, shape) for name, layer in stored.items()}
    return AnnData(_by_cell(parts["matrix"], shape), obs, var, obsm=obsm, varm=varm, layers=layers)


def _by_cell(matrix: h5py.Dataset, shape: tuple[int, ...]) -> Csr:
    if elements.shape_of_numbers(matrix, 2) != shape:
        detail = f"{matrix.name} has the shape {matrix.shape}, and the main matrix {shape}"
        raise damage.error(detail)
    n_genes, n_cells = shape
    blocks = []
    for cells in workers.spans(n_cells, _CHUNK * max(1, _BLOCK_VALUES // (_CHUNK * n_genes))):
        with damage.in_library():
            values = matrix[:, cells]
        blocks.append(sparse.csr_matrix(values.T, dtype=np.float32))
    return sparse.vstack(blocks, format="csr")


def _attributes(
    group: h5py.Group, index: tuple[str, ...], n: int
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Read the attributes of `n` cells or genes, as a table and as matrices."""
    arrays = {
        name: _values(member, n)
        for name, member in elements.members(group).items()
        if elements.is_array(member) and member.dtype.names is None
        if member.ndim in (1, 2) or name in index
    }
    labels = next((arrays.pop(name) for name in index if name in arrays), range(n))
    columns = {name: values for name, values in arrays.items() if values.ndim == 1}
    frame = pd.DataFrame(columns, index=[str(label) for label in labels])
    return frame, {name: values for name, values in arrays.items() if values.ndim == 2}


def _values(attribute: h5py.Dataset, n: int) -> Array:
    if not attribute.ndim or len(attribute) != n:
        detail = f"{attribute.name} has the shape {attribute.shape}, where {n:,} values are needed"
        raise damage.error(detail)
    elements.require_room([attribute])
    with damage.in_library():
        is_text = h5py.check_string_dtype(attribute.dtype)
        return (attribute.asstr("utf-8", "replace") if is_text else attribute)[()]
