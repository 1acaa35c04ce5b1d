"""Knots and the consensus of Leiden's runs, against igraph and planted groups."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from dsscanpy._core.clusters import communities, groups

from support import makers, scores
from support.small import graph_of


@pytest.fixture(scope="module")
def solid():
    return graph_of(makers.noisy_points("solid", 3000).X)


def _modularity(weights, group):
    shares = groups.between(weights, group).toarray() / weights.sum()
    return shares.trace() - np.sum(shares.sum(axis=1) ** 2)


@pytest.mark.parametrize("most", [5000, 300])
def test_leiden_on_knots_is_about_as_good_as_igraphs_on_cells(solid, most):
    weights = solid.obsp["connectivities"]
    knot = communities.knots(weights, most)
    assert knot.max() < min(most, 1500)
    peer = _modularity(weights, scores.leiden(solid)(1, 0))
    assert _modularity(weights, communities.find(weights, knot, 0)) > 0.96 * peer


def test_a_small_type_is_not_tied_to_other_cells_however_few_the_knots():
    points = np.random.default_rng(0).normal(size=(2010, 20))
    points[:10, 0] += 12
    knot = communities.knots(graph_of(points).obsp["connectivities"], 2)
    assert len(set(knot[:10])) == 1
    assert knot[0] not in knot[10:]


def test_the_consensus_is_nearer_to_the_truth_than_any_run():
    generator, truth = np.random.default_rng(0), np.arange(300) % 4
    runs = [
        generator.permutation(4)[
            np.where(generator.random(300) < 0.2, generator.integers(4), truth)
        ]
        for _ in range(16)
    ]
    assert max(adjusted_rand_score(truth, run) for run in runs) < 0.8
    assert adjusted_rand_score(truth, communities._consensus(runs, np.ones(300))) == 1
