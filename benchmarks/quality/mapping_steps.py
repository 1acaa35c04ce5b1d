"""For each step of `tl.ingest`, the private name whose replacement switches it off alone."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from unittest.mock import patch

import numpy as np

from dsscanpy._core.batches.anchors import Anchors, squared_distances
from dsscanpy._core.batches.new_batches import NewBatch
from dsscanpy._core.pca import model
from dsscanpy._core.pca.blocks import Blocks


def _any_gap(places: np.ndarray, target: Anchors, *_: float, **__: int) -> np.ndarray:
    return places - target.centres[squared_distances(places, target.centres).argmin(axis=1)]


def _no_move(own: Anchors, _: Anchors, shift: np.ndarray) -> np.ndarray:
    return np.zeros((len(own.cells), len(shift)))


def _no_factors(batch: NewBatch, *_: Anchors) -> np.ndarray:
    return np.ones((1, batch.model.genes.n_used))


_BATCH, _SHIFT = "batches.new_batches.", "batches.foreign_shift."
_EVIDENCE = {"asking for evidence": (_BATCH + "_trust", lambda *_: 1)}
PLACE = _EVIDENCE | {
    "keeping only the foreign gap": (_SHIFT + "gaps", _any_gap),
    "the second round of the shift": (_SHIFT + "_ROUNDS", 1),
    "the allowance for chance": (_SHIFT + "_BY_CHANCE", 0),
    "each anchor's own move": (_SHIFT + "remaining", _no_move),
    "levelling the vote": ("mapping.transfer.levelled", lambda weights: weights),
}
NOVELTY = _EVIDENCE | {
    "asking for a shift": (_BATCH + "_is_alike", lambda *_: False),
    "the factors on the genes": (_BATCH + "NewBatch._factors", _no_factors),
    "their later rounds": (_BATCH + "_PAIRING_ROUNDS", 1),
    "moving onto counterparts": ("batches.alignment._ONTO_ROUNDS", 0),
    "the round trip": (_BATCH + "_TRIP_WEIGHT", 0),
    "its walk": ("batches.round_trip._STEPS", 0),
    "scaling the scores": ("mapping.novelty_score.calibrated", lambda scores, _: scores),
}


def without(step: str) -> AbstractContextManager:
    """Switch this step off within a `with` block, unless it is "nothing"."""
    if step == "nothing":
        return nullcontext()
    target, replacement = (PLACE | NOVELTY)[step]
    return patch(f"dsscanpy._core.{target}", replacement)


def reusing_directions() -> AbstractContextManager:
    """While one query is mapped again and again, find its new directions once for each factors."""
    beyond, known = model.beyond, {}

    def remembered(blocks: Blocks, fitted: model.Model, depth: np.ndarray) -> np.ndarray:
        scale = fitted.genes.by_batch
        if (key := scale and scale.scale.tobytes()) not in known:
            known[key] = beyond(blocks, fitted, depth)
        return known[key]

    return patch.object(model, "beyond", remembered)
