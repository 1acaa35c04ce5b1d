"""Doublets, damaged cells and other odd cells, made from real ones and put among them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from anndata import AnnData
from scipy import sparse

# So few of the cells are odd that they do not shape the components.
_SHARE = 0.02
# A damaged cell keeps this share of its molecules outside the mitochondria.
_CYTOPLASM_KEPT = 0.2
# A lone cell expresses this many genes of its own.
_ODD_GENES = 30
# Those genes hold this share of its counts.
_ODD_SHARE = 0.1
# A maker gets a few cells, as many others, the mean profile and the mask of mitochondrial genes.
Maker = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def _lone(cells: np.ndarray, ambient: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    out, seen = generator.binomial(cells, 1 - _ODD_SHARE), np.flatnonzero(ambient)
    for row, depth in zip(out, cells.sum(axis=1), strict=True):
        genes = generator.choice(seen, _ODD_GENES, replace=False)
        row[genes] += generator.poisson(depth * _ODD_SHARE / _ODD_GENES, _ODD_GENES)
    return out


KINDS: dict[str, Maker] = {
    "doublets": lambda a, b, ambient, mito, g: a + b,
    "doublets of ordinary depth": lambda a, b, ambient, mito, g: g.binomial(a + b, 0.5),
    "damaged cells": lambda a, b, ambient, mito, g: g.binomial(
        a, np.where(mito, 1, _CYTOPLASM_KEPT)
    ),
    "ambient droplets": lambda a, b, ambient, mito, g: g.multinomial(a.sum(axis=1), ambient),
    "half-ambient cells": lambda a, b, ambient, mito, g: (
        g.binomial(a, 0.5) + g.multinomial(a.sum(axis=1) // 2, ambient)
    ),
    "lone cells": lambda a, b, ambient, mito, g: _lone(a, ambient, g),
}


def spiked(cells: AnnData, kind: str, seed: int = 0) -> AnnData:
    """With odd cells, marked in `obs["odd"]`. The cells that they are made from are taken out."""
    generator, n = np.random.default_rng(seed), round(_SHARE * cells.n_obs)
    counts = sparse.csr_matrix(cells.X)[generator.permutation(cells.n_obs)]
    first, second = counts[: 2 * n].toarray().astype(int).reshape(2, n, -1)
    totals = np.ravel(counts.sum(axis=0, dtype=float))
    mito = np.asarray(cells.var_names.str.startswith("MT-"))
    odd = KINDS[kind](first, second, totals / totals.sum(), mito, generator)
    joined = sparse.vstack([sparse.csr_matrix(odd), counts[2 * n :]], "csr", np.float32)
    adata = AnnData(joined, var=cells.var[[]].assign(mt=mito))
    adata.obs["odd"] = np.arange(adata.n_obs) < n
    return adata
