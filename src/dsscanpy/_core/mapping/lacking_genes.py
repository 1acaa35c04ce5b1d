"""Genes that new cells lack: which zeros come from a join, and how to project without them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsscanpy._core.batches import missing_genes
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca.blocks import Blocks, Summary
from dsscanpy._core.pca.model import Model
from dsscanpy._core.types import Array


def projecting(model: Model) -> Model:
    """The model that gives cells the components they would most likely have with all genes.

    Leaving genes at their mean would instead draw each cell towards the middle of the reference.
    """
    present = model.genes.by_slot(model.genes.slot >= 0)
    part = model.loadings * present[:, None]
    if (part == model.loadings).all():
        return model
    signal, noise = np.maximum(model.variance - model.noise_edge, 0), model.noise_edge
    seen = signal[:, None] * (part.T @ part) + noise * np.eye(len(signal))
    loadings = part @ np.linalg.solve(seen, np.diag(signal + noise))
    return replace(model, loadings=loadings.astype(part.dtype))


def unmeasured(blocks: Blocks, summary: Summary, model: Model) -> Array:
    """Mark the genes that are all zero, although reference cells like these show them."""
    genes, depth = model.genes, summary.depth
    # A gene comes in bursts, so one cell counts for at most one molecule, however deep it is.
    expected = len(depth) * np.minimum(genes.share * depth.mean(), 1) * (genes.slot >= 0)
    if not (zeros := missing_genes.unmeasured(summary.totals, expected)).any():
        return zeros
    known = genes.by_slot(~zeros)
    scale, level = _predicted(gene_model.mean(blocks, summary, genes), known, model)
    # The markers of other types are truly off. There, zero is a better guess than the mean.
    return zeros & (level > scale * model.mean / 2)[genes.slot]


def _predicted(seen: Array, known: Array, model: Model) -> tuple[float, Array]:
    """Fit the `known` genes by a multiple of the mean plus the components; return it and the fit.

    The multiple makes up for the depth that is missing. Weak components are held back.
    """
    basis = np.column_stack([model.mean, model.loadings])
    ridge = np.diag(np.append(0, model.noise_edge / np.maximum(model.variance, model.noise_edge)))
    part = basis[known]
    weights = np.linalg.lstsq(part.T @ part + ridge, part.T @ seen[known], rcond=None)[0]
    return float(weights[0]), basis @ weights
