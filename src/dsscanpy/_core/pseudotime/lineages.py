"""Which cells a curve along a pseudotime may average: those on the way to one end."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.stats import rankdata

from dsscanpy._core.clusters import communities, groups
from dsscanpy._core.geometry.narrowing import narrowed
from dsscanpy._core.pseudotime import roads
from dsscanpy._core.types import Array, Csr

# Cells are tied into knots of about this many, and into no more than the next number of knots.
_KNOT_CELLS = 25
_MOST_KNOTS = 1_000
# Two knots touch if this share of the smaller one's weight joins them. Stray edges give less.
_TOUCHING = 0.02
# A branch holds at least this share of the cells, and the next number of them.
_LEAST_SHARE = 0.02
_FEWEST_CELLS = 20
# It also lasts while this share of all cells goes by.
_LEAST_SPAN = 0.1


@dataclass(eq=False)
class _Piece:
    """Knots that hang together from some time on, and those on the way to each of their ends."""

    latest: float
    knots: list[int]
    ways: list[list[int]]


def find(weights: Csr, points: Array | Csr | None, time: Array) -> list[Array]:
    """The cells of each lineage, largest first. Lineages share the cells before their fork.

    Without the cells' `points`, nothing shows which pieces of the graph follow each other.
    """
    knot = _knots(weights)
    sizes, touching = np.bincount(knot), _touching(weights, knot)
    rank = np.bincount(knot, rankdata(time) / len(time)) / sizes
    if points is not None:
        centres = groups.indicator(knot).T @ narrowed(points) / sizes[:, None]
        # Of two stages that are about as near, the one that is nearer in time came before.
        gaps = roads.distances_among(centres) * (1 + np.abs(rank[:, None] - rank))
        touching = roads.bridged(touching, gaps)
    fewest = max(_FEWEST_CELLS, _LEAST_SHARE * len(time))
    ways = (way for piece in _pieces(touching, rank, sizes, fewest) for way in piece.ways)
    found = [np.flatnonzero(np.isin(knot, way)) for way in ways if sizes[way].sum() >= fewest]
    return sorted(found, key=len, reverse=True) or [np.arange(len(time))]


def _knots(weights: Csr) -> Array:
    knot = communities.knots(weights, int(np.clip(weights.shape[0] // _KNOT_CELLS, 1, _MOST_KNOTS)))
    # Knots that keep to themselves stop growing, and a long trajectory has thousands of them.
    while knot.max() >= _MOST_KNOTS:
        links = groups.between(weights, knot)
        links -= sparse.diags(links.diagonal())
        each = np.arange(links.shape[0])
        knot = groups.joined(len(each), each, groups.heaviest(links, np.zeros_like(each)))[knot]
    return knot


def _touching(weights: Csr, knot: Array) -> Csr:
    links = groups.between(weights, knot)
    whole, pairs = np.ravel(links.sum(axis=1)), links.tocoo()
    pairs.data = pairs.data >= _TOUCHING * np.minimum(whole[pairs.row], whole[pairs.col])
    pairs.eliminate_zeros()
    return (pairs + pairs.T).tocsr()


def _pieces(touching: Csr, time: Array, sizes: Array, fewest: float) -> list[_Piece]:
    """Add the knots from the latest to the earliest. Pieces that meet at one were branches."""
    piece_of: dict[int, _Piece] = {}
    for knot in np.argsort(-time, kind="stable").tolist():
        around = touching.indices[touching.indptr[knot] : touching.indptr[knot + 1]].tolist()
        met = list(dict.fromkeys(piece_of[other] for other in around if other in piece_of))
        ways, shared = [], [knot]
        for piece in met:
            if piece.latest - time[knot] >= _LEAST_SPAN and sizes[piece.knots].sum() >= fewest:
                ways += piece.ways
            else:
                shared += piece.knots
        joined = _Piece(
            latest=max([time[knot], *(piece.latest for piece in met)]),
            knots=[knot, *(one for piece in met for one in piece.knots)],
            ways=[way + shared for way in ways or [[]]],
        )
        piece_of.update(dict.fromkeys(joined.knots, joined))
    return list(dict.fromkeys(piece_of.values()))
