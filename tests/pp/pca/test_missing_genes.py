"""Genes that an outer join filled with zeros count as missing, and markers do not."""

import numpy as np
import pytest

import dsscanpy as ds

from support import designs, makers
from support.checks import one_warning, refused


def study(n_batches=2):
    cells = ds.datasets.simulated_counts(900, 600, trajectory_share=0, median_depth=3000)
    return makers.with_batches(cells, np.arange(900) % n_batches, 0.2)


@pytest.mark.parametrize(
    "make",
    [lambda: designs.outer_join(study(3)), lambda: designs.with_a_panel(study(), 5)],
    ids=["own", "panel"],
)
def test_an_outer_join_gives_the_components_of_the_inner_one(make):
    outer = make()
    inner = ds.pp.pca(outer[:, outer.var["shared"]].copy(), 5, batch_key="batch", copy=True)
    with one_warning(ds.DesignWarning, "`join='inner'`"):
        ds.pp.pca(outer, 5, batch_key="batch")
    np.testing.assert_allclose(
        outer.obs["ds_total_counts"], inner.obs["ds_total_counts"], rtol=0.01
    )
    for ours, theirs in zip(outer.obsm["X_ds_pca"].T[:3], inner.obsm["X_ds_pca"].T, strict=False):
        assert abs(np.corrcoef(ours, theirs)[0, 1]) > 0.99


def test_the_markers_of_a_type_that_one_batch_lacks_are_kept():
    adata = study()
    own = (adata.obs["label"] == "cluster_0").to_numpy()
    counts = adata.X.toarray()
    counts[:, :30] = own[:, None] * np.random.default_rng(0).poisson(20, (900, 30))
    adata.X = counts
    adata = adata[~own | (adata.obs["batch"] == "0")].copy()
    ds.pp.pca(adata, 5, batch_key="batch")
    assert adata.varm["ds_loadings"][:30].any(axis=1).all()
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], adata.X.sum(axis=1))


def test_a_cell_without_shared_genes_is_refused():
    adata = designs.with_a_panel(study(), 5)
    adata.X = adata.X.toarray()
    adata.X[6, adata.var["shared"]] = 0
    with refused(adata, ds.InputError, repr(adata.obs_names[6]), "`join='inner'`"):
        ds.pp.pca(adata, batch_key="batch")


def test_a_few_genes_that_only_some_cells_of_one_batch_show_are_kept():
    adata = study()
    infected = (adata.obs["batch"] == "0").to_numpy() & (np.arange(900) % 5 == 0)
    counts = adata.X.toarray()
    counts[:, :10] = infected[:, None] * np.random.default_rng(0).poisson(50, (900, 10))
    adata.X = counts
    ds.pp.pca(adata, 5, batch_key="batch")
    assert adata.varm["ds_loadings"][:10].any(axis=1).all()


def test_a_join_is_found_between_the_levels_that_are_preserved():
    adata = designs.outer_join(study())
    adata.obs["lane"] = np.arange(900) % 4
    with one_warning(ds.DesignWarning, "`join='inner'`"):
        ds.pp.pca(adata, 5, batch_key="lane", preserve="batch")
    assert adata.varm["ds_loadings"][~adata.var["shared"]].any(axis=1).mean() < 0.1


def test_a_few_abundant_genes_that_one_batch_was_filtered_of_are_left_out():
    adata = ds.datasets.simulated_counts(900, 2000, trajectory_share=0, median_depth=1000)
    abundant = np.argsort(-np.ravel(adata.X.sum(axis=0)))[:40]
    adata.obs["batch"], adata.X = np.arange(900) % 2, adata.X.toarray()
    adata.X[1::2, abundant] = 0
    with one_warning(ds.DesignWarning, "40 genes"):
        ds.pp.pca(adata, 5, batch_key="batch")
    assert not adata.varm["ds_loadings"][abundant].any()
