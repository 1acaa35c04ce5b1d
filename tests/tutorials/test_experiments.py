"""The tutorials' experiments give the paper's results, seeded, at sizes that CI can afford."""

import experiments
import numpy as np
import pytest
from scipy.stats import spearmanr

import dsscanpy as ds

from support.environment import public

BIAS = 0.1 * np.log(2) / 4  # ε d log(s) / (4 (s - 1))


@pytest.fixture(scope="module")
def circle():
    return experiments.solved(ds.datasets.circle(2000, noise="varying"))


def test_density_under_noise(circle):
    errors = experiments.density_errors(circle)
    assert errors["DS-KDE, s=2"] < 0.05
    assert errors["KDE"] == pytest.approx(0.3, abs=0.04)


def test_laplacian_under_noise(circle):
    errors = experiments.laplacian_errors(circle)
    assert errors["robust"] < errors["traditional"] / 2


def test_the_density_error_falls_as_the_root_of_n():
    sizes = [125, 350, 1000]
    samples = [[ds.datasets.circle(n, random_state=seed) for seed in range(8)] for n in sizes]
    errors = [
        [experiments.density_errors(experiments.solved(a))["DS-KDE, s=2"] for a in row]
        for row in samples
    ]
    assert np.polyfit(np.log(sizes), np.log(np.mean(errors, axis=1)), 1)[0] == pytest.approx(
        -0.5, abs=0.15
    )


def test_the_bias_of_noise_and_signal(circle):
    ds.tl.noise(circle)
    assert (circle.obs["ds_noise"] - circle.obs["noise"]).mean() == pytest.approx(BIAS, abs=0.002)
    assert (circle.obs["ds_signal"] - 1).mean() == pytest.approx(-BIAS, abs=0.002)


def test_signal_tells_two_noisy_circles_apart():
    adata = experiments.solved(ds.datasets.two_circles())
    ds.tl.noise(adata, dim=1)
    assert (adata.obs["ds_noise"] - adata.obs["noise"]).abs().max() < 0.1
    assert (adata.obs["ds_signal"] - adata.obs["signal"]).abs().max() < 0.25
    assert np.abs((adata.X**2).sum(axis=1) - adata.obs["signal"]).max() > 0.75


def test_corrected_distances_find_neighbours_as_the_true_noise_does():
    distances = experiments.all_distances(experiments.solved(ds.datasets.circle(1000)))
    pairs = np.isfinite(distances["clean"])
    assert (distances["corrected"][pairs] - distances["clean"][pairs]).mean() == pytest.approx(
        -2 * BIAS, abs=0.004
    )
    found = experiments.neighbors_found(distances).loc[50]
    assert found["corrected"] == pytest.approx(found["true noise subtracted"], abs=0.01)
    assert found["corrected"] > found["noisy"] + 0.05


def test_pbmc():
    cells = public("zheng")
    adata = experiments.subsample(cells[cells.obs["in_paper_six"]], 0)
    worst = experiments.transition_errors(adata, 2e-5).set_index(["normalization", "alpha"])[
        "worst"
    ]
    assert worst["robust"].max() < 0.1
    assert worst["traditional", 0] > 0.4
    ds.tl.noise(adata)
    assert spearmanr(adata.obs["ds_noise"], 1 / adata.obs["ds_total_counts"])[0] > 0.9
    assert adata.obs["ds_noise_ratio"].median() == pytest.approx(1, abs=0.1)
