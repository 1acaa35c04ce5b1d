"""The two numbers that tie a cell's components to the run of `pp.pca` that made them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.geometry.copies import row_hashes
from dsscanpy._store import matrices

if TYPE_CHECKING:
    from dsscanpy._core.types import Array

# So many bits survive a converter that stores `obsm` in float32.
_BITS = 24


def stamps(components: Array) -> Array:
    """A number for each row, which any edit of the row changes."""
    hashes = row_hashes(np.asarray(components, dtype=np.float32))
    return (hashes >> np.uint64(64 - _BITS)).astype(float)


def fit_number(loadings: Array) -> int:
    """A number that tells the model with these loadings from any other."""
    return int(matrices.fingerprint(loadings), 16) % 2**_BITS


def as_components(entry: Any, n_rows: int | None = None) -> Array | None:
    """The first rows of an entry of `obsm`, or None if it is no dense matrix of floats."""
    values = np.asarray(entry[:n_rows]) if hasattr(entry, "__array__") else None
    return values if values is not None and values.ndim == 2 and values.dtype.kind == "f" else None
