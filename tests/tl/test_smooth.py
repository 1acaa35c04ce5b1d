"""Expression pooled over the graph."""

import tracemalloc
from functools import cache

import anndata
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import dsscanpy as ds

from support import makers, scores
from support.checks import one_warning, refused, snapshot, weights
from support.small import counts


@cache
def _built():
    return ds.pp.neighbors(counts(400, 200, 1000), copy=True)


def built():
    return _built().copy()


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_the_formula(steps):
    adata = built()
    genes, before = adata.var_names[:100][::-1], snapshot(adata)
    walk = np.linalg.matrix_power((np.eye(400) + weights(adata)) / 2, steps)
    pooled, found = walk @ adata.X.toarray(), ds.tl.smooth(adata, genes, steps=steps)
    np.testing.assert_allclose(found, pooled[:, 99::-1], rtol=1e-4)
    assert found.index.equals(adata.obs_names)
    assert found.columns.equals(genes)
    shares = ds.tl.smooth(adata, genes[-1], steps=steps, target_sum=100)
    np.testing.assert_allclose(shares, 100 * pooled[:, :1] / pooled.sum(axis=1)[:, None], 1e-4)
    assert snapshot(adata) == before


def test_totals_are_kept_on_a_lopsided_graph_with_a_lone_cell():
    adata = built()
    lopsided = np.triu(weights(adata)) * np.arange(400)
    lopsided[7], lopsided[:, 7] = 0, 0
    adata.obsp["other"] = sparse.csc_matrix(lopsided)
    adata.uns["theirs"] = {"connectivities_key": "other"}
    found = ds.tl.smooth(adata, adata.var_names, steps=4, neighbors_key="theirs")
    np.testing.assert_allclose(found.sum(), np.ravel(adata.X.sum(axis=0)), rtol=1e-4)
    np.testing.assert_allclose(found.iloc[7], np.ravel(adata.X[7].toarray()), rtol=1e-4)


def test_the_chosen_steps_predict_unseen_molecules_about_best():
    known, held = makers.split_molecules(counts(800, 200, 300))
    ds.pp.neighbors(known)
    genes = np.flatnonzero(known.X.getnnz(axis=0) > 20)

    def loss(steps):
        found = ds.tl.smooth(known, known.var_names[genes], steps=steps, target_sum=1)
        return scores.deviance(found.to_numpy(), held, genes)

    others = [loss(steps) for steps in (1, 2, 4, 8, 16, 50)]
    assert loss(None) < 1.005 * min(others) < min(others[0], others[-1])


def test_a_gene_that_differs_from_cell_to_cell_is_pooled_less():
    adata, generator = built(), np.random.default_rng(0)
    values = adata.X.toarray()
    depth = values.sum(axis=1) / 1000
    values[:, 0], values[:, 1] = generator.poisson([depth, generator.gamma(0.3, 60, 400)])
    values[:, 2] = 0
    adata.X = values
    plain, bursty, _ = (ds.tl.smooth(adata, gene).attrs["steps"] for gene in adata.var_names[:3])
    assert bursty == 1
    assert plain > 5


