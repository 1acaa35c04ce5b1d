"""Moving batches onto each other, in the space of the components."""

import numpy as np
import pandas as pd

from dsscanpy._core.batches import alignment


def test_each_type_is_moved_by_its_own_shift():
    draw = np.random.default_rng(0)
    label, batch = np.arange(1200) % 3, (np.arange(1200) >= 900).astype(int)
    shifts = draw.normal(0, 0.4, (3, 10))
    clean = draw.normal(0, 5, (3, 10))[label] + draw.normal(size=(1200, 10))
    points = (clean + shifts[label] * batch[:, None]).astype(np.float32)
    moved, matched = alignment.aligned(points, batch, 0)
    moves = pd.DataFrame(moved - points).groupby([batch, label]).mean().to_numpy()
    # They meet at their common mean, so the small batch goes three quarters of the way.
    expected = np.vstack([shifts / 4, -3 * shifts / 4])
    assert np.linalg.norm(moves - expected) < 0.35 * np.linalg.norm(expected)
    assert matched.mean() > 0.5


def test_the_work_is_linear_in_the_batches(monkeypatch):
    pairs, match = [], alignment.MovedAnchors.match
    monkeypatch.setattr(
        alignment.MovedAnchors, "match", lambda *both: pairs.append(1) or match(*both)
    )
    points, counted = np.random.default_rng(0).normal(size=(800, 4)).astype(np.float32), []
    for n_batches in (20, 80):
        alignment.aligned(points, np.arange(800) % n_batches, 0)
        counted.append(len(pairs) - sum(counted))
    assert counted[1] < 5 * counted[0]
