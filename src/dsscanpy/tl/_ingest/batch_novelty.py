"""The novelty of new cells, batch by batch, and what to say of batches that were not aligned."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.batches.anchors import rows_by_group
from dsscanpy._core.batches.new_batches import SMALLEST_ALIGNED_BATCH, Verdict
from dsscanpy._core.mapping import novelty_score
from dsscanpy._errors import MappingWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.components.study_design import Batches
    from dsscanpy.tl._ingest.placing import Query

# The manual suggests calling a cell unknown above this novelty.
_UNKNOWN = 1.25
_WHY = {
    Verdict.TOO_NARROW: (
        "match too few of the reference's types",
        "Map them together with other types of their batch, if you have any.",
    ),
    Verdict.TOO_FEW: (
        "are too few",
        f"Map {SMALLEST_ALIGNED_BATCH} cells or more together, with a coarser `batch_key` if "
        "need be.",
    ),
}


def scores(
    new: Query, weights: Csr, points: Array | Csr, reference: Array | Csr, batches: Batches | None
) -> Array:
    """Each new cell's novelty. `weights` link the new cells, at `points`, to the reference."""
    mapped = new.mapped
    unexplained = 0.0 if mapped is None else mapped.unexplained
    novelty = novelty_score.novelty(weights, points, reference, unexplained, new.sampling)
    if mapped is None or not mapped.verdicts:
        return novelty
    groups = rows_by_group(batches.of_cell) if batches else [np.arange(len(novelty))]
    left: dict[Verdict, list[int]] = {}
    for k, (rows, verdict) in enumerate(zip(groups, mapped.verdicts, strict=True)):
        if verdict is Verdict.ALIGNED:
            novelty[rows] = novelty_score.calibrated(novelty[rows], mapped.matched[rows])
        elif verdict in _WHY and len(novelty) > 1 and np.median(novelty[rows]) > _UNKNOWN:
            left.setdefault(verdict, []).append(k)
    for verdict in dict.fromkeys(mapped.verdicts):
        messages.note(f"new cells: {mapped.verdicts.count(verdict)} batch(es) {verdict.value}")
    for verdict, which in left.items():
        names = messages.listed(batches.names[k] for k in which) if batches else ""
        whose = names and f"of the batches {names} "
        cause, remedy = _WHY[verdict]
        messages.warn(
            MappingWarning,
            f"The new cells {whose}{cause} to tell a batch effect from a new type, so they are "
            f"placed as they are, and their high `ds_novelty` may be either. {remedy} "
            "`align=False` silences this.",
        )
    return novelty
