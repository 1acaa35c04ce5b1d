"""The type aliases that the core's signatures use."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Csr: TypeAlias = sparse.csr_matrix
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
# In compiled code, `np.int64(...)` keeps a callee from being compiled again for another integer.
Index: TypeAlias = int | np.int64
