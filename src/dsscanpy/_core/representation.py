"""Depth-weighted principal components of the gene coordinates, in a few passes over blocks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dsscanpy._core import genes as gene_model
from dsscanpy._core import workers
from dsscanpy._core.counts import Blocks, Summary
from dsscanpy._core.genes import Genes
from dsscanpy._core.types import Array, vectorised

_LANES = 64  # vectors per pass; fixed, so that the inner loops unroll
_PASSES_PER_50 = 6
_NEW_DIRECTIONS = 3
_NEW_PASSES = 3
_NOISE_KEPT = 0.01  # of the variance of a component below the noise edge


@dataclass(frozen=True)
class Model:
    """All that projecting cells takes. `mean` and `loadings` are by slot."""

    genes: Genes
    mean: Array
    loadings: Array
    variance: Array
    noise_edge: float

    @property
    def shrinkage(self) -> Array:
        """The factor on each component: the root of its share of variance above the edge."""
        signal = 1 - self.noise_edge / np.maximum(self.variance, 1e-300)
        return np.sqrt(np.maximum(signal, _NOISE_KEPT))

    def sampling_share(self, n_pcs: int) -> float:
        """The share of sampling noise that falls within the first `n_pcs` components; 0 is all."""
        variances = self.genes.sampling_variance
        within = (variances @ self.loadings**2 * self.shrinkage**2)[: n_pcs or None]
        return float(within.sum() / variances.sum())

    def for_genes(self, source: Array) -> Model:
        """For an input whose gene `g` is this model's `source[g]`, or unknown where that is -1.

        A gene that the input lacks is taken to sit at its mean.
        """
        known, old = source >= 0, self.genes
        counted = known & old.counted[source]
        slot = np.where(known, old.slot[source], -1).astype(np.int32)
        present = np.zeros(old.n_used, dtype=bool)
        present[slot[slot >= 0]] = True
        kept = old.share[np.unique(source[counted])].sum() / old.share[old.counted].sum()
        table = (old.share[source], old.margin[source], old.weight[source])
        genes = Genes(counted, slot, *table, old.clip_depth, 1 / kept)
        size = genes.n_used
        return replace(
            self, genes=genes, mean=(self.mean * present)[:size], loadings=self.loadings[:size]
        )


class Projection(NamedTuple):
    """Per cell: components, the squared norm outside them, and the noise that sampling predicts."""

    components: Array
    left_out: Array
    poisson: Array


def fit(
    blocks: Blocks, summary: Summary, counted: Array, used: Array, n_comps: int, seed: int
) -> Model:
    """Find the leading components."""
    genes, mean = gene_model.fit(blocks, summary, counted, used)
    n, passes = len(summary.depth), int(np.ceil(_PASSES_PER_50 * max(1, n_comps / 50)))
    variance, loadings = _lanczos(blocks, genes, mean, n_comps, passes, seed)
    edge = noise_edge(genes.sampling_variance, n)
    return Model(
        gene_model.for_projection(genes, summary.depth), mean, loadings, variance / n, edge
    )


def unexplained(blocks: Blocks, model: Model, n: int) -> Array:
    """For `n` new cells, the squared length of what they share and the model's components lack.

    One cell's own residual drowns in sampling noise over thousands of genes. Along the few
    directions in which many new cells depart together, it does not.
    """
    room = model.genes.n_used - model.loadings.shape[1]
    if room < 1:
        return np.zeros(n)
    variance, loadings = _lanczos(
        blocks, model.genes, model.mean, min(room, _NEW_DIRECTIONS), _NEW_PASSES, 0, model.loadings
    )
    edge = noise_edge(model.genes.sampling_variance, n)
    found = project(blocks, Model(model.genes, model.mean, loadings, variance / n, edge))
    return np.einsum("ij,ij->i", found.components, found.components, dtype=np.float64)


def _lanczos(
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
    size = min(width - len(fixed), _LANES * passes)
    known, reduced = np.vstack([fixed, np.empty((size, width))]), np.zeros((size, size))
    basis = known[len(fixed) :]
    block = np.random.default_rng(seed).standard_normal((width, _LANES))
    for new in workers.spans(size, _LANES):
        block, earlier = block[:, : new.stop - new.start], known[: len(fixed) + new.start]
        with workers.parallel_blas():
            for _ in range(2):
                block = np.linalg.qr(block - earlier.T @ (earlier @ block))[0]
        basis[new] = block.T
        lanes = _padded(block)
        image, total = np.zeros((width, _LANES)), np.zeros(_LANES)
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


def project(blocks: Blocks, model: Model) -> Projection:
    """Place cells on the shrunken components."""
    lanes = [_padded(model.loadings[:, s]) for s in workers.spans(len(model.variance), _LANES)]
    parts = list(workers.map_blocks(_project, blocks(), model, lanes))
    return Projection(*map(np.concatenate, zip(*parts, strict=True)))


def noise_edge(variances: Array, n: int) -> float:
    """The largest eigenvalue that `n` cells of independent noise with these variances would give.

    This is the upper edge of the generalised Marchenko-Pastur law.
    """
    top = variances.max()

    def inverse_transform(x: float) -> float:
        return top / x + float(np.sum(variances / (1 - x * variances / top))) / n

    return float(minimize_scalar(inverse_transform, bounds=(1e-9, 1 - 1e-9)).fun)


def _padded(vectors: Array) -> Array:
    lanes = _aligned(len(vectors))
    lanes[:, : vectors.shape[1]] = vectors
    return lanes


def _aligned(n: int) -> Array:
    """Zeros whose rows start on cache lines, which halves the loads of the inner loops."""
    raw = np.zeros(n * _LANES + 16, dtype=np.float32)
    skip = -raw.ctypes.data % 64 // 4
    return raw[skip : skip + n * _LANES].reshape(n, _LANES)


def _covariance(rows: Any, genes: Genes, lanes: Array, offset: Array) -> tuple[Array, Array]:
    block, depth = genes.coordinates(rows)
    scores = _times(*block, lanes) - offset
    scores *= depth.astype(np.float32)[:, None]
    image = _aligned(len(lanes))
    _add_transposed(*block, scores, image)
    return image, scores.sum(axis=0, dtype=np.float64)


def _project(rows: Any, model: Model, lanes: list[Array]) -> tuple[Array, Array, Array]:
    genes = model.genes
    block, depth = genes.coordinates(rows)
    scores = np.hstack([_times(*block, part) for part in lanes])[:, : len(model.variance)]
    components = ((scores - model.mean @ model.loadings) * model.shrinkage).astype(np.float32)
    norms, poisson = _norms(*block, model.mean, genes.by_slot(genes.weight))
    inside = np.einsum("ij,ij->i", components, components, dtype=np.float64)
    left_out = np.maximum(norms + model.mean @ model.mean - inside, 0)
    return components, left_out, poisson / (depth * genes.depth_scale)


@vectorised
def _times(indptr: Array, slots: Array, values: Array, lanes: Array) -> Array:
    out = np.zeros((len(indptr) - 1, _LANES), dtype=np.float32)
    for i in range(len(out)):
        row, at, stop = out[i], indptr[i], indptr[i + 1]
        while at + 4 <= stop:
            a, b, c, d = (
                lanes[slots[at]],
                lanes[slots[at + 1]],
                lanes[slots[at + 2]],
                lanes[slots[at + 3]],
            )
            va, vb, vc, vd = values[at], values[at + 1], values[at + 2], values[at + 3]
            for lane in range(_LANES):
                row[lane] += (va * a[lane] + vb * b[lane]) + (vc * c[lane] + vd * d[lane])
            at += 4
        for rest in range(at, stop):
            a, va = lanes[slots[rest]], values[rest]
            for lane in range(_LANES):
                row[lane] += va * a[lane]
    return out


@vectorised
def _add_transposed(indptr: Array, slots: Array, values: Array, scores: Array, out: Array) -> None:
    for i in range(len(scores)):
        row = scores[i].copy()  # a fresh array cannot overlap `out`, so it stays in registers
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            slot, value = np.uint64(slots[at]), values[at]
            for lane in range(_LANES):
                out[slot, lane] += value * row[lane]


@vectorised
def _norms(
    indptr: Array, slots: Array, values: Array, mean: Array, weight: Array
) -> tuple[Array, Array]:
    norms, poisson = np.zeros(len(indptr) - 1), np.zeros(len(indptr) - 1)
    for i in range(len(norms)):
        for at in range(indptr[i], indptr[i + 1]):
            norms[i] += values[at] * (values[at] - 2 * mean[slots[at]])
            poisson[i] += values[at] * weight[slots[at]]
    return norms, poisson
