"""The modalities of a joint graph: where each one is, and what it counts for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from dsscanpy._errors import InputError

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._store.graph.adjustment import Adjustment
    from dsscanpy._store.graph.representation import Location


@dataclass(frozen=True)
class Modality:
    """One part of the joint coordinates, which hold it adjusted and times its `scale`.

    `weight` is its share of the noise in a joint distance.
    """

    name: str
    # The member of a MuData that has the `source`. It is empty if the object itself has it.
    member: str
    source: Location
    fingerprint: str
    origin: str
    adjustment: Adjustment
    weight: float
    scale: float


def member_of(adata: AnnData, member: str) -> AnnData:
    """That modality of a MuData, which must have its cells; or without a name, `adata` itself."""
    if not member:
        return adata
    if member not in (members := getattr(adata, "mod", {})):
        msg = f"The modality {member!r} is needed, and this object has {list(members) or 'none'}."
        raise InputError(msg)
    if not (own := members[member].obs_names).equals(adata.obs_names):
        lacking = int((~adata.obs_names.isin(own)).sum())
        fault = f"lacks {lacking} of the {adata.n_obs} cells" if lacking else "has another order"
        msg = (
            f"The modality {member!r} {fault}. All need the same cells in the same order: with "
            "`cells` as the names that they share, take "
            "`MuData({name: mod[cells].copy() for name, mod in mdata.mod.items()})`."
        )
        raise InputError(msg)
    return members[member]
