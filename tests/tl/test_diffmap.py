"""`tl.diffmap` against dense eigenvectors, and on graphs whose shape spoils the map."""

import numpy as np
import pytest

import dsscanpy as ds

from support import dense
from support.checks import (
    one_warning,
    weights,
)
from support.paper_case import EPSILON, POINTS, W
from support.small import cloud, graph_of


@pytest.mark.parametrize("s", [0.5, 1, 2])
@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_diffusion_map(s, alpha):
    adata = graph_of(POINTS, bandwidth=EPSILON, exact=True)
    ds.tl.diffmap(adata, alpha=alpha, s=s)
    walk, values, vectors = (
        dense.robust(W, alpha, s),
        adata.uns["diffmap_evals"],
        adata.obsm["X_diffmap"],
    )
    np.testing.assert_allclose(values, np.sort(np.linalg.eigvals(walk).real)[::-1][:15], atol=1e-5)
    np.testing.assert_allclose(walk @ vectors, vectors * values, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1, atol=1e-5)
    np.testing.assert_allclose(vectors[:, 0], 250**-0.5, atol=1e-6)


@pytest.mark.parametrize("sizes", [(500, 300, 100), (40,) * 20])
def test_a_graph_in_pieces(sizes):
    adata = graph_of(np.vstack([cloud(n, seed=k) + 100 * k for k, n in enumerate(sizes)]))
    with one_warning(ds.GraphWarning, f"{len(sizes)} pieces", ", ".join(map(str, sizes[:3]))):
        ds.tl.diffmap(adata)
    values, vectors = adata.uns["diffmap_evals"], adata.obsm["X_diffmap"]
    assert (values > 1 - 1e-6).sum() == min(len(sizes), 15)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(weights(adata))[::-1][:15], atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(15), atol=1e-4)


def test_a_component_on_a_handful_of_cells():
    adata = graph_of(np.vstack([cloud(300), cloud(3, seed=1) / 10 + 4]), bandwidth=3.0)
    with one_warning(ds.GraphWarning, "adaptive"):
        ds.tl.diffmap(adata)


def test_eigenvalues_that_dpt_takes_for_constant():
    angle = np.linspace(0, 3, 1000)
    adata = graph_of(np.column_stack([np.cos(angle), np.sin(angle)]) + cloud(1000, 2) / 500)
    with one_warning(ds.GraphWarning, "`sc.tl.dpt`", "`n_neighbors`"):
        ds.tl.diffmap(adata)
    assert adata.uns["diffmap_evals"][1] > 0.9994
