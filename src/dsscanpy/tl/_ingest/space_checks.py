"""Judging from the data whether new cells are in the space of someone else's model."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.depth import pca_signs
from dsscanpy._core.geometry import copies
from dsscanpy._core.mapping import novelty_score
from dsscanpy._core.pca.count_detection import are_whole
from dsscanpy._core.pca.logs import LARGEST_LOG, NO_LOG, totals_before
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._errors import MappingWarning
from dsscanpy._store import matrices
from dsscanpy._store.call import messages

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array, Csr
    from dsscanpy._store.graph.stored_graph import Graph

_NORMALISED = "normalised values"
# The logs of two totals may differ by this much, which leaves nearly all labels as they are.
_SAME_TOTAL = 0.3
# Fewer new cells may all be odd by chance.
_FEWEST_CELLS = 20
# So many cells give a steady mean, and are quick to read from disk.
_COMPARED_CELLS = 150
# Each is compared with this many neighbours.
_COMPARED_NEIGHBORS = 4
# Expression says nothing with fewer genes in common.
_FEWEST_GENES = 20
# The median novelty of cells in another space is above this, and that of cells like the reference's
# is about 1. This limit and the next come from trials on real and simulated counts, down to a tenth
# of the depth.
_FAR = 2.5
# New cells reach this share of the reference's own likeness. Unrelated spaces give about 0.
_LEAST_LIKENESS = 0.5


def warn_of_other_values(
    new: Array | Csr, name: str, reference: Array | Csr, its_name: str, places: Array
) -> None:
    """Values of genes can be compared only if prepared alike. `places` matches the genes."""
    ours = matrices.sample(new)[:, places >= 0]
    theirs = matrices.sample(reference)[:, places[places >= 0]]
    kinds = _kind(ours), _kind(theirs)
    if kinds[0] == kinds[1] == _NORMALISED:
        logged = theirs.max() < LARGEST_LOG
        totals = [_totals(values, logged=logged) for values in (ours, theirs)]
        middle = np.median(totals[1])
        # Over all genes the reference's totals are equal. Over a few, they differ between types.
        spread = np.ptp(np.quantile(totals[1], [0.01, 0.99]))
        if abs(np.median(totals[0]) - middle) > spread + _SAME_TOTAL:
            kinds = (
                f"values of about {np.exp(np.median(totals[0])):.3g} a cell",
                f"{np.exp(middle):.3g}",
            )
    if kinds[0] != kinds[1]:
        messages.warn(
            MappingWarning,
            f"`{name}` holds {kinds[0]}, and the reference's `{its_name}` {kinds[1]}, so the "
            "mapping cannot be trusted. Prepare the new cells as the reference was prepared, "
            "with the same `target_sum`.",
        )


def _kind(head: Csr) -> str:
    if (head.data < 0).any():
        return "centred values"
    return "raw counts" if are_whole(head.data) else _NORMALISED


def _totals(head: Csr, *, logged: bool) -> Array:
    """The log of each cell's total, before any log was taken."""
    return np.log(np.maximum(totals_before(head, np.e if logged else NO_LOG), 1e-300))


def warn_of_another_space(
    adata: AnnData, points: Array | Csr, stored: Graph, weights: Csr, novelty: Array
) -> None:
    """Warn if the new cells, which `weights` link to the reference, are in another space."""
    reference = stored.representation
    if reference is None or adata.n_obs < _FEWEST_CELLS:
        return
    if reference.source.slot == "obsm" and _own_pca(points, reference.points):
        sign = "they are centred and uncorrelated as only a PCA of these very cells is"
    elif (typical := float(np.median(novelty))) > _FAR:
        sign = f"most lie far from every reference cell (median novelty {typical:.1f})"
    elif reference.source.slot == "obsm" and _likeness(adata, stored, weights) < _LEAST_LIKENESS:
        sign = "their genes are not like those of the reference cells that they land on"
    else:
        return
    messages.warn(
        MappingWarning,
        f"The new cells' `{reference.source}` does not seem to be in the reference's space: "
        f"{sign}. Unless they are of types that the reference lacks, the labels will be wrong "
        "however confident they look. Place them with the model that made the reference's, or "
        "build the reference on `X_ds_pca`.",
    )


def _own_pca(points: Array | Csr, reference: Array | Csr) -> bool:
    if not isinstance(points, np.ndarray) or not isinstance(reference, np.ndarray):
        return False
    # A PCA of all cells together has that mark too, and holds the reference's cells.
    ours, theirs = (copies.row_hashes(rows.astype(np.float32)) for rows in (points, reference))
    return pca_signs.are_principal(points) and not np.isin(theirs, ours).any()


def _likeness(adata: AnnData, stored: Graph, weights: Csr) -> float:
    """How alike in expression new cells are to their neighbours, over the reference's own cells."""
    reference = stored.adata
    names = [a.var_names[~a.var_names.duplicated(keep=False)] for a in (adata, reference)]
    shared = names[0].intersection(names[1])
    if adata.X is None or reference.X is None or len(shared) < _FEWEST_GENES:
        return np.nan

    def expressed(cells: AnnData, rows: Array) -> Array:
        # Whether a value is above zero means much the same in counts, logs and scaled values.
        distinct, places = np.unique(rows, return_inverse=True)
        columns = cells.var_names.get_indexer_for(shared)
        return (matrices.rows(cells.X, distinct)[:, columns] > 0).toarray()[
            places.reshape(rows.shape)
        ]

    def pairs(cells: AnnData, links: Csr) -> tuple[Array, Array]:
        rows = np.unique(np.linspace(0, cells.n_obs - 1, _COMPARED_CELLS).astype(np.int64))
        chosen = links[rows]
        places = Edges.of(chosen).largest(chosen.data, _COMPARED_NEIGHBORS)
        neighbors = chosen.indices[np.where(places < 0, places[:, :1], places)]
        return expressed(cells, rows), expressed(reference, neighbors).mean(
            axis=1, dtype=np.float32
        )

    return novelty_score.relative_likeness(
        *pairs(adata, weights), *pairs(reference, stored.weights)
    )
