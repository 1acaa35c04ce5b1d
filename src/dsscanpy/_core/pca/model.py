"""Depth-weighted principal components of the gene coordinates, shrunk towards the noise edge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca import lanczos, products
from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged
from dsscanpy._core.pca.genes import Genes
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array

# The solver may make this many passes, and as many again for each 64 components. Real counts take
# about ten in all.
_MOST_PASSES = 15
# After this many passes, even a weak component has risen above the noise edge (empirical).
_FEWEST_PASSES = 6
# At this residual, the graphs from two seeds share about 99% of their weight (empirical).
_TOLERANCE = 1e-3
# This many new directions leave room for a batch effect and a few unknown types (empirical).
_NEW_DIRECTIONS = 10
# Such directions stand far out, so they settle in this many passes.
_NEW_PASSES = 3
# A component that is noise keeps this share of its variance. That blurs which neighbour is nearest,
# so that the graph does not resolve the noise along the other components (empirical).
_NOISE_KEPT = 0.2
# Sampling matters in a logged panel from this share of its median component's variance on.
_LEAST_SAMPLED = 0.2


@dataclass(frozen=True)
class Model:
    """All that projecting cells takes. `mean` and `loadings` are by slot."""

    genes: Genes
    mean: Array
    loadings: Array
    variance: Array
    noise_edge: float
    # This is the solver's residual, as `_error` measures it.
    residual: float = 0.0
    passes: int = 0
    noise_kept: float = _NOISE_KEPT

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return self.residual <= _TOLERANCE

    @property
    def shrinkage(self) -> Array:
        """The factor on each component: the root of its share of variance above the edge."""
        return np.sqrt(_kept(self.variance, self.noise_edge, self.noise_kept))

    @property
    def follows_depth(self) -> bool:
        """Whether depth tells of a cell's noise. In a deep panel it only tells types apart."""
        sampled = self.noise_edge >= _LEAST_SAMPLED * np.median(self.variance)
        return bool(self.genes.onset is None or sampled)

    def beyond_sampling(self, n_pcs: int) -> float:
        """The share of the first `n_pcs` components' variance that lies above the noise edge."""
        variance, kept = self.variance[: n_pcs or None], self.shrinkage[: n_pcs or None] ** 2
        return float(np.maximum(variance - self.noise_edge, 0) @ kept / (variance @ kept))

    def sampling_share(self, n_pcs: int) -> float:
        """The share of sampling noise that falls within the first `n_pcs` components; 0 is all."""
        variances = self.genes.sampling_variance
        within = (variances @ self.loadings**2 * self.shrinkage**2)[: n_pcs or None]
        return float(within.sum() / variances.sum())

    def for_genes(self, source: Array) -> Model:
        """Adapt to an input whose gene `g` is this model's `source[g]`, or unknown if that is -1.

        A gene that the input lacks is taken to sit at its mean.
        """
        known, old = source >= 0, self.genes
        counted = known & old.counted[source]
        slot = np.where(known, old.slot[source], -1).astype(np.int32)
        present = np.zeros(old.n_used, dtype=bool)
        present[slot[slot >= 0]] = True
        kept = old.share[np.unique(source[counted])].sum() / old.share[old.counted].sum()
        table = (old.share[source], old.margin[source], old.weight[source])
        onset = None if old.onset is None else old.onset[source]
        genes = Genes(
            counted, slot, *table, old.clip_depth, old.common_depth, 1 / kept, onset=onset
        )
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
    blocks: Blocks, summary: Summary, genes: Genes, n_comps: int, seed: int, passes: int = 0
) -> Model:
    """Find the leading components; only roughly, if the number of `passes` is given."""
    mean, n = gene_model.mean(blocks, summary, genes), len(summary.depth)
    edge = noise_edge(genes.sampling_variance, n)
    affordable = limits().noise_component_entries // int(summary.n_cells.sum())

    def error(values: Array, residuals: Array, passes: int) -> float:
        noise_counts = passes < max(_FEWEST_PASSES, affordable)
        return _error(values, residuals, n * edge, _NOISE_KEPT if noise_counts else 0)

    values, loadings, residuals, passes = lanczos.leading(
        blocks,
        genes,
        mean,
        n_comps,
        most_passes=passes or _most_passes(n_comps),
        seed=seed,
        settled=lambda *state: error(*state) <= _TOLERANCE,
    )
    genes = gene_model.for_projection(genes, summary.depth)
    reached = error(values, residuals, passes)
    return Model(genes, mean, loadings, values / n, edge, reached, passes, _NOISE_KEPT)


