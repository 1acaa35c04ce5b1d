"""Loom files: HDF5 with a dense matrix of genes by cells, and attributes for both."""

from __future__ import annotations

import html
import re
from typing import TYPE_CHECKING

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._io import damage, elements
from dsscanpy._store.call.messages import listed

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._io.read_options import ReadOptions

# Loom leaves it open which attribute holds the names. These are the customs, in lower case.
_USUAL_NAMES = {
    "cells": ("cellid", "obs_names", "cell_names", "cell_id", "barcode"),
    "genes": ("gene", "var_names", "gene_names", "gene_name", "accession", "gene_id"),
}
# Loom writes what is not ASCII as XML does.
_ENTITY = re.compile(r"&(#\d{1,7}|#[xX][\da-fA-F]{1,6}|amp|lt|gt|quot|apos);")
# Every loom file has these members.
_PARTS = ("matrix", "row_attrs", "col_attrs")
# About this many values are held densely at a time.
_BLOCK_VALUES = 8_000_000
# Loompy stores squares of this side, which a block should not cut.
_CHUNK = 64


def is_loom(file: h5py.File) -> bool:
    """Whether it has loom's three parts."""
    return set(_PARTS) <= set(elements.names(file))


def read(file: h5py.File, options: ReadOptions) -> AnnData:
    """Read the matrix, the layers and the attributes, but not the graphs."""
    parts = elements.members(file, (*_PARTS, "layers"))
    n_genes, n_cells = shape = elements.shape_of_numbers(parts["matrix"], 2)
    if not n_genes * n_cells:
        detail = f"it holds {n_genes:,} genes of {n_cells:,} cells"
        raise damage.error(detail)
    elements.check_sides(parts["matrix"], shape)
    obs, obsm = _attributes(parts["col_attrs"], "cells", n_cells, options.notes)
    var, varm = _attributes(parts["row_attrs"], "genes", n_genes, options.notes)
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
    group: h5py.Group, what: str, n: int, notes: list[str]
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Read the attributes of `n` cells or genes, as a table and as matrices."""
    arrays = {
        name: _values(member, n)
        for name, member in elements.members(group).items()
        if elements.is_array(member) and member.dtype.names is None
        if member.ndim in (1, 2) or name.lower() in _USUAL_NAMES[what]
    }
    columns = {name: values for name, values in arrays.items() if values.ndim == 1}
    key = _naming_attribute(columns, what, notes)
    labels = range(n) if key is None else columns.pop(key)
    frame = pd.DataFrame(columns, index=[str(label) for label in labels])
    return frame, {name: values for name, values in arrays.items() if values.ndim == 2}


def _naming_attribute(columns: dict[str, Array], what: str, notes: list[str]) -> str | None:
    """The attribute with a usual name, or else the text that tells most cells or genes apart."""
    by_lower_case = {name.lower(): name for name in reversed(columns)}
    if usual := [by_lower_case[name] for name in _USUAL_NAMES[what] if name in by_lower_case]:
        return usual[0]
    distinct = {name: len(set(text)) for name, text in columns.items() if isinstance(text[0], str)}
    # Symbols repeat now and then, but a label such as the chromosome nearly always.
    fitting = [name for name, count in distinct.items() if 2 * count > len(columns[name])]
    key = max(fitting, key=distinct.__getitem__, default=None)
    if key is None:
        notes.append(f"No attribute names its {what}, so they are numbered from 0.")
    elif others := [name for name in fitting if name != key]:
        notes.append(f"Its {what} are named by the attribute {key!r}, and not {listed(others)}.")
    return key


def _values(attribute: h5py.Dataset, n: int) -> Array:
    if not attribute.ndim or len(attribute) != n:
        detail = f"{attribute.name} has the shape {attribute.shape}, where {n:,} values are needed"
        raise damage.error(detail)
    elements.require_room([attribute])
    with damage.in_library():
        is_text = h5py.check_string_dtype(attribute.dtype)
        values = (attribute.asstr("utf-8", "replace") if is_text else attribute)[()]
    if not is_text:
        return values
    if "&" in "".join(values.flat):
        values = np.frompyfunc(_decoded, 1, 1)(values)
    # A matrix of one column of text is a list of names too.
    return values[:, 0] if values.shape[1:] == (1,) else values


def _decoded(text: str) -> str:
    return _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
