"""What a search ranks by, `(D_ij - f_i - f_j) / (e_i + e_j)`, and what it returns.

Plain nearest neighbours would be the quiet cells; the potential `f` takes each cell's noise out
of the ranking.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.types import Array

# A cell this many times wider than a row is nearly as close to all cells like it, and would take a
# place in each of their lists. It ranks last for them, and finds the few that it needs itself.
FAR_WIDER = 30
# This is added to such a cell's score, and stands for a weight of e⁻¹⁰.
LAST = 5.0


class Ranking(NamedTuple):
    """Potential `f` and bandwidth `e` of the rows, and of the columns."""

    row_potential: Array
    row_bandwidth: Array
    potential: Array
    bandwidth: Array

    @classmethod
    def of(cls, potential: Array, bandwidth: Array | float) -> Ranking:
        """Rank cells among themselves. The scores are `-log(W) / 2`."""
        bandwidth = np.full(len(potential), bandwidth, dtype=np.float64)
        return cls(potential, bandwidth, potential, bandwidth)

    @classmethod
    def for_new_cells(cls, n_rows: int, potential: Array, bandwidth: float) -> Ranking:
        """Rank by `D_ij - f_j`, for rows whose own potential is not known yet."""
        columns = np.full(len(potential), bandwidth)
        return cls(np.zeros(n_rows), np.full(n_rows, bandwidth), potential, columns)


class BestColumns(NamedTuple):
    """Each row's best columns in no order, padded with -1, and their scores."""

    columns: Array
    scores: Array
    recall: float = 1.0
