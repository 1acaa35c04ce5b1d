"""The one form in which sparse matrices are handled: float CSR with sorted, distinct columns."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.types import Array, Csr


def float_type(dtype: np.dtype) -> type:
    """Float32 for values that fit it, else float64."""
    return np.float32 if dtype.itemsize <= 2 or dtype == np.float32 else np.float64


def canonical(matrix: Any) -> Csr:
    """A float CSR copy, with sorted columns, no repeats and no stored zeros."""
    dtype = float_type(matrix.dtype)
    if not sparse.issparse(matrix):
        return sparse.csr_matrix(np.asarray(matrix, dtype=dtype))
    out = sparse.csr_matrix(matrix.copy())
    out = sparse.csr_matrix(
        (out.data.astype(dtype, copy=False), out.indices, out.indptr), out.shape
    )
    out.sum_duplicates()
    out.eliminate_zeros()
    return out


@compiled
def is_canonical(indptr: Array, indices: Array) -> bool:
    """Whether the columns of every row strictly increase."""
    for i in range(len(indptr) - 1):
        row, disorder = indices[indptr[i] : indptr[i + 1]], 0
        for k in range(1, len(row)):
            disorder += row[k] <= row[k - 1]
        if disorder:
            return False
    return True
