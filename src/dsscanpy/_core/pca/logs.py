"""Undoing the `log(1 + x)` that is taken of normalised counts."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# Single-cell tools take logs to these bases.
LOG_BASES = np.e, 2.0, 10.0
# As a base, this says that no log was taken.
NO_LOG = 0.0
# A value this large is no log, since it is above log2 of any library's size.
LARGEST_LOG = 25


def undone(values: Array, base: float) -> Array:
    """The values before the log, in float64. Those too large to be logs are capped first."""
    values = values.astype(np.float64)
    return np.expm1(np.minimum(values, LARGEST_LOG) * np.log(base)) if base else values


def totals_before(rows: Csr, base: float) -> Array:
    """Each cell's sum of values before the log."""
    return Edges.of(rows).row_sums(undone(rows.data, base))
