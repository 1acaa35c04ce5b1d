"""Whether a matrix has its cells in the rows or in the columns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._io.names import CELLS, GENES
from dsscanpy._io.request import UnreadableError

if TYPE_CHECKING:
    from dsscanpy._core.types import Csr

# Genes differ in their totals far more than cells do. A smaller lead than this says nothing.
_WIDER = 1.2
REMEDY = "Say where the cells are, with `cells_in='rows'` or `cells_in='columns'`."


def rows_are(counts: Csr, by_names: set[int], by_custom: int, doubt: str) -> int:
    """`CELLS` or `GENES`. Names decide alone; a heading or a custom only if the counts agree."""
    votes = by_names - {0}
    if not votes and by_custom and by_custom == _by_totals(counts):
        votes = {by_custom}
    if len(votes) != 1:
        msg = f"{doubt}. {REMEDY}"
        raise UnreadableError(msg)
    return votes.pop()


def as_told(cells_in: str | None) -> int:
    """What the rows are by the user's word; 0 without one."""
    return {"rows": CELLS, "columns": GENES, None: 0}[cells_in]


def _by_totals(counts: Csr) -> int:
    rows, columns = (np.log1p(np.abs(np.ravel(counts.sum(axis=k)))).std() for k in (1, 0))
    return GENES * bool(rows > _WIDER * columns) + CELLS * bool(columns > _WIDER * rows)
