"""What a search ranks by, `(D_ij - f_i - f_j) / (e_i + e_j)`, and what it returns.

Plain nearest neighbours would be the quiet cells; the potential `f` takes each cell's noise out
of the ranking.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.types import Array


class Ranking(NamedTuple):
    """Potential `f` and bandwidth `e` of the rows, and of the columns."""

    row_potential: Array
    row_bandwidth: Array
    potential: Array
    bandwidth: Array

    @classmethod
    def of(cls, potential: Array, bandwidth: Array | None = None) -> Ranking:
        """For cells among themselves. Without bandwidths, scores are `D_ij - f_i - f_j`."""
        bandwidth = np.full(len(potential), 0.5) if bandwidth is None else bandwidth
        return cls(potential, bandwidth, potential, bandwidth)

    @classmethod
    def for_new_cells(cls, n_rows: int, potential: Array) -> Ranking:
        """For rows whose own potential is not known yet: scores are `D_ij - f_j`."""
        halves = np.full(len(potential), 0.5)
        return cls(np.zeros(n_rows), np.full(n_rows, 0.5), potential, halves)


class Found(NamedTuple):
    """Each row's best columns in no order, padded with -1, and their scores."""

    columns: Array
    scores: Array
    recall: float = 1.0
