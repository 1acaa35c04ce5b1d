"""`tl.diffmap` against dense eigenvectors, and on graphs whose shape spoils the map."""

import numpy as np
import pytest
import scanpy as sc
from anndata import read_h5ad
from scipy.stats import spearmanr

import dsscanpy as ds

from support import dense
from support.checks import (
    one_warning,
    weights,
)
from support.paper_case import EPSILON, POINTS, W
from support.small import cloud, graph_of, with_rep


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


def line(n, gap=0.0, width=0.0):
    """Cells along a curve in three stretches, and their times."""
    time = np.random.default_rng(0).random(n)
    angle = 3 * (time + gap * np.floor(3 * time))
    return np.column_stack([np.cos(angle), np.sin(angle)]) + cloud(n, 2) * (width or 2 / n), time


def dpt(adata, time):
    adata.uns["iroot"] = int(time.argmin())
    sc.tl.dpt(adata)
    return adata.obs["dpt_pseudotime"].to_numpy()


@pytest.mark.parametrize("n", [1000, 8000])
def test_dpt_orders_a_long_thin_trajectory(n):
    points, time = line(n)
    adata = graph_of(points)
    ds.tl.diffmap(adata)
    assert spearmanr(time, dpt(adata, time))[0] > 0.999


@pytest.mark.parametrize("far", [0, 50])
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_dpt_is_that_of_the_true_eigenvalues_across_weak_joints(far):
    points, time = line(600, gap=0.045, width=0.03)
    adata = graph_of(np.vstack([points, cloud(far, 2) / 30 + 100]))
    ds.tl.diffmap(adata)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(weights(adata).astype(float)))
    run, moving = adata.uns["neighbors"]["ds"]["tools"]["diffmap"], slice(1 + bool(far), 10)
    assert 0.9994 < values[moving][0] < 1 - 1e-6
    np.testing.assert_allclose(run["eigenvalues"], values[:15], atol=1e-6)
    stored, steps = adata.uns["diffmap_evals"].astype(float), run["steps"]
    np.testing.assert_allclose(steps * stored / (1 + (steps - 1) * stored), values[:15], atol=1e-6)
    assert (stored[: moving.start] == 1).all()
    places = vectors[:600, moving] * values[moving] / (1 - values[moving])
    expected = np.linalg.norm(places - places[time.argmin()], axis=1)
    found = dpt(adata, time)
    np.testing.assert_allclose(found[:600], expected / expected.max(), atol=2e-3)
    assert np.isinf(found[600:]).all()


@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_dpt_crosses_a_joint_that_rounding_hides():
    points, time = line(300, gap=0.15, width=0.02)
    kept = time < 2 / 3
    adata = graph_of(points[kept], bandwidth=3e-3, exact=True)
    ds.tl.diffmap(adata)
    assert adata.uns["neighbors"]["ds"]["tools"]["diffmap"]["eigenvalues"][1] > 1 - 1e-12
    found, late = dpt(adata, time[kept]), time[kept] > 1 / 3
    assert found[~late].max() < found[late].min() <= found[late].max() == 1


def test_new_cells_are_extended_by_the_eigenvalues_of_one_step(tmp_path):
    reference = graph_of(line(2000)[0])
    ds.tl.diffmap(reference)
    reference.write_h5ad(tmp_path / "saved.h5ad")
    reference, new = (
        read_h5ad(tmp_path / "saved.h5ad"),
        with_rep(reference.obsm["rep"][::10] + 1e-4),
    )
    assert reference.uns["diffmap_evals"][-1] < 0.9
    ds.tl.ingest(new, reference)
    np.testing.assert_allclose(new.obsm["X_diffmap"], reference.obsm["X_diffmap"][::10], atol=3e-3)
    np.testing.assert_array_equal(new.uns["diffmap_evals"], reference.uns["diffmap_evals"])


@pytest.mark.skipif(not hasattr(sc.pp, "NeighborsResult"), reason="needs scanpy 1.13")
def test_dpt_reads_the_latest_map_under_the_v2_preset(monkeypatch):
    adata, time = graph_of(cloud()), np.arange(200)
    ds.tl.diffmap(adata)
    monkeypatch.setattr(sc.settings, "preset", sc.Preset.ScanpyV2Preview)
    adata.uns["iroot"] = 0
    for n_pcs, package in ((2, ds), (3, sc)):
        ds.pp.neighbors(adata, n_pcs=n_pcs, use_rep="rep")
        package.tl.diffmap(adata)
        expected = sc.tl.dpt(adata, use="obsm.diffmap", out=True).pseudotime
        np.testing.assert_array_equal(dpt(adata, time), expected)
