"""Which batches are linked, and the factors that their pairs of like cells give."""

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.batches import evidence


def families(points, batch, level=None, same_cells=False):
    level = np.zeros(batch.max() + 1, int) if level is None else np.array(level)
    batches = evidence.anchors_of(points.astype(np.float32), batch, 0)
    return evidence.Links.find(batches, level, 0, same_cells=same_cells).family.tolist()


def shifted_types(apart, shift, n_batches=2, n=600):
    """Each batch has three types so far `apart`, and a shift of its own along other axes."""
    label, batch = np.arange(n) % 3, np.arange(n) * n_batches // n
    places = np.hstack([apart * np.eye(3)[label], shift * np.eye(n_batches)[batch]])
    return places + np.random.default_rng(0).normal(size=places.shape), batch


@pytest.mark.parametrize(
    ("apart", "shift", "linked"), [(20, 10, True), (5, 50, False), (0, 8, False)]
)
def test_a_shift_must_be_small_beside_what_the_batches_share(apart, shift, linked):
    assert families(*shifted_types(apart, shift)) == [0, int(not linked)]


def test_what_the_user_knows_overrules_the_evidence():
    assert families(*shifted_types(0, 8, 4), level=[0, 1, 0, 1], same_cells=True) == [0, 1, 0, 1]
    assert families(*shifted_types(20, 10, 4), level=[0, 0, 1, 1]) == [0, 0, 1, 1]


def test_the_comparisons_are_linear_in_the_batches(monkeypatch):
    calls, real = [], evidence.evidence
    monkeypatch.setattr(evidence, "evidence", lambda *two: calls.append(1) or real(*two))
    assert set(families(*shifted_types(30, 1, 100, 3000))) == {0}
    assert len(calls) <= 16 * 100


def test_the_factors_ignore_the_batches_shares_of_types():
    draw, n = np.random.default_rng(0), 3000
    profiles, truth = draw.lognormal(2, 1, (2, 200)), draw.lognormal(0, 0.3, (3, 200))
    batch = np.arange(n) % 3
    label = (draw.random(n) < np.array([0.2, 0.5, 0.8])[batch]).astype(int)
    values = sparse.csr_matrix(draw.poisson(profiles[label] * truth[batch]).astype(float))
    points = (30 * label[:, None] + draw.normal(size=(n, 5))).astype(np.float32)
    batches = evidence.anchors_of(points, batch, 0)
    links = evidence.Links.find(batches, np.zeros(3, int), 0, same_cells=False)
    factors = evidence.paired_factors(
        links, batches, values, batch, np.ones(n), profiles.mean(axis=0)
    )
    assert np.median(np.abs(np.log(factors / (truth / truth.mean(axis=0))))) < 0.03
