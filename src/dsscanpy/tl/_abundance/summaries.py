"""From the tests of single levels to the columns that users read."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.abundance import multiplicity
from dsscanpy._core.runtime import workers

if TYPE_CHECKING:
    from dsscanpy._core.abundance.changes import Changes
    from dsscanpy._store.abundance.conditions import Conditions
    from dsscanpy._store.abundance.record import LevelResults


def by_level(conditions: Conditions, changes: Changes) -> LevelResults:
    """The clearest level's fold with the test of any difference; and among several, each one's."""
    folds, p_values = changes.log_folds, changes.p_values
    folds /= np.log(2) * conditions.unit
    clearest = multiplicity.clearest(p_values, folds)
    p_of_any = multiplicity.of_any_level(p_values)
    results: LevelResults = {
        None: (folds[clearest, np.arange(len(clearest))], p_of_any, changes.q_values(p_of_any))
    }
    if len(folds) > 1:
        q_values = workers.map_local(changes.q_values, p_values)
        results |= zip(
            conditions.levels[1:], zip(folds, p_values, q_values, strict=True), strict=True
        )
    return results
