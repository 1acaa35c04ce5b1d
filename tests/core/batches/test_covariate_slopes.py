"""The slopes along a covariate, which each region of the components has of its own."""

import numpy as np

from dsscanpy._core.batches.covariates import Slopes


def test_slopes_are_each_types_own_whatever_its_mean():
    draw = np.random.default_rng(0)
    label = draw.integers(2, size=2000)
    covariate = (draw.normal(size=2000) + 2 * label - 1)[:, None]
    clean = draw.normal(0, 6, (2, 12))[label] + draw.normal(size=(2000, 12))
    points = (clean + covariate * draw.normal(0, 0.5, (2, 12))[label]).astype(np.float32)
    found = Slopes.fit(points, covariate, 0).removed(points, covariate)
    for own in (label == 0, label == 1):
        before, after = (np.polyfit(covariate[own, 0], z[own], 1)[0] for z in (points, found))
        assert np.linalg.norm(after) < 0.3 * np.linalg.norm(before)
