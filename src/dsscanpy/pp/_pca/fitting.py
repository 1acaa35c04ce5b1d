"""Fitting our components to the counts of an AnnData."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.batches import missing_genes, study
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca import model as pca
from dsscanpy._core.pca import panels
from dsscanpy._core.pca.blocks import summarise
from dsscanpy._core.pca.genes import FEWEST_CELLS
from dsscanpy._core.runtime import workers
from dsscanpy._errors import (
    ArgumentWarning,
    ConvergenceWarning,
    CountsWarning,
    DesignWarning,
    InputError,
)
from dsscanpy._store import keys, matrices
from dsscanpy._store.call import arguments, messages
from dsscanpy._store.components.placed_cells import Components
from dsscanpy._store.components.record import PcaRecord
from dsscanpy._store.components.stamps import fit_number
from dsscanpy._store.components.study_design import RemovedEffects
from dsscanpy._store.counts import checked_counts, count_search, cut_genes
from dsscanpy._store.keys import PcaKeys

if TYPE_CHECKING:
    from anndata import AnnData

    from dsscanpy._core.types import Array
    from dsscanpy._store.counts.checked_counts import Counts
    from dsscanpy._store.counts.count_matrix import CountMatrix
    from dsscanpy.pp._pca.study_request import StudyRequest
# Scanpy has the same default.
DEFAULT_COMPONENTS = 50
# Float32 alone spreads identical cells over this share of the mean cell's length.
_ROUNDING = 1e-6


def compute(
    adata: AnnData,
    n_comps: int | None,
    where: PcaKeys,
    *,
    given: CountMatrix | None = None,
    use_raw: bool | None = None,
    mask_var: Any = None,
    check_counts: bool = True,
    request: StudyRequest | None = None,
    seed: int = 0,
) -> Components:
    """Fit the components, and place the cells on them. None means as many as usual that fit."""
    if adata.n_obs < 3:
        msg = f"At least 3 cells are needed, and `adata` has {adata.n_obs}."
        raise InputError(msg)
    mask = _mask(adata, mask_var)
    matrix = count_search.find(adata, given, use_raw=use_raw, check_counts=check_counts)
    counted, chosen = _features(adata, matrix, mask)
    source = checked_counts.read(adata, matrix.asking(counted), counted, check_counts=check_counts)
    messages.note(f"using the counts in {matrix}")
    if check_counts:
        cut_genes.warn_if_cut(adata, matrix)
    if not matrices.is_lazy(matrix.matrix):
        source = replace(
            source, blocks=workers.kept(source.blocks, len(source.summary.block_sizes))
        )
    whole_depth = source.summary.depth
    design = None if request is None else request.design(adata)
    if design is not None and design.batch.any():
        source = _on_shared_genes(adata, matrix, source, design, seed)
    used = chosen & source.counted & (source.summary.n_cells >= FEWEST_CELLS)
    n_comps = _capped(n_comps, adata.n_obs, int(used.sum()))
    genes = gene_model.fit(source.summary, source.counted, used)
    if panels.is_logged(source.summary, genes):
        messages.note("these vary as a panel of antibodies does, so each gets a log")
        genes = panels.logged(source.blocks, source.summary, genes)
    if request is None or design is None:
        model = pca.fit(source.blocks, source.summary, genes, n_comps, seed)
        projection, removed = pca.project(source.blocks, model), RemovedEffects()
    else:
        model, projection, slopes, matched = study.fit(
            source.blocks, source.summary, genes, design, n_comps, seed
        )
        removed = request.removed(slopes)
        request.warn_of_what_is_left(matched)
    placed = Components.of(projection, source.summary.depth, fit_number(model.loadings), where)
    if request is not None and request.batches is not None:
        shared = source.summary.depth / whole_depth
        placed = placed.noting(batch=request.batches.of_cell + 1, shared=shared)
        if request.preserved is not None:
            placed = placed.noting(level=request.preserved.of_cell + 1)
    if np.ptp(placed.coordinates, axis=0).max() <= _ROUNDING * np.linalg.norm(model.mean):
        msg = (
            f"All {adata.n_obs} cells are identical in their proportions; at least 3 distinct "
            "cells are needed. Check that the right matrix was loaded."
        )
        raise InputError(msg)
    if not model.converged:
        messages.warn(
            ConvergenceWarning,
            f"The components did not converge in {model.passes} passes over the counts: they are "
            f"off by {model.residual:.1e}, so the graph depends on the seed. Lower `n_comps`.",
        )
    first = placed.coordinates[:, 0].copy()
    record = PcaRecord(model, matrix.gene_names, seed, matrix.layer, matrix.use_raw, first, removed)
    return Components(where, placed.coordinates, placed.values, record)


def _on_shared_genes(
    adata: AnnData, matrix: CountMatrix, source: Counts, design: study.Design, seed: int
) -> Counts:
    """The counts without the genes that some batch lacks, as an inner join would have left them."""
    cells = study.Study(source.blocks, source.summary, design.batch, seed)
    if not (missing := missing_genes.find(cells, source.counted, design)).any():
        return source
    share = source.summary.totals[missing].sum() / source.summary.depth.sum()
    lacked = (
        f"{missing.sum()} genes, with {share:.0%} of the counts, are all zeros in some batch "
        f"although like cells of another show them, as after an outer join: "
        f"{messages.listed(matrix.gene_names[missing])}."
    )
    summary = summarise(source.blocks, counted := source.counted & ~missing)
    if len(empty := np.flatnonzero(summary.depth == 0)):
        msg = (
            f"{lacked} {len(empty)} cell(s) have no counts in the other genes, first "
            f"{adata.obs_names[empty[0]]!r}. Join the batches with `join='inner'`, and remove such "
            "cells with `sc.pp.filter_cells(adata, min_counts=1)`."
        )
        raise InputError(msg)
    messages.warn(
        DesignWarning,
        f"{lacked} They count as missing, and are left out for all cells. Joining the batches "
        "with `join='inner'` silences this.",
    )
    return replace(source, counted=counted, summary=summary)


def _features(adata: AnnData, matrix: CountMatrix, mask: Array | None) -> tuple[Array, Array]:
    """The features that make up a cell's depth, and those that may enter the components."""
    genes, names = matrix.expressed, matrix.gene_names
    if matrix.use_raw and adata.n_vars and not names.isin(adata.var_names).any():
        renamed = (
            "The counts are in `adata.raw`, whose genes have other names than `adata.var_names`"
        )
        if mask is not None:
            raise InputError(
                renamed + ", so the mask fits none. Leave it out, or use the same names in both."
            )
        messages.warn(
            CountsWarning,
            renamed + ". So the loadings in `varm` are all zero; `ds.pl.loadings` shows them.",
        )
    if mask is not None:
        if not names.equals(adata.var_names):
            mask = names.isin(adata.var_names[mask])
        # Antibodies or peaks that stand beside genes have a depth of their own.
        return (matrix.in_depth | mask if (mask & genes).any() else mask), mask
    if adata.n_vars and not genes.any():
        msg = "No feature is gene expression. At least 1 gene is needed, or `mask_var` to choose."
        raise InputError(msg)
    if not genes.all():
        messages.warn(
            CountsWarning,
            f"{(~genes).sum()} features that are not gene expression (antibodies, guides, peaks, "
            f"controls or counters) are left out for all {adata.n_obs} cells: "
            f"{messages.listed(names[~genes])}. Pass `mask_var` to choose yourself.",
        )
    return matrix.in_depth, matrix.in_depth & (names != keys.OTHER_GENES)


