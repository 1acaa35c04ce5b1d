"""The modalities of a joint graph: where each one is, and what it counts for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._errors import InputError
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    import pandas as pd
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


def having_features(adata: AnnData, names: pd.Index) -> tuple[AnnData, pd.Index]:
    """The modality of a MuData that has all these features, and their names there."""
    if not (members := getattr(adata, "mod", {})):
        return adata, names
    bare = {member: names.str.removeprefix(f"{member}:") for member in members}
    fitting = [member for member, own in bare.items() if own.isin(members[member].var_names).all()]
    known = np.any([own.isin(members[member].var_names) for member, own in bare.items()], axis=0)
    if not known.all():
        msg = f"{messages.listed(names[~known])} is in none of the modalities {list(members)}."
        raise InputError(msg)
    if len(fitting) != 1:
        msg = (
            f"The features must all be in one modality of {list(members)}, and {fitting or 'none'} "
            f"have them all. Take one modality at a time, and name it if need be, as in "
            f"'{(fitting or list(members))[0]}:{names[0]}'."
        )
        raise InputError(msg)
    return member_of(adata, fitting[0]), bare[fitting[0]]
