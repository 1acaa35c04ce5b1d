"""New cells that lack genes of the reference: as zeros of a join, or outside its mask."""

from functools import cache

import anndata
import numpy as np
import pytest
from scipy import sparse

import dsscanpy as ds

from support.checks import any_warnings, one_warning, refused


@cache
def cells():
    return ds.datasets.simulated_counts(1000, 400, trajectory_share=0, median_depth=4000)


@cache
def reference():
    return ds.pp.neighbors(cells()[:600], copy=True)


def components(new, reference, **options):
    return ds.tl.ingest(new, reference, copy=True, **options).obsm["X_ds_pca"]


def miss(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_cells_that_lack_half_of_the_genes_are_not_drawn_to_the_middle():
    with any_warnings():
        found = components(cells()[600:, ::2], reference(), align=False)
    assert miss(found[:, :3], components(cells()[600:], reference())[:, :3]) < 0.25


@pytest.mark.parametrize("align", [True, False])
def test_the_zeros_of_an_outer_join_count_as_missing_genes(align):
    new, kept = cells()[600:].copy(), np.arange(400) % 3 > 0
    with any_warnings():
        expected = components(new[:, kept], reference(), align=align)
    new.X = sparse.csr_matrix(new.X.multiply(kept))
    with one_warning(ds.MappingWarning, "zero", "outer join"):
        assert miss(components(new, reference(), align=align), expected) < 0.02


def test_each_batch_lacks_its_own_genes():
    parts = {str(k): cells()[600 + k :: 2, np.arange(400) % 3 != k] for k in range(2)}
    joined = anndata.concat(parts, join="outer", label="batch")
    with any_warnings():
        expected = np.vstack([components(part, reference()) for part in parts.values()])
        assert miss(components(joined, reference(), batch_key="batch"), expected) < 0.02


def test_the_markers_of_other_types_are_truly_zero():
    marked = cells().copy()
    own = (marked.obs["label"] == "cluster_0").to_numpy()
    counts = marked.X.toarray()
    counts[np.ix_(own, np.argsort(-counts.sum(axis=0))[:60:2])] = 0
    marked.X = sparse.csr_matrix(counts)
    built, new = ds.pp.neighbors(marked[:600], copy=True), marked[600:]
    among_all = components(new, built, align=False)[own[600:]]
    assert miss(components(new[own[600:]], built, align=False), among_all) < 1e-4


def test_a_masked_reference_needs_only_the_genes_of_its_mask():
    panel, new = np.arange(400) % 5 == 0, cells()[600:]
    built = ds.pp.pca(cells()[:600], mask_var=panel, copy=True)
    ds.pp.neighbors(built)
    whole, found = (ds.tl.ingest(q, built, obs="label", copy=True) for q in (new, new[:, panel]))
    assert (found.obs["label"] == whole.obs["label"]).mean() > 0.95
    with refused(others := new[:, ~panel].copy(), ds.InputError, "genes", " 0%"):
        ds.tl.ingest(others, built)
