"""Matching the genes of new cells to a reference's, by name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dsscanpy._errors import InputError, MappingWarning
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from dsscanpy._core.types import Array

# The shared genes must hold this share of the reference's counts. With less, trials placed cells
# mostly at the mean.
_LEAST_SHARE = 0.3
# Another donor or protocol truly lacks a few genes, which hold less than this share.
_NOTABLE_SHARE = 0.01


def match(new: pd.Index, reference: pd.Index, share: Array) -> Array:
    """Each new gene's place in the reference, or -1. `share` weighs the reference's genes."""
    if new.equals(reference):
        return np.arange(len(new))
    # A repeated name says nothing about which gene is which, so such genes count as missing.
    places = np.flatnonzero(~reference.duplicated(keep=False))
    found = reference[places].get_indexer(new)
    source = np.where((found >= 0) & ~new.duplicated(keep=False), np.append(places, -1)[found], -1)
    missing = share > 0
    missing[source[source >= 0]] = False
    lost = share[missing].sum() / share.sum()
    if 1 - lost < _LEAST_SHARE:
        examples = f"`adata` has {list(new[:2])}, the reference {list(reference[:2])}"
        if _kind(new) != _kind(reference):
            msg = (
                f"The gene identifiers are of different kinds: {_kind(new)} against "
                f"{_kind(reference)} ({examples}). Set `adata.var_names` to the reference's kind."
            )
        else:
            msg = (
                f"Too few genes in common: {(source >= 0).sum()} of the reference's "
                f"{len(reference)}, with {1 - lost:.0%} of its counts, where {_LEAST_SHARE:.0%} "
                f"are needed ({examples}). Check the species and the names, or build the "
                "reference on the shared genes."
            )
        raise InputError(msg)
    if missing.any():
        messages.warn(
            MappingWarning,
            f"{missing.sum()} of the reference's genes are missing from `adata` or have a repeated "
            f"name; they hold {lost:.1%} of its counts. The cells are placed by the other genes.",
        )
    return source


def report_zeros(lacking: Array, share: Array) -> None:
    """Say which genes count as missing for being all zero. `lacking` is batches by genes."""
    if not lacking.any():
        return
    lost = (lacking @ share).max() / share.sum()
    msg = (
        f"{lacking.any(axis=0).sum()} of the reference's genes are zero in all new cells of a "
        f"batch, as after an outer join; they hold up to {lost:.1%} of its counts, and count as "
        "missing. The cells are placed by the other genes."
    )
    if lost < _NOTABLE_SHARE:
        messages.note(msg)
    else:
        messages.warn(MappingWarning, msg)


def _kind(names: pd.Index) -> str:
    text = pd.Series(names.astype(str))
    patterns = {
        "versioned Ensembl IDs": r"ENS[A-Z]*G\d+\.\d+",
        "Ensembl IDs": r"ENS[A-Z]*G\d+",
        "numbers": r"\d+",
    }
    return next((k for k, p in patterns.items() if text.str.fullmatch(p).mean() > 0.5), "symbols")
