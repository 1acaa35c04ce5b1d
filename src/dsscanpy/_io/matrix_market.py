"""Matrix Market files."""

from __future__ import annotations

from inspect import signature
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from scipy import io, sparse

if TYPE_CHECKING:
    from dsscanpy._core.types import Csr


def read_counts(file: IO[Any]) -> Csr:
    """Cells by genes, from a file of genes by cells as 10x writes it."""
    options = {"spmatrix": False} if "spmatrix" in signature(io.mmread).parameters else {}
    return sparse.csr_matrix(io.mmread(file, **options).T, dtype=np.float32)
