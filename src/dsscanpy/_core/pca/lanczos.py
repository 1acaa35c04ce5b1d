"""The leading eigenvectors of the genes' depth-weighted scatter, in a few passes over the cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from dsscanpy._core.pca import products
from dsscanpy._core.pca.blocks import Blocks
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.products import LANES
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array

# A direction with this share of a block's largest squared length is only float32's rounding.
_SPENT = 1e-10
# One with this share is left so far from orthogonal that it is projected again.
_ROUNDED = 1e-3
# Two projections suffice, and fresh directions need two more.
_MOST_PROJECTIONS = 4


class Eigenpairs(NamedTuple):
    """The scatter's leading eigenpairs. Each pair's residual is `‖C v - λ v‖`."""

    values: Array
    vectors: Array
    residuals: Array
    passes: int


def leading(
    blocks: Blocks,
    genes: Genes,
    mean: Array,
    k: int,
    *,
    most_passes: int,
    seed: int,
    settled: Callable[[Array, Array, int], bool] = lambda values, residuals, passes: False,
    apart_from: Array | None = None,
) -> Eigenpairs:
    """The `k` top eigenpairs of the depth-weighted scatter about `mean`, by block Lanczos.

    It stops when `settled` accepts the eigenvalues, their residuals and the passes made.
    """
    width, generator = genes.n_used, np.random.default_rng(seed)
    fixed = np.empty((width, 0)) if apart_from is None else np.linalg.qr(apart_from)[0]
    size = min(width - fixed.shape[1], LANES * most_passes)
    # The rows that stay unused take no memory.
    known = np.empty((fixed.shape[1] + size, width), dtype=np.float32)
    known[: fixed.shape[1]], basis = fixed.T, known[fixed.shape[1] :]
    reduced = np.zeros((0, 0))
    block = generator.standard_normal((width, LANES), dtype=np.float32)
    for passes, new in enumerate(workers.spans(size, LANES), 1):
        earlier = known[: fixed.shape[1] + new.start]
        with workers.parallel_blas():
            basis[new] = _orthonormal(block[:, : new.stop - new.start], earlier, generator).T
        image = _scatter_times(blocks, genes, mean, basis[new].T)
        with workers.parallel_blas():
            # But for rounding, the image has no part along any blocks but the last two.
            recent = basis[max(0, new.start - LANES) : new.stop]
            overlap = recent @ image
            block = image - recent.T @ overlap
        reduced = np.pad(reduced, (0, new.stop - new.start))
        reduced[-len(overlap) :, new] = overlap
        if new.stop < k:
            continue
        values, vectors = eigh(reduced, lower=False, subset_by_index=(new.stop - k, new.stop - 1))
        values, vectors = np.maximum(values[::-1], 0), vectors[:, ::-1]
        # Only the latest block's image leaves the basis, so it alone makes the residuals.
        residuals = np.linalg.norm(block @ vectors[new].astype(np.float32), axis=0)
        if settled(values, residuals, passes):
            break
    loadings = basis[: new.stop].T @ vectors.astype(np.float32)
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(k)])
    return Eigenpairs(values, loadings, residuals, passes)


def _orthonormal(block: Array, earlier: Array, generator: np.random.Generator) -> Array:
    """Columns that span `block` and are orthogonal to the rows of `earlier`."""
    for _ in range(_MOST_PROJECTIONS):
        before = float(np.einsum("ij,ij->j", block, block).max())
        wide = (block - earlier.T @ (earlier @ block)).astype(np.float64)
        # This is far faster than a QR decomposition, and as good where it is repeated as needed.
        lengths, axes = np.linalg.eigh(wide.T @ wide)
        spent = lengths <= _SPENT * before  # Few cells span only so many directions.
        block = (wide @ (axes / np.sqrt(np.where(spent, 1, lengths)))).astype(np.float32)
        if lengths[0] > _ROUNDED * before:
            break
        fresh = generator.standard_normal((len(block), spent.sum()))
        block[:, spent] = fresh / np.linalg.norm(fresh, axis=0)
    return block


def _scatter_times(blocks: Blocks, genes: Genes, mean: Array, vectors: Array) -> Array:
    lanes = products.padded(vectors)
    image, total = np.zeros((len(lanes), LANES)), np.zeros(LANES)
    offset = (mean @ lanes).astype(np.float32)
    for part, part_total in workers.map_blocks(_covariance, blocks(), genes, lanes, offset):
        image += part
        total += part_total
    return (image - np.outer(mean, total))[:, : vectors.shape[1]].astype(np.float32)


def _covariance(rows: Any, genes: Genes, lanes: Array, offset: Array) -> tuple[Array, Array]:
    block, depth = genes.coordinates(rows)
    scores = products.times(*block, lanes) - offset
    scores *= depth.astype(np.float32)[:, None]
    image = products.zeros(len(lanes))
    products.add_transposed(*block, scores, image)
    return image, scores.sum(axis=0, dtype=np.float64)
