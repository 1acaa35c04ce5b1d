"""Type aliases, and the one way in which loops are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Csr: TypeAlias = sparse.csr_matrix
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None

_OPTIONS = {"nogil": True, "cache": True, "error_model": "numpy"}
_F = TypeVar("_F", bound=Callable[..., Any])


def compiled(function: _F) -> _F:
    """Compile with strict arithmetic, so that symmetric formulas give symmetric results."""
    # Left unsaid, `fastmath` would be inherited from whichever caller is compiled first.
    return cast("_F", numba.njit(**_OPTIONS, fastmath=False)(function))


def vectorised(function: _F) -> _F:
    """Compile, letting sums be reordered for SIMD. Infinities keep their meaning."""
    flags = {"reassoc", "contract", "arcp", "nsz"}
    return cast("_F", numba.njit(**_OPTIONS, fastmath=flags)(function))
