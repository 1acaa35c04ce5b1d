"""Bad input gets an error with the cause and the remedy, and `adata` stays as it was."""

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

from support.checks import refused
from support.small import cloud, counts, with_rep


@pytest.mark.parametrize("call", [ds.pp.normalize, ds.pp.pca, ds.pp.neighbors])
def test_empty_cells(call):
    adata = counts()
    adata.X = sparse.diags(np.r_[0, 0, np.ones(298)]) @ adata.X
    with refused(adata, ds.InputError, "2 cell", "sc.pp.filter_cells"):
        call(adata)


@pytest.mark.parametrize("call", [ds.pp.normalize, ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_not_finite_counts(call, value):
    adata = counts()
    adata.X.data[adata.X.indptr[7]] = value
    with refused(adata, ds.InputError, "adata.X", "NaN", "cell7"):
        call(adata)


def test_not_finite_representation():
    adata = with_rep(cloud())
    adata.obsm["rep"][5, 2] = np.nan
    with refused(adata, ds.InputError, "obsm['rep']", "row 5"):
        ds.pp.neighbors(adata, use_rep="rep")


@pytest.mark.parametrize("call", [ds.pp.pca, ds.pp.neighbors])
@pytest.mark.parametrize(
    ("make", "fact"),
    [
        (lambda: counts()[:2], "has 2"),
        (lambda: counts()[:0], "has 0"),
        (lambda: counts()[:, :0], "1 gene"),
        (lambda: AnnData(counts().X[[0] * 80]), "80 cells"),
    ],
)
def test_too_little(call, make, fact):
    adata = make().copy()
    with refused(adata, ds.InputError, fact):
        call(adata)
