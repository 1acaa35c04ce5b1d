"""The distances of the latest wide representation, which sweeps over the bandwidth reuse.

They take seconds to compute and up to 800 MB to hold. So only one set is kept, and only for as
long as the AnnData that it was computed for.
"""

from __future__ import annotations

import weakref
from dataclasses import replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable, Hashable

    from anndata import AnnData

    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.plan import Plan

_latest: dict[Hashable, DistinctCells] = {}


def get(
    owner: AnnData, name: Hashable, plan: Plan, build: Callable[[], DistinctCells]
) -> DistinctCells:
    """The cells kept under `name`, or else those that `build` makes."""
    if (cells := _latest.get(name)) is None:
        _latest.clear()
        cells = _latest[name] = build()
        weakref.finalize(owner, _latest.pop, name, None)
    return replace(cells, plan=plan)
