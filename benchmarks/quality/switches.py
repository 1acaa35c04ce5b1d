"""For each step of the defaults, the private function whose replacement switches it off alone."""

from __future__ import annotations

from contextlib import AbstractContextManager
from unittest.mock import patch

import numpy as np

from dsscanpy._core.affinity.adaptive import prune
from dsscanpy._core.affinity.interface import TOLERANCE
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.pca import model
from dsscanpy._core.sparse.balance import balanced
from dsscanpy._core.sparse.edges import Edges


def _all_candidates(
    edges: Edges, log_weights: np.ndarray, order: CellOrder, n_neighbors: int, *_: float
) -> prune._Balanced:
    weights = prune._unpruned(edges, log_weights, order, n_neighbors)
    return prune._Balanced(balanced(weights, TOLERANCE), 1.0)


def _without_noise(fitted: model.Model) -> np.ndarray:
    return np.sqrt(model._kept(fitted.variance, fitted.noise_edge, 0))


PCA = {
    "compressing high counts": ("pca.genes._common_depth", lambda *_: 0.0),
    "weighting the genes": ("pca.genes._weight_power", lambda *_: 0.0),
    "easing the weights' power": ("pca.genes._weight_power", lambda *_: -0.5),
    "the clip": ("pca.genes._squared_clip", lambda _: 1e18),
    "one clip for projecting": ("pca.genes.for_projection", lambda genes, _: genes),
    "shrinking to the noise edge": ("pca.model.Model.shrinkage", 1.0),
    "keeping some noise": ("pca.model.Model.shrinkage", property(_without_noise)),
}
ADJUSTMENT = {
    "moving cells back by depth": ("depth.depth_shift.without_shift", lambda points, *_: points),
    "turning the shift by type": ("depth.depth_shift._TURNING_AXES", 0),
    "shrinking the components": ("depth.depth_shift.shrinkage", np.ones_like),
}
_ADAPTIVE = "affinity.adaptive."
GRAPH = {
    "the depth term": (_ADAPTIVE + "depth_term.local_contrast", lambda depth, _: depth * 0),
    "further searches": (_ADAPTIVE + "solve._is_last_round", lambda *_, **__: True),
    "the bandwidth ceiling": (_ADAPTIVE + "sweeps._room_to_widen", lambda *_: np.inf),
    "the least perplexity": (_ADAPTIVE + "sweeps._least_perplexity", lambda _: 1),
    "evening (the plain kernel)": (_ADAPTIVE + "even.applies", lambda *_: False),
    "flattening open rows": (_ADAPTIVE + "even._flattening", lambda values, _: values * 0),
    "shared neighbours": (_ADAPTIVE + "even._sharpening", lambda values, _: values * 0),
    "averaging the closure": (_ADAPTIVE + "even._HOPS", 0),
    "the taper": (_ADAPTIVE + "even._taper", lambda *_: 1),
    "the second depth term": (_ADAPTIVE + "depth_term.repelled", lambda _, values, __: values),
    "pruning": (_ADAPTIVE + "prune._for_umap", _all_candidates),
    "the cap": (_ADAPTIVE + "prune._cap", lambda _: 1),
    "the fewest edges": (_ADAPTIVE + "prune._fewest_edges", lambda *_: 1),
    "demoting hubs": (
        "affinity.neighbor_lists._without_hubs",
        lambda weights, k, _: Edges.of(weights).largest(weights.data, k),
    ),
}


def without(step: str) -> AbstractContextManager:
    """Switch this step off within a `with` block."""
    target, replacement = (PCA | ADJUSTMENT | GRAPH)[step]
    return patch(f"dsscanpy._core.{target}", replacement)
