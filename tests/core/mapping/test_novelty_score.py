"""The novelty of new cells, calibrated on those that have counterparts."""

import numpy as np

from dsscanpy._core.mapping import novelty_score


def test_calibration_follows_the_cells_with_counterparts_and_never_raises_a_score():
    scores, matched = np.array([1.3, 1.3, 5, 5, 5]), np.array([1, 1, 0.1, 0.1, 0.1])
    np.testing.assert_allclose(novelty_score.calibrated(scores, matched), scores / 2)
    np.testing.assert_allclose(novelty_score.calibrated(scores / 10, matched), scores / 10)