def _most_passes(n_comps: int) -> int:
    return _MOST_PASSES + int(np.ceil(_MOST_PASSES * n_comps / products.LANES))


def _error(values: Array, residuals: Array, edge: float, noise_kept: float) -> float:
    """The typical relative residual. A component counts by its share of a squared distance."""
    relative, share = residuals / np.maximum(values, edge), _kept(values, edge, noise_kept) ** 2
    total = np.sum(_kept(values, edge, _NOISE_KEPT) ** 2)
    return float(np.sqrt(share @ relative**2 / total))


def _kept(variance: Array, edge: float, least: float) -> Array:
    return np.maximum(1 - edge / np.maximum(variance, 1e-300), least)


def n_new_directions(model: Model) -> int:
    """The number of columns that `beyond` gives."""
    return int(np.clip(model.genes.n_used - model.loadings.shape[1], 0, _NEW_DIRECTIONS))


def beyond(blocks: Blocks, model: Model, depth: Array) -> Array:
    """For new cells, coordinates along what they share and the model's components lack.

    One cell's own residual drowns in sampling noise over thousands of genes. Along the few
    directions in which many new cells depart together, it does not.
    """
    n = len(depth)
    if not (k := n_new_directions(model)):
        return np.zeros((n, 0), dtype=np.float32)
    genes, mean = model.genes, model.mean
    variance, loadings, _, _ = lanczos.leading(
        blocks, genes, mean, k, most_passes=_NEW_PASSES, seed=0, apart_from=model.loadings
    )
    unshrunken = project(blocks, Model(genes, mean, loadings, variance, 0))
    # Cells far shallower than the model's have more noise for each molecule than it expects.
    excess = max(np.mean(unshrunken.poisson * depth) / genes.sampling_variance.sum(), 1)
    edge = excess * noise_edge(genes.sampling_variance, n)
    return unshrunken.components * np.sqrt(_kept(variance / n, edge, 0), dtype=np.float32)


def project(blocks: Blocks, model: Model) -> Projection:
    """Place cells on the shrunken components."""
    lanes = [
        products.padded(model.loadings[:, s])
        for s in workers.spans(len(model.variance), products.LANES)
    ]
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


def _project(rows: Any, model: Model, lanes: list[Array]) -> tuple[Array, Array, Array]:
    genes = model.genes
    rows = Tagged(Block.of(rows), rows.tags) if isinstance(rows, Tagged) else Block.of(rows)
    block, _ = genes.coordinates(rows)
    scores = np.hstack([products.times(*block, part) for part in lanes])[:, : len(model.variance)]
    components = ((scores - model.mean @ model.loadings) * model.shrinkage).astype(np.float32)
    norms = _norms(*block, model.mean)
    inside = np.einsum("ij,ij->i", components, components, dtype=np.float64)
    left_out = np.maximum(norms + model.mean @ model.mean - inside, 0)
    return components, left_out, genes.poisson_noise(rows)


@vectorised
def _norms(indptr: Array, slots: Array, values: Array, mean: Array) -> Array:
    """Squared distances from `mean`, less its own squared length."""
    norms = np.zeros(len(indptr) - 1)
    for i in range(len(norms)):
        for at in range(indptr[i], indptr[i + 1]):
            norms[i] += values[at] * (values[at] - 2 * mean[slots[at]])
    return norms