def _capped(n_comps: int | None, n_cells: int, n_genes: int) -> int:
    if not n_genes:
        msg = (
            f"At least 1 gene is needed that is seen in {FEWEST_CELLS} cells or more, and none "
            "is. Check the counts, and `mask_var` if it was given."
        )
        raise InputError(msg)
    most = min(n_cells - 1, n_genes)
    # A small panel is nothing to warn of, unless more of it was asked for by name.
    if n_comps is None or (n_comps == DEFAULT_COMPONENTS and n_genes < n_cells):
        return min(DEFAULT_COMPONENTS, most)
    if n_comps > most:
        messages.warn(
            ArgumentWarning,
            f"`n_comps={n_comps}` is too many for {n_cells} cells and {n_genes} usable "
            f"genes: it is capped at {most}.",
        )
    return min(n_comps, most)


def _mask(adata: AnnData, mask_var: Any) -> Array | None:
    if mask_var is None:
        return None
    if isinstance(mask_var, str):
        arguments.check_present("mask_var", mask_var, "adata.var", adata.var.columns)
        mask_var = adata.var[mask_var]
    mask = np.asarray(mask_var)
    if mask.dtype != bool or mask.shape != (adata.n_vars,):
        msg = (
            f"`mask_var` must be {adata.n_vars} booleans, one per gene, or such a column of "
            f"`adata.var`; it has shape {mask.shape} and dtype {mask.dtype}."
        )
        raise InputError(msg)
    return mask
