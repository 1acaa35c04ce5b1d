"""scVelo, CellRank and Palantir on the graph. Run with `pytest -m ecosystem`."""

import numpy as np
import pytest
from scipy.stats import spearmanr

import dsscanpy as ds

from support.small import analysed

pytestmark = [pytest.mark.ecosystem, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def adata():
    return analysed(ds.datasets.simulated_counts(600, 600, trajectory_share=1, median_depth=4000))


def test_scvelo_moments(adata):
    import scvelo

    shares = ds.pp.normalize(adata, copy=True).layers["proportions"] * 1000
    adata.layers["spliced"], adata.layers["unspliced"] = shares, shares / 2
    graph = adata.obsp["connectivities"].copy()
    scvelo.pp.moments(adata, n_neighbors=None)
    assert (adata.obsp["connectivities"] != graph).nnz == 0
    pattern = (graph.toarray() > 0) + np.eye(600)
    expected = pattern @ adata.layers["spliced"].toarray() / pattern.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(adata.layers["Ms"], expected, rtol=1e-4, atol=1e-5)


def test_cellrank_kernels(adata):
    from cellrank import kernels

    graph = adata.obsp["connectivities"]
    plain = kernels.ConnectivityKernel(adata).compute_transition_matrix().transition_matrix
    assert abs(plain - graph).max() < 1e-5
    walk = ds.tl.transition_matrix(adata, alpha=1)
    assert abs(kernels.PrecomputedKernel(walk, adata=adata).transition_matrix - walk).max() < 1e-6
    ds.tl.pseudotime(adata, ("label", "trunk"))
    forward = kernels.PseudotimeKernel(adata, time_key="ds_pseudotime")
    forward = forward.compute_transition_matrix(n_jobs=1, show_progress_bar=False).transition_matrix
    time = adata.obs["ds_pseudotime"].to_numpy()
    # The kernel drops only backward edges, and keeps the proportions of our other weights.
    weights, kept = graph.toarray(), forward.toarray() > 0
    assert kept[(weights > 0) & (time >= time[:, None])].all()
    expected = weights * kept / (weights * kept).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(forward.toarray(), expected, atol=1e-6)
    # On W itself the mean step is exactly zero.
    assert (forward @ time - time).mean() > 1e-3


def test_palantir(adata):
    import palantir

    adata.obsm["DM_EigenVectors"] = adata.obsm["X_diffmap"].astype(float)
    adata.uns["DM_EigenValues"] = adata.uns["diffmap_evals"].astype(float)
    palantir.utils.determine_multiscale_space(adata)
    palantir.core.run_palantir(adata, adata.obs["pseudotime"].idxmin(), num_waypoints=150, n_jobs=1)
    assert spearmanr(adata.obs["palantir_pseudotime"], adata.obs["pseudotime"])[0] > 0.9
    theirs = palantir.utils.diffusion_maps_from_kernel(adata.obsp["connectivities"], 5)
    np.testing.assert_allclose(theirs["EigenValues"], adata.uns["diffmap_evals"][:5], atol=1e-3)


def test_palantir_finds_our_components(adata):
    import palantir

    palantir.utils.run_diffusion_maps(adata)
    palantir.utils.determine_multiscale_space(adata)
    palantir.core.run_palantir(adata, adata.obs["pseudotime"].idxmin(), num_waypoints=150, n_jobs=1)
    assert spearmanr(adata.obs["palantir_pseudotime"], adata.obs["pseudotime"])[0] > 0.9
