"""The leading eigenvectors of the genes' depth-weighted scatter, in a few passes over the cells."""

from __future__ import annotations

from typing import Any

import numpy as np

from dsscanpy._core.pca import products
from dsscanpy._core.pca.blocks import Blocks
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.pca.products import LANES
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array


def leading(
    blocks: Blocks,
    genes: Genes,
    mean: Array,
    k: int,
    passes: int,
    seed: int,
    apart_from: Array | None = None,
) -> tuple[Array, Array]:
    """The `k` top eigenpairs of the depth-weighted scatter about `mean`, by block Lanczos."""
    width = genes.n_used
    fixed = (
        np.empty((0, width)) if apart_from is None else np.linalg.qr(apart_from.astype(float))[0].T
    )
    size = min(width - len(fixed), LANES * passes)
    known, reduced = np.vstack([fixed, np.empty((size, width))]), np.zeros((size, size))
    basis = known[len(fixed) :]
    block = np.random.default_rng(seed).standard_normal((width, LANES))
    for new in workers.spans(size, LANES):
        block, earlier = block[:, : new.stop - new.start], known[: len(fixed) + new.start]
        with workers.parallel_blas():
            for _ in range(2):
                block = np.linalg.qr(block - earlier.T @ (earlier @ block))[0]
        basis[new] = block.T
        lanes = products.padded(block)
        image, total = np.zeros((width, LANES)), np.zeros(LANES)
        offset = (mean @ lanes).astype(np.float32)
        for part, part_total in workers.map_blocks(_covariance, blocks(), genes, lanes, offset):
            image += part
            total += part_total
        block = (image - np.outer(mean, total))[:, : block.shape[1]]
        reduced[: new.stop, new] = basis[: new.stop] @ block
    values, vectors = np.linalg.eigh(reduced, UPLO="U")
    loadings = basis.T @ vectors[:, ::-1][:, :k]
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(k)])
    return np.maximum(values[::-1][:k], 0), loadings.astype(np.float32)


def _covariance(rows: Any, genes: Genes, lanes: Array, offset: Array) -> tuple[Array, Array]:
    block, depth = genes.coordinates(rows)
    scores = products.times(*block, lanes) - offset
    scores *= depth.astype(np.float32)[:, None]
    image = products.aligned(len(lanes))
    products.add_transposed(*block, scores, image)
    return image, scores.sum(axis=0, dtype=np.float64)
