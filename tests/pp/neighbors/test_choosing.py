"""Which representation `pp.neighbors` builds on, if none is named."""

import numpy as np
import scanpy as sc

import dsscanpy as ds
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support.checks import (
    assert_doubly_stochastic,
    one_warning,
    weights,
)
from support.small import counts


def test_the_choice_of_representation():
    def chosen(adata):
        return adata.uns["neighbors"]["ds"]["representation"]["key"], adata.uns["neighbors"][
            "params"
        ].get("use_rep")

    raw = counts()
    ds.pp.neighbors(raw)
    assert chosen(raw) == ("X_ds_pca", "X_ds_pca")
    np.testing.assert_array_equal(
        raw.obsm["X_ds_pca"], ds.pp.pca(counts(), copy=True).obsm["X_ds_pca"]
    )
    sc.pp.log1p(logged := counts())
    with one_warning(ds.ArgumentWarning, "`sc.pp.pca`"):
        ds.pp.neighbors(logged)
    assert chosen(logged) == ("X_pca", None)
    assert logged.varm["PCs"].shape == (200, 50)
    raw.obsm["X_pca"] = logged.obsm["X_pca"]
    ds.pp.neighbors(raw)
    assert chosen(raw) == ("X_ds_pca", "X_ds_pca")
    ds.pp.neighbors(raw, n_pcs=0)
    assert chosen(raw) == ("", "X")


def test_a_small_panel_of_counts_is_not_sorted_by_depth():
    adata = counts(500, 40)
    depth = np.log(np.ravel(adata.X.sum(axis=1)))
    as_coordinates = ds.pp.neighbors(adata, use_rep="X", depth=False, copy=True)
    ds.pp.neighbors(adata)
    found, plain = (np.corrcoef(depth, weights(a) @ depth)[0, 1] for a in (adata, as_coordinates))
    assert abs(found) < 0.3 < 0.8 < plain


def test_a_small_panel_that_the_pca_refuses_is_used_as_it_is():
    adata = counts(200, 40)
    adata.X = adata.X.toarray() * (np.arange(200) > 0)[:, None]
    with one_warning(ds.CountsWarning, "use_rep='X'", "sc.pp.filter_cells"):
        ds.pp.neighbors(adata)
    assert_doubly_stochastic(adata)
