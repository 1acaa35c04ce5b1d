"""Placing new cells in each modality of a joint graph."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from dsscanpy._core import modalities
from dsscanpy._errors import InputError
from dsscanpy._store.call import destination, messages
from dsscanpy._store.graph import representation
from dsscanpy._store.graph.modalities import Modality, member_of
from dsscanpy.tl._ingest import placing
from dsscanpy.tl._ingest.placing import PlacingOptions, Query

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._store.graph.representation import Representation
    from dsscanpy._store.graph.stored_graph import Graph


class PlacedModality(NamedTuple):
    """One modality of the reference, and the new cells in it."""

    modality: Modality
    stored: Graph
    query: Query


def place(
    adata: AnnData, stored: Graph, options: PlacingOptions
) -> tuple[Query, list[PlacedModality]]:
    """The new cells on the graph's coordinates; and in each modality, if it has several."""
    if not (wanted := stored.record.modalities):
        return placing.place(adata, stored, options), []
    members = [one.member for one in wanted if one.member]
    if lacking := [name for name in members if name not in getattr(adata, "mod", {})]:
        msg = (
            f"The reference's graph joins modalities, so the new cells must be a MuData with "
            f"{members}, and they lack {lacking}. To map cells that have only one, build a graph "
            f"on that modality of the reference, as `adata_ref[{members[0]!r}]`, and map on it."
        )
        raise InputError(msg)
    parts = []
    for one in wanted:
        own, owner = stored.of_modality(one), member_of(adata, one.member)
        with messages.naming(one.name):
            parts.append(PlacedModality(one, own, placing.place(owner, own, options)))
    return _joined(adata, cast("Representation", stored.representation), parts), parts


def write(adata: AnnData, new: Query, parts: list[PlacedModality]) -> None:
    """Write each modality's components, and the joined columns."""
    new.write(adata)
    for part in parts:
        part.query.write(destination.target(member_of(adata, part.modality.member), copy=False))
        adata.obsm[new.representation.source.key] = new.representation.points


def _joined(adata: AnnData, reference: Representation, parts: list[PlacedModality]) -> Query:
    queries, scales = [p.query for p in parts], [p.modality.scale for p in parts]
    moves = [
        one.adjustment.for_new_cells(member_of(adata, one.member), query.representation)
        for one, _, query in parts
    ]

    def join(placed: list[Representation]) -> Representation:
        points = [move.apply(one).points for move, one in zip(moves, placed, strict=True)]
        return representation.read(adata, reference.source, modalities.joined(points, scales))

    def summed(squares: list[Any]) -> Any:
        return sum(scale**2 * one for scale, one in zip(scales, squares, strict=True))

    mapped = [(p.modality.weight, p.query.mapped) for p in parts if p.query.mapped is not None]
    joint = Query(
        join([one.representation for one in queries]),
        None,
        mapped=max(mapped, key=lambda pair: pair[0])[1] if mapped else None,
        unexplained=summed([one.unexplained for one in queries]),
        sampling=summed([one.sampling for one in queries]),
    )
    if not any(one.aligned for one in queries):
        return joint
    return replace(joint, aligned=join([one.aligned or one.representation for one in queries]))
