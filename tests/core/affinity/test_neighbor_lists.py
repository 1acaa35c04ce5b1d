"""The lists in `distances`, which are cut from the stored weights."""

import numpy as np
from scipy import sparse

from dsscanpy._core.affinity.interface import StoredWeights
from dsscanpy._core.affinity.neighbor_lists import neighbor_distances


def test_a_hub_is_listed_only_by_the_cells_that_weigh_it_most():
    values = np.random.default_rng(0).uniform(0.001, 0.002, (60, 60))
    values[:, 0] = np.linspace(0.01, 0.02, 60)
    np.fill_diagonal(values, 0)
    stored = StoredWeights(sparse.csr_matrix(values), 1.0)
    listing = neighbor_distances(stored, lambda edges: np.ones(len(edges)), 3)[:, 0].nonzero()[0]
    np.testing.assert_array_equal(listing, np.arange(45, 60))
