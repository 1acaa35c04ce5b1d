"""Inputs that must give the result of the clean input."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import dsscanpy as ds

from support.checks import assert_same_results, snapshot, weights
from support.small import analysed, cloud, counts, graph_of


@pytest.fixture(scope="module")
def clean():
    return analysed(counts())


def untidy(matrix):
    """Each count split in two entries, in falling order of column, plus a stored zero per row."""
    entries, n = matrix.tocoo(), matrix.shape[0]
    rows = np.concatenate([entries.row, entries.row, np.arange(n)])
    columns = np.concatenate([entries.col, entries.col, np.full(n, 7)])
    data = np.concatenate([entries.data - 1, np.ones(matrix.nnz), np.zeros(n)])
    order = np.lexsort((-columns, rows))
    indptr = np.searchsorted(rows[order], np.arange(n + 1))
    return sparse.csr_matrix((data[order], columns[order], indptr), matrix.shape)


def wide_indices(matrix):
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


def read_only(matrix):
    for part in (
        (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else (matrix,)
    ):
        part.flags.writeable = False
    return matrix


FORMS = {
    "dense": lambda x: x.toarray(),
    "fortran": lambda x: read_only(np.asfortranarray(x.toarray())),
    "csc": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "untidy": untidy,
    "int64 indices": wide_indices,
    "read-only": read_only,
    "uint16": lambda x: x.astype(np.uint16),
    "int64": lambda x: x.astype(np.int64),
    "float16": lambda x: x.toarray().astype(np.float16),
    "float64": lambda x: x.astype(np.float64),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_counts(clean, form):
    adata = counts()
    adata.X = FORMS[form](adata.X)
    before = snapshot(adata)["X"]
    ds.pp.normalize(adata)
    assert_same_results(analysed(adata), clean)
    assert snapshot(adata)["X"] == before
    shares, plain = adata.layers["proportions"], clean.X.toarray()
    assert sparse.issparse(shares) == sparse.issparse(adata.X)
    expected = plain / plain.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(sparse.csr_matrix(shares).toarray(), expected, rtol=1e-6)


@pytest.mark.parametrize("form", [*FORMS, "frame"])
@pytest.mark.parametrize("width", [20, 300])
def test_forms_of_a_representation(form, width):
    points = counts(300, 400).X[:, :width] + sparse.eye(300, width, format="csr", dtype=np.float32)
    if form == "frame":
        given = pd.DataFrame(points.toarray(), index=np.arange(300).astype(str))
    else:
        given = FORMS[form](points.copy())
    expected = graph_of(points.toarray(), bandwidth="global", exact=True)
    found = graph_of(given, bandwidth="global", exact=True)
    np.testing.assert_allclose(weights(found), weights(expected), atol=1e-6)


def test_a_view_leaves_its_parent_alone():
    parent = counts()
    before, view = snapshot(parent), parent[:200]
    assert_same_results(analysed(view), analysed(parent[:200].copy()))
    assert snapshot(parent) == before


@pytest.mark.parametrize("form", ["dense", "csc", "untidy", "int64"])
def test_backed(clean, tmp_path, form):
    adata, path = counts(), tmp_path / "cells.h5ad"
    adata.X = FORMS[form](adata.X)
    adata.write_h5ad(path)
    before, backed = path.read_bytes(), anndata.read_h5ad(path, backed="r")
    ds.pp.normalize(backed)
    assert_same_results(analysed(backed), clean)
    assert "X_ds_pca" in ds.pp.pca(backed, copy=True).obsm
    assert path.read_bytes() == before


def test_a_backed_file_without_x_is_not_copied(tmp_path):
    adata = counts()
    adata.layers["counts"], adata.X = adata.X, None
    adata.write_h5ad(path := tmp_path / "cells.h5ad")
    with pytest.raises(ds.InputError, match="backed"):
        ds.pp.pca(anndata.read_h5ad(path, backed="r"), copy=True)


def test_a_layer_and_raw_that_share_the_buffer(clean):
    adata = counts()
    adata.layers["counts"], adata.raw = adata.X, adata
    assert_same_results(analysed(adata, layer="counts"), clean)
    for matrix in (adata.X, adata.layers["counts"], adata.raw.X):
        assert (matrix != clean.X).nnz == 0


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_empty_shuffled_and_repeated_genes():
    source = counts(300, 900)  # more genes than the solver's subspace holds
    padded = sparse.hstack([source.X, sparse.csr_matrix((300, 30))], format="csr")
    adata = anndata.AnnData(padded[:, np.random.default_rng(0).permutation(930)])
    adata.var_names, adata.obs_names = ["gene"] * 930, ["cell"] * 300
    assert_same_results(analysed(adata), analysed(source))


def test_cells_in_another_order():
    source, order = counts(300, 900), np.random.default_rng(0).permutation(300)
    assert_same_results(analysed(source[order].copy()), analysed(source), order)


def test_float32_shifted_far():
    points = np.round(cloud() * 64) / 64  # exact in float32 after the shift
    found = graph_of((points + 1e4).astype(np.float32))
    np.testing.assert_allclose(weights(found), weights(graph_of(points)), atol=1e-4)
