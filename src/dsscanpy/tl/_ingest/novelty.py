"""The novelty of new cells, and what to say if most of them lie far from the reference."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.batches.new_batches import SMALLEST_ALIGNED_BATCH, Verdict
from dsscanpy._core.depth import pca_signs
from dsscanpy._core.geometry import copies
from dsscanpy._core.mapping import novelty_score
from dsscanpy._errors import MappingWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.components.study_design import Batches
    from dsscanpy._store.graph.representation import Representation
    from dsscanpy.tl._ingest.by_batch import MappedBatches
    from dsscanpy.tl._ingest.placing import Query

# The manual suggests calling a cell unknown above this novelty.
_UNKNOWN = 1.25
# On someone else's representation, cells like the reference's have a median novelty of about 1.
_FAR = 2.5
# Fewer new cells may all be odd by chance.
_FEWEST_CELLS = 20
_WHY = {
    Verdict.TOO_NARROW: (
        "share too few of the reference's types",
        "Map them together with other types of their batch, if you have any.",
    ),
    Verdict.TOO_FEW: (
        "are too few",
        f"Map {SMALLEST_ALIGNED_BATCH} cells or more together, with a coarser `batch_key` if "
        "need be.",
    ),
}


def scores(new: Query, weights: Csr, points: Array | Csr, reference: Array | Csr) -> Array:
    """Each new cell's novelty. `weights` link the new cells, at `points`, to the reference."""
    novelty = novelty_score.novelty(weights, points, reference, new.unexplained, new.sampling)
    if (mapped := new.mapped) is not None:
        for rows in mapped.rows:
            if mapped.matched[rows].any():
                novelty[rows] = novelty_score.calibrated(novelty[rows], mapped.matched[rows])
    return novelty


def report_batches(mapped: MappedBatches, batches: Batches | None, novelty: Array) -> None:
    """Say what became of the batches, and warn of far ones that could not be aligned."""
    for verdict in dict.fromkeys(mapped.verdicts):
        messages.note(f"new cells: {mapped.verdicts.count(verdict)} batch(es) {verdict.value}")
    far = [len(novelty) > 1 and np.median(novelty[rows]) > _UNKNOWN for rows in mapped.rows]
    for verdict, (cause, remedy) in _WHY.items():
        if not (which := [k for k, one in enumerate(mapped.verdicts) if one is verdict and far[k]]):
            continue
        names = messages.listed(batches.names[k] for k in which) if batches else ""
        whose = names and f"of the batches {names} "
        messages.warn(
            MappingWarning,
            f"The new cells {whose}{cause} to tell a batch effect from a new type, so they are "
            f"placed as they are, and their high `ds_novelty` may be either. {remedy} "
            "`align=False` silences this.",
        )


def warn_of_another_space(new: Representation, reference: Representation, novelty: Array) -> None:
    """Only the data can vouch for cells that someone else's model has placed."""
    if len(novelty) < _FEWEST_CELLS:
        return
    if reference.source.slot == "obsm" and _own_pca(new.points, reference.points):
        sign = "they are centred and uncorrelated as only a PCA of these very cells is"
    elif (typical := float(np.median(novelty))) > _FAR:
        sign = f"most lie far from every reference cell (median novelty {typical:.1f})"
    else:
        return
    messages.warn(
        MappingWarning,
        f"The new cells' `{reference.source}` does not seem to be in the reference's space: "
        f"{sign}. Unless they are of types that the reference lacks, the labels will be wrong "
        "however confident they look. Prepare them as the reference was prepared, with the same "
        "model and `target_sum`, or build the reference on `X_ds_pca`.",
    )


def _own_pca(points: Array | Csr, reference: Array | Csr) -> bool:
    """Such cells fill the same cloud as the reference, so their novelty is low."""
    if not isinstance(points, np.ndarray) or not isinstance(reference, np.ndarray):
        return False
    # A PCA of all cells together has that mark too, and holds the reference's cells.
    ours, theirs = (copies.row_hashes(rows.astype(np.float32)) for rows in (points, reference))
    return pca_signs.are_principal(points) and not np.isin(theirs, ours).any()