def test_the_counts_are_found_behind_logs_in_raw_and_on_disk(tmp_path):
    adata = built()
    genes = adata.var_names[[150, 3]]
    expected = ds.tl.smooth(adata, genes, target_sum=1)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.raw = adata
    for other in (adata[:, :20].copy(), anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")):
        np.testing.assert_allclose(ds.tl.smooth(other, genes, target_sum=1), expected, rtol=1e-4)


def test_cut_genes_change_neither_the_depth_nor_what_raw_offers():
    adata = built()
    genes = adata.var_names[[3, 190]]
    expected = ds.tl.smooth(adata, genes, steps=2, target_sum=1)
    found = ds.tl.smooth(adata[:, :20].copy(), genes[0], steps=2, target_sum=1)
    np.testing.assert_allclose(found, expected[genes[:1]], rtol=1e-4)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    adata.raw = adata
    found = ds.tl.smooth(adata[:, :180].copy(), genes, steps=2, target_sum=1)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_other_genes_are_never_made_dense():
    adata = built()
    wide = sparse.hstack([adata.X, sparse.csr_matrix((400, 60_000))], format="csr")
    adata = anndata.AnnData(wide, obsm=adata.obsm, obsp=adata.obsp, uns=adata.uns)
    ds.tl.smooth(adata, "5")
    tracemalloc.start()
    ds.tl.smooth(adata, "5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400 * 60_000 * 4 / 3


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_refusals():
    adata = built()
    adata.var_names = ["twice", "twice", *adata.var_names[2:]]
    for genes, options, facts in (
        (None, {}, ["`genes`", "`adata.var_names`"]),
        (["CD4"], {}, ["`adata.X`", "CD4"]),
        ("twice", {}, ["'twice'", "var_names_make_unique"]),
        (adata.var_names[5], {"steps": -1}, ["`steps`", "0"]),
    ):
        with refused(adata, ds.InputError, *facts):
            ds.tl.smooth(adata, genes, **options)
    adata.uns["theirs"] = {"connectivities_key": "other"}
    adata.obsp["other"] = -adata.obsp["connectivities"]
    with refused(adata, ds.InputError, "negative"):
        ds.tl.smooth(adata, adata.var_names[5], neighbors_key="theirs")


@pytest.mark.parametrize("n_batches", [2, 12])
def test_molecules_stay_in_the_batches_that_were_corrected(n_batches):
    cells = ds.datasets.simulated_counts(900, 300, trajectory_share=0)
    adata = makers.with_batches(cells, batch := np.arange(900) % n_batches, 0.3)
    adata.X = adata.X.toarray()
    adata.X[:, 0] = np.random.default_rng(0).poisson(2, 900) * (batch == 0)
    ds.pp.pca(adata, batch_key="batch")
    ds.pp.neighbors(adata)
    pooled = ds.tl.smooth(adata, adata.var_names[0], steps=5).iloc[:, 0].to_numpy()
    assert not pooled[batch != 0].any()
    assert pooled.sum() == pytest.approx(adata.X[:, 0].sum(), rel=1e-4)
    assert pooled[batch == 0].std() < 0.4 * adata.X[batch == 0, 0].std()
    del adata.obs["batch"]
    joined = ds.pp.neighbors(anndata.concat([adata[:400], adata[400:]]), copy=True)
    np.testing.assert_allclose(ds.tl.smooth(joined, adata.var_names[0], steps=5).iloc[:, 0], pooled)

    # Format 2 has the batches only in `obs`.
    adata.obsm["ds_pca_cells"] = adata.obsm["ds_pca_cells"][:, :5]
    with refused(adata, ds.DesignError, "'batch'"):
        ds.tl.smooth(adata, adata.var_names[0])
    adata.obs["batch"] = batch
    np.testing.assert_allclose(ds.tl.smooth(adata, adata.var_names[0], steps=5).iloc[:, 0], pooled)


def test_molecules_stay_in_the_cells_that_were_aligned_together():
    cells = ds.datasets.simulated_counts(900, 300, trajectory_share=0)
    adata = makers.with_batches(cells, batch := np.arange(900) // 300, 0.3)
    adata.X = adata.X.toarray()
    adata.X[:, 0] = np.random.default_rng(0).poisson(0.3, 900) * (batch == 2)
    reference, *new = (adata[batch == one].copy() for one in range(3))
    ds.pp.neighbors(reference)
    for one in new:
        ds.tl.ingest(one, reference)
    joined = ds.pp.neighbors(anndata.concat([reference, *new]), copy=True)
    pooled = ds.tl.smooth(joined, adata.var_names[0], steps=5).iloc[:, 0]
    np.testing.assert_array_equal(pooled.groupby(batch).any(), [False, False, True])


def test_genes_that_a_batch_lacks_are_not_in_the_depth():
    cells = counts(600, 200, 5000)
    cells.obs["batch"], shared = np.arange(600) // 300, np.arange(200) % 4 > 0
    adata = anndata.concat([cells[:300], cells[300:, shared]], join="outer")
    with one_warning(ds.DesignWarning, "outer join"):
        ds.pp.pca(adata, batch_key="batch")
    counted = adata.var_names[adata.uns["ds_pca"]["genes"]["counted"]]
    gene = cells.var_names[shared][0]
    adata = ds.pp.neighbors(anndata.concat([adata[:100], adata[100:]]), copy=True)
    expected = 100 * adata[:, gene].X.toarray() / np.asarray(adata[:, counted].X.sum(axis=1))
    doubled = adata.copy()
    doubled.X = adata.X * 2
    cut = adata[:, counted[:100].union([gene])].copy()
    for form in (adata, doubled, adata[:, counted].copy(), cut):
        found = ds.tl.smooth(form, gene, steps=0, target_sum=100)
        np.testing.assert_allclose(found, expected, rtol=1e-4)
