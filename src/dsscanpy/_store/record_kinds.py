"""Which kind of result an entry of `uns` describes, whether we or scanpy wrote it."""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from anndata import AnnData


class Kind(Enum):
    """The values are how messages name them."""

    GRAPH = "a neighbour graph"
    PCA = "the results of a PCA"
    SCANPY_PCA = "scanpy's PCA"
    DIFFMAP = "a diffusion map"
    CLUSTERS = "clusters"
    PSEUDOTIME = "a pseudotime"
    ABUNDANCE = "a test of abundance"
    PROPORTIONS = "the totals of `ds.pp.normalize`"
    DISTANCES = "corrected distances"
    DENSITY = "a density"


# The entries that mark each kind of record. The first kind that fits counts.
_MARKS = {
    Kind.GRAPH: {"connectivities_key"},
    Kind.PCA: {"format", "loadings"},
    Kind.SCANPY_PCA: {"variance"},
    Kind.DIFFMAP: {"evals"},
    Kind.CLUSTERS: {"format", "tree", "borders"},
    Kind.PSEUDOTIME: {"format", "root"},
    Kind.ABUNDANCE: {"condition_key", "levels"},
}


def kind_of(entry: Any) -> Kind | None:
    """The kind of record that `entry` is, or None if it is none."""
    names = set(entry) if isinstance(entry, Mapping) else set()
    return next((kind for kind, marks in _MARKS.items() if marks <= names), None)


def records_of(adata: AnnData, kind: Kind) -> dict[str, Any]:
    """The entries of `uns` that are of this kind, by key."""
    return {key: entry for key, entry in adata.uns.items() if kind_of(entry) is kind}
