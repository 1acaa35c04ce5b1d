"""The iterative eigensolver against a shift-and-invert one."""

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

import dsscanpy as ds

from support.checks import any_warnings
from support.small import graph_of


@pytest.mark.parametrize("width", [1, 3])
def test_crowded_eigenvalues(width):
    adata = graph_of(np.random.default_rng(0).random((8000, width)), n_neighbors=25)
    with any_warnings():
        ds.tl.diffmap(adata)
    graph, vectors = adata.obsp["connectivities"].astype(float), adata.obsm["X_diffmap"]
    walk = graph.multiply(1 / graph.sum(axis=1))
    truth = np.sort(
        eigsh((walk + walk.T).tocsc() / 2, 15, sigma=1.0001, return_eigenvectors=False)
    )[::-1]
    values = adata.uns["neighbors"]["ds"]["tools"]["diffmap"]["eigenvalues"]
    np.testing.assert_allclose(1 - values, 1 - truth, rtol=0.01, atol=3e-7)
    assert np.linalg.norm(graph @ vectors - vectors * values, axis=0).max() < 5e-5
