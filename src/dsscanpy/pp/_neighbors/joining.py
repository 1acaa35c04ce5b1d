"""Reading several modalities, weighing them, and joining their coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsscanpy._core import modalities
from dsscanpy._errors import InputError
from dsscanpy._store.call import arguments, destination, messages
from dsscanpy._store.graph import representation
from dsscanpy._store.graph.inputs import Coordinates, check_distinct
from dsscanpy._store.graph.modalities import Modality, member_of
from dsscanpy._store.graph.representation import Location

if TYPE_CHECKING:
    from collections.abc import Callable

    from anndata import AnnData

    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array


class Part(NamedTuple):
    """A modality as it was asked for. A `use_rep` or a `weight` of None is left to us."""

    name: str
    member: str
    use_rep: str | None
    weight: float | None


@dataclass(frozen=True)
class JointCoordinates(Coordinates):
    """The joined columns, and each modality's own coordinates."""

    parts: tuple[Coordinates, ...] = ()

    @property
    def noisy(self) -> bool:
        """Whether any modality is known to come from counts."""
        return any(part.noisy for part in self.parts)

    def unexplained_depths(self, cells: DistinctCells) -> list[Array]:
        """Each modality's depth adds to a cell's noise as far as that modality counts."""
        both = zip(self.modalities, self.parts, strict=True)
        return [
            one.weight * depth for one, part in both for depth in part.unexplained_depths(cells)
        ]

    def write(self, adata: AnnData) -> None:
        """Write the joined columns, and each PCA that was run."""
        for modality, part in zip(self.modalities, self.parts, strict=True):
            if part.new_pca is not None:
                part.write(destination.target(member_of(adata, modality.member), copy=False))
        adata.obsm[self.representation.source.key] = self.representation.points


def parts_asked(adata: AnnData, use_rep: Any, weights: Any) -> list[Part]:
    """The modalities that count. There are none if the graph is on one representation."""
    members = getattr(adata, "mod", {})
    if isinstance(use_rep, str) and use_rep.partition(":")[0] in members:
        use_rep = [use_rep]
    if not (isinstance(use_rep, list | tuple) or (use_rep is None and members)):
        if weights is not None:
            msg = "`modality_weights` needs a MuData, or a list as `use_rep`."
            raise InputError(msg)
        return []
    names = list(members if use_rep is None else use_rep)
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        msg = f"A list as `use_rep` must name each representation once, and not be {use_rep!r}."
        raise InputError(msg)
    parts = []
    for name, weight in zip(names, _weights(weights, names), strict=True):
        member, _, key = (name, "", "") if name in members else name.partition(":")
        member, key = (member, key) if member in members else ("", name)
        parts.append(Part(name, member, key or None, weight))
    return [part for part in parts if part.weight != 0]


def joined(
    adata: AnnData,
    asked: list[Part],
    read: Callable[[AnnData, str | None], Coordinates],
    key: str,
    seed: int,
) -> JointCoordinates:
    """`read` each modality, and scale it so that its noise is its weight's share of all noise."""
    if any((part.member, part.use_rep) == ("", key) for part in asked):
        msg = f"`obsm[{key!r}]` is where the joined columns go, so it cannot be in `use_rep`."
        raise InputError(msg)
    owners = [member_of(adata, part.member) for part in asked]
    parts, judged = zip(
        *(_judged(*both, read, seed) for both in zip(asked, owners, strict=True)), strict=True
    )
    weights = np.array([a.weight or j.structure for a, j in zip(asked, judged, strict=True)])
    weights /= weights.sum()
    scales = np.sqrt(weights / [one.noise for one in judged]).tolist()
    found = tuple(map(_modality, asked, parts, weights.tolist(), scales))
    messages.note("weights: " + ", ".join(f"{one.name} {one.weight:.2f}" for one in found))
    points = modalities.joined([part.representation.points for part in parts], scales)
    joint = representation.read(adata, Location("obsm", key), points)
    return JointCoordinates(joint, modalities=found, parts=parts)


def _judged(
    part: Part, owner: AnnData, read: Callable[[AnnData, str | None], Coordinates], seed: int
) -> tuple[Coordinates, modalities.Judgement]:
    with messages.naming(part.name):
        found = (coordinates := read(owner, part.use_rep)).representation
        if not isinstance(found.points, np.ndarray):
            msg = f"`{found.source}` is wide and sparse. Reduce it with `ds.pp.pca` first."
            raise InputError(msg)
        check_distinct(found.shape[0], owner.n_obs)
    model = coordinates.model(owner)
    beyond = 1 if model is None else model.beyond_sampling(found.source.n_pcs)
    distinct, copies = found.distinct.to_solver(found.points), 1 - found.shape[0] / owner.n_obs
    return coordinates, modalities.Judgement.of(distinct, copies, beyond, seed)


def _modality(asked: Part, part: Coordinates, weight: float, scale: float) -> Modality:
    given = part.representation.original or part.representation
    where = given.source, given.fingerprint, part.origin
    return Modality(asked.name, asked.member, *where, part.adjustment, weight, scale)


def _weights(given: Any, names: list[str]) -> list[float | None]:
    if given is None:
        return [None] * len(names)
    if hasattr(given, "keys"):
        given = [given[name] for name in names] if set(given.keys()) == set(names) else None
    if not isinstance(given, Sequence | np.ndarray) or len(given) != len(names):
        msg = f"`modality_weights` must give a number for each of {names}, by name or in order."
        raise InputError(msg)
    for weight in given:
        if weight != 0:
            arguments.check_positive("modality_weights", weight)
    if not any(given):
        msg = "At least one of `modality_weights` must be above 0."
        raise InputError(msg)
    return [float(weight) for weight in given]
