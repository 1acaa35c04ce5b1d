"""The largest variance that noise alone gives a component."""

import numpy as np
import pytest

from dsscanpy._core.pca.model import noise_edge


def test_noise_edge():
    assert noise_edge(np.ones(400), 1600) == pytest.approx((1 + 0.5) ** 2, rel=1e-4)
    generator = np.random.default_rng(0)
    variances = generator.uniform(0.1, 2, 500)
    noise = generator.normal(size=(1000, 500)) * np.sqrt(variances)
    assert noise_edge(variances, 1000) == pytest.approx(
        np.linalg.norm(noise, 2) ** 2 / 1000, rel=0.03
    )
