"""Genes that a batch never measured, and that a join has filled with zeros.

The marker of a type that a batch lacks is all zeros there too. So a gene counts as missing only if
the like cells of another batch show it.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.batches import evidence, group_sums
from dsscanpy._core.batches.evidence import Links
from dsscanpy._core.batches.study import Design, Study
from dsscanpy._core.geometry.partition import rows_by_group
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca.blocks import summarise
from dsscanpy._core.types import Array, Csr

# Chance hides this many molecules, or cells with a gene, once in 500 million tries.
_SURELY_SEEN = 20
# Another list of genes costs a batch at least this share of all that its cells would show. Less is
# more likely biology, as the genes of a virus or of one sex are.
_FEWEST_LACKING = 0.05


def unmeasured(seen: Array, expected: Array) -> Array:
    """Mark the zeros that are more likely a gene which was not measured than chance.

    The genes that a batch would surely show tell what share of all genes it lacks.
    """
    sure, zero = expected >= _SURELY_SEEN, seen == 0
    lacking, having = (np.sum(sure & one, axis=-1, keepdims=True) for one in (zero, ~zero))
    return zero & (lacking > having * np.exp(-expected))


def find(study: Study, counted: Array, design: Design) -> Array:
    """Mark the counted genes that some batch lacks."""
    depth, totals = study.summary.depth, study.summary.totals * counted
    seen = group_sums.of_genes(study.blocks, study.summary, study.batch, np.ones(len(depth)))
    molecules = np.bincount(study.batch, depth)
    expected = np.outer(molecules, totals / np.maximum(molecules @ (seen > 0), 1e-300))
    missing = _by_a_join(seen, expected).any(axis=0) & (totals > 0)
    if missing.any():
        missing &= _lacked_by_like_cells(study, counted, counted & ~missing, design, seen)
    return missing


def _by_a_join(seen: Array, expected: Array) -> Array:
    """The unmeasured genes of those batches that lack much."""
    lacked = unmeasured(seen, expected)
    lacking, of = (np.sum(one, axis=-1, keepdims=True) for one in (lacked * expected, expected))
    return lacked & (lacking >= _FEWEST_LACKING * of)


def _lacked_by_like_cells(
    study: Study, counted: Array, shared: Array, design: Design, seen: Array
) -> Array:
    """Pair the batches on the `shared` genes, and hold each to the cells that it is paired with."""
    sample, _, counts = study.sample(counted)
    missing = np.zeros(len(shared), dtype=bool)
    if (points := _rough_points(counts[:, shared], study.seed)) is None:
        return missing
    batches = evidence.anchors_of(points, sample.batch, study.seed)
    # Levels are compared too, since a join's zeros would pass for a difference between them.
    one_level, trusted = np.zeros_like(design.level), design.same_cells and not design.level.any()
    links = Links.find(batches, one_level, study.seed, same_cells=trusted)
    rows, shown = rows_by_group(sample.batch), counts.astype(bool)
    whole = np.bincount(study.batch) / np.bincount(sample.batch)
    for own, other, pairs in links.pairs(batches):
        theirs = batches[other]
        paired = np.bincount(pairs.theirs, pairs.cells, len(theirs.cells)) / theirs.cells
        missing |= _by_a_join(seen[own], whole[own] * paired[theirs.label] @ shown[rows[other]])
    return missing


def _rough_points(counts: Csr, seed: int) -> Array | None:
    """None if no gene is of use."""
    # One more molecule gives a depth to cells that have none of these genes.
    counts = sparse.hstack([counts, np.ones((counts.shape[0], 1), np.float32)], format="csr")
    everything = np.ones(counts.shape[1], dtype=bool)
    summary = summarise(lambda: [counts], everything)
    cells = Study(lambda: [counts], summary, np.zeros(counts.shape[0], int), seed)
    used = np.append(summary.n_cells[:-1] >= gene_model.FEWEST_CELLS, values=False)
    if not used.any():
        return None
    genes = gene_model.fit(summary, everything, used)
    return pca.project(cells.blocks, cells.rough_model(genes)).components
