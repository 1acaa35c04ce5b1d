"""Sharing each cell's molecules with its neighbours, as far as held-out molecules advise."""

from __future__ import annotations

from itertools import islice

import numpy as np
from scipy import sparse

from dsscanpy._core.diffusion import pooling
from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.balance import sinkhorn
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# This many genes are pooled at once, which bounds the memory beside the result.
_POOLED_GENES = 64
# Another tool's graph gets up to this many of Sinkhorn's sweeps. Ours is balanced already.
_SWEEPS = 30
# The sweeps end when no factor changes by more than this share.
_SETTLED = 1e-5
# This share of the molecules is held out. The rest then needs nearly the smoothing that all do.
_HELD_OUT = 0.1
# With fewer genes than this, each is split several times.
_FEWEST_COLUMNS = 16
# With more genes than this, a sample of them chooses the steps.
_MOST_GENES = 256
# The search ends after this many steps without a gain.
_PATIENCE = 2
# It never goes beyond this many steps.
_MOST_STEPS = 50
# Every cell is given this part of a gene's mean share, so that one stray molecule cannot decide.
_BACKGROUND = 0.01


def sharing(weights: Csr) -> Csr:
    """One step, in which a cell keeps half of its molecules. Columns sum to 1, so none is lost."""
    walk = pooling.walk_on(weights)
    kept = sparse.identity(walk.shape[0], format="csr")
    matrix = sparse.csr_matrix(kept + (walk + walk.T) / 2)
    edges, factor = Edges.of(matrix), sinkhorn(matrix, _SWEEPS, _SETTLED)
    values = matrix.data * np.repeat(factor, edges.degree) / (matrix @ factor)[matrix.indices]
    return edges.matrix(values.astype(np.float32))


def smoothed(step: Csr, counts: Csr, steps: int) -> Array:
    """`counts` after so many steps, as a dense matrix."""
    out, by_gene = np.empty(counts.shape, dtype=np.float32), sparse.csc_matrix(counts)
    blocks = workers.spans(counts.shape[1], _POOLED_GENES)
    for genes in blocks:
        part = by_gene[:, genes].toarray()
        out[:, genes] = (
            next(islice(pooling.steps_of(step, part), steps - 1, None)) if steps else part
        )
    return out


def best_steps(step: Csr, counts: Csr, depth: Array, seed: int) -> int:
    """The number of steps after which most molecules predict the others best."""
    generator = np.random.default_rng(seed)
    if not len(seen := np.flatnonzero(counts.getnnz(axis=0))):
        return 1
    genes = generator.permutation(seen)[:_MOST_GENES]
    whole = counts[:, np.resize(genes, max(len(genes), _FEWEST_COLUMNS))].tocoo()
    held = generator.binomial(np.rint(whole.data).astype(np.int64), _HELD_OUT)
    known = np.zeros((whole.shape[0], whole.shape[1] + 1), dtype=np.float32)
    known[whole.row, whole.col], known[:, -1] = np.maximum(whole.data - held, 0), depth
    least = _BACKGROUND * np.bincount(whole.col, whole.data) / depth.sum()
    rows, columns, held = whole.row[held > 0], whole.col[held > 0], held[held > 0]
    scores = []
    for pooled in islice(pooling.steps_of(step, known), _MOST_STEPS):
        shares = pooled[rows, columns] / pooled[rows, -1] + least[columns]
        totals = (depth / pooled[:, -1]) @ pooled[:, :-1].sum(axis=1, dtype=float)
        # The score is the Poisson log-likelihood of the molecules that were held out.
        scores.append(held @ np.log(shares) - totals * _HELD_OUT / (1 - _HELD_OUT))
        if len(scores) - 1 - np.argmax(scores) >= _PATIENCE:
            break
    return int(np.argmax(scores)) + 1
